"""The stored form of a result, and reopening it.

A store is whole only if its root metadata holds a manifest, which is written last. While a new
result replaces an old one, a pointer file names a whole copy of the new one: see `publish`.
"""

import contextlib
import json
import os
import re
import warnings
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import ZstdCodec

from sdpd_dask.base.errors import InputError, OutputError, SdpdError, some
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.results.provenance import FORMAT_VERSION, read_provenance

ROOT = "zarr.json"
#: The folder inside an output that holds a run's lock, scratch files and unpublished result.
WORK = ".sdpd"
POINTER = f"{WORK}/current"
MANIFEST = "sdpd_manifest"

_CHUNK_VALUES = 1 << 19
#: Variables up to this size, and all that have one value a location, are read at once.
EAGER_BYTES = 1 << 28


def encoding_for(variable: xr.Variable) -> dict[str, Any]:
    """Built afresh: an input's packing or codecs must never reach a result."""
    chunks, room = [], _CHUNK_VALUES
    for size in reversed(variable.shape):
        chunks.append(max(1, min(size, room)))
        room //= max(1, size)
    given = variable.encoding.get("chunks") or (variable.chunks and [c[0] for c in variable.chunks])
    return {
        "chunks": tuple(given or reversed(chunks)),
        "compressors": variable.encoding.get("sdpd_codecs") or [ZstdCodec(level=1, checksum=True)],
    }


def write_arrays(dataset: xr.Dataset, place: Place) -> None:
    """Write a dataset into an empty folder. It is not whole until `seal`.

    xarray encodes labels and text. Plain numbers go straight to Zarr, several arrays at a time.
    """
    plain = [str(name) for name, v in dataset.data_vars.items() if v.dtype.kind in "biuf"]
    rest, store = dataset.drop_vars(plain), place.zarr_store()
    encoding = {name: encoding_for(variable) for name, variable in rest.variables.items()}
    rest.drop_attrs(deep=False).to_zarr(
        store, mode="w-", zarr_format=3, consolidated=False, encoding=encoding,
        write_empty_chunks=True,
    )  # fmt: skip

    def write(name: str) -> None:
        array = create_array(place, dataset[name])
        if dataset[name].chunks is None:
            array[...] = dataset[name].to_numpy()
        else:
            dataset[name].data.store(array, lock=False, scheduler="threads", num_workers=2)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(write, plain))


def create_array(place: Place, like: xr.DataArray) -> zarr.Array:
    """An array, still to be filled, that xarray will read as `like`."""
    attrs = {key: np.asarray(value).tolist() for key, value in like.attrs.items()}
    if beside := [str(name) for name in like.coords if name not in like.dims]:
        attrs["coordinates"] = " ".join(name for name in beside if " " not in name)
    return zarr.create_array(
        place.zarr_store(),
        name=str(like.name),
        shape=like.shape,
        dtype=like.dtype,
        fill_value=np.nan if like.dtype.kind == "f" else 0,
        dimension_names=[str(dim) for dim in like.dims],
        attributes=attrs,
        config={"write_empty_chunks": True},
        **encoding_for(like.variable),
    )


def seal(place: Place, attrs: Mapping[str, Any]) -> None:
    """Record the final attributes and what each array's files amount to."""
    manifest = json.dumps(_tally(place))
    store = place.zarr_store()
    zarr.open_group(store, mode="r+").update_attributes({**attrs, MANIFEST: manifest})
    with warnings.catch_warnings():
        # Zarr remarks that this is not in its specification yet; xarray warns when it is absent.
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(store)


def _tally(place: Place, names: Any = None) -> dict[str, list[int]]:
    """The number and the total size of each array's chunk files."""
    tally: dict[str, list[int]] = {}
    for name in names or [child for child in place.children() if child != ROOT]:
        sizes = [s.size for key, s in (place / name).files().items() if key.split("/")[0] == "c"]
        tally[name] = [len(sizes), sum(sizes)]
    return tally


def is_array_name(name: object) -> bool:
    """Names read from a store become paths, so they must stay inside it."""
    return isinstance(name, str) and bool(re.fullmatch(r"[^./\\][^/\\]*", name))


def read_pointer(output: Place) -> dict[str, Any] | None:
    try:
        pointer = json.loads((output / POINTER).read())
    except (FileNotFoundError, NotADirectoryError):
        return None
    if not all(map(is_array_name, [pointer["result"], *pointer["replaces"]])):
        raise OutputError(f"{output / POINTER} is damaged: delete the store and run again")
    return pointer


@dataclass(frozen=True)
class Stored:
    """A finished store of ours."""

    place: Place
    provenance: dict[str, Any]
    manifest: dict[str, list[int]]

    @classmethod
    def at(cls, place: Place) -> "Stored | None":
        try:
            attrs = json.loads((place / ROOT).read())["attributes"]
            stored = cls(place, read_provenance(attrs), dict(json.loads(attrs[MANIFEST])))
        except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
            return None
        return stored if all(map(is_array_name, stored.manifest)) else None

    @classmethod
    def current(cls, output: Place) -> "Stored | None":
        """What an output holds now."""
        pointer = read_pointer(output)
        return cls.at(output / WORK / pointer["result"] if pointer else output)

    def damaged(self) -> list[str]:
        """The arrays whose chunks are not those that were written."""
        found = _tally(self.place, self.manifest)
        return [name for name, expected in self.manifest.items() if found[name] != expected]

    def open(self) -> xr.Dataset:
        if self.provenance["format_version"] > FORMAT_VERSION:
            raise OutputError(
                f"{self.place} has format version {self.provenance['format_version']}, and this "
                f"release reads up to {FORMAT_VERSION}: upgrade sdpd_dask"
            )
        if damaged := self.damaged():
            raise OutputError(
                f"{self.place} is damaged, with chunks of {some(damaged)} missing or changed: "
                "copy it again, or refit with overwrite"
            )
        with reading(self.place, "it is damaged; copy it again, or delete it and refit"):
            dataset = xr.open_zarr(self.place.zarr_store(read_only=True), consolidated=True)
            if lost := set(self.manifest) - set(dataset.variables):
                raise ValueError(f"its metadata omits {some(lost)}")
            # Read now, so that a later overwrite cannot change the numbers under this provenance.
            load_small(dataset)
        del dataset.attrs[MANIFEST]
        return dataset.drop_encoding()


def load_small(dataset: xr.Dataset) -> xr.Dataset:
    """Read in place all but the variables that are large and have several maps."""
    maps = set(dataset["y_mean"].dims) if "y_mean" in dataset else set()
    for variable in dataset.variables.values():
        small = variable.nbytes <= EAGER_BYTES or variable.ndim < 2
        small |= set(variable.dims) <= maps
        if small and variable.chunks is not None:
            variable.load(scheduler="threads")
    return dataset


def open_stored(output: Place) -> xr.Dataset:
    """Open what an output holds, trying again if it is replaced meanwhile."""
    with reading(output, "check the address and the storage options"):
        stored = Stored.current(output) or Stored.current(output)
        while stored is not None:
            try:
                dataset = stored.open()
            except (SdpdError, OSError):
                if (latest := Stored.current(output)) == stored:
                    raise
            else:
                if (latest := Stored.current(output)) == stored:
                    return dataset
            stored = latest or Stored.current(output)
        if not output.exists():
            raise InputError(f"there is no result at {output}: check the path")
        if (output / WORK).exists():
            raise OutputError(f"{output} is unfinished: let its run end, or start it again")
    raise OutputError(f"{output} is not a finished sdpd_dask result: open it with xarray instead")


def as_result(
    result: Any, storage_options: Mapping[str, Any] | None = None, kinds: tuple[str, ...] = ("fit",)
) -> tuple[xr.Dataset, tuple[Place, ...]]:
    """A fit from a Dataset or from its store, and that store. No `kinds` allows any."""
    if isinstance(result, xr.DataArray) or hasattr(result, "shape"):
        raise InputError("these are data where a result belongs: give the result first")
    places = () if isinstance(result, xr.Dataset) else (Place.of(result, storage_options),)
    dataset = _open_either(places[0]) if places else result
    if kinds and (kind := read_provenance(dataset)["kind"]) not in kinds:
        raise OutputError(f"this holds a {kind}, not a fit: open it with xarray.open_zarr")
    if read_provenance(dataset)["kind"] == "fit" and (
        not {"sigma2", "status"} <= set(dataset) or dataset["status"].dtype.kind != "i"
    ):
        raise InputError("this result was masked or cut down: give it whole, as it came")
    return dataset, places


def _open_either(place: Place) -> xr.Dataset:
    """A store, or its export as a local NetCDF file."""
    if not (place.is_local and place.is_file()):
        return open_stored(place)
    remedy = "give a result's store or its NetCDF export, before any data"
    with reading(place, remedy), xr.open_dataset(place.path, engine="netcdf4") as dataset:
        if "provenance" not in dataset.attrs:
            raise OutputError(f"{place} is not a result: {remedy}")
        return dataset.load().drop_encoding()


def is_fit(candidate: Any, storage_options: Mapping[str, Any] | None) -> bool:
    if not isinstance(candidate, xr.Dataset | str | os.PathLike):
        return False
    if not isinstance(candidate, xr.Dataset):
        stored = Stored.current(Place.of(candidate, storage_options))
        return stored is not None and stored.provenance["kind"] == "fit"
    with contextlib.suppress(InputError):
        return read_provenance(candidate)["kind"] == "fit"
    return False
