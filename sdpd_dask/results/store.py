"""Writing a result as a Zarr store, and reopening it after checking that it is whole.

Zarr reads a missing chunk as blank, so an unfinished store would look like a result with gaps.
Therefore the root metadata gets a *manifest*, written last, with the number and total size of each
array's chunks. A store is opened only if its files agree with that. While a new result replaces an
old one, a pointer file names a whole copy of the new one: see `publish`.
"""

import contextlib
import errno
import json
import os
import re
import warnings
from collections.abc import Callable, Collection, Hashable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec, ZstdCodec
from zarr.storage import FsspecStore

from sdpd_dask.base.errors import InputError, OutputError, SdpdError, some
from sdpd_dask.base.storage import Place, Stamp, is_outage, reading
from sdpd_dask.engine import Engine
from sdpd_dask.engine.lazy import CHUNK_VALUES, chunks_of
from sdpd_dask.results.loading import open_dataset
from sdpd_dask.results.provenance import FORMAT_VERSION, read_provenance
from sdpd_dask.weights.carried import CARRIED, with_weights_aside

ROOT = "zarr.json"
#: The folder inside an output that holds a run's lock, scratch files and unpublished result.
WORK = ".sdpd"
POINTER = f"{WORK}/current"
MANIFEST = "sdpd_manifest"
#: A file in one array's folder that names all the arrays, so that a store with a damaged root is
#: still known as ours. Beside the root it would make Zarr warn.
MARK = "sdpd.json"

#: The kinds of output that hold estimates, which `summary` takes.
ESTIMATES = ("fit", "average", "comparison")

_CHUNK_KEY = re.compile(r"c(/\d+)*")
#: What cannot stand in the name of a folder, and how a store spells it.
_ESCAPES = {"/": "_slash_", "\\": "_backslash_"}
_ESCAPED_DOT = "_dot_"


def stored_name(name: Hashable) -> str:
    """A variable's or a dimension's name in a store. It comes from the user's data."""
    text = re.sub(r"^\.|(?<=^zarr)\.(?=json$)", _ESCAPED_DOT, str(name))
    for sign, word in _ESCAPES.items():
        text = text.replace(sign, word)
    return text


def _given_name(name: Hashable) -> str:
    text = re.sub(rf"^{_ESCAPED_DOT}|(?<=^zarr){_ESCAPED_DOT}(?=json$)", ".", str(name))
    for sign, word in _ESCAPES.items():
        text = text.replace(word, sign)
    return text


def _renamed(dataset: xr.Dataset, rule: Callable[[Hashable], str]) -> xr.Dataset:
    names = {name: rule(name) for name in (*dataset.variables, *dataset.dims)}
    changed = {name: new for name, new in names.items() if new != str(name)}
    return dataset.rename(changed) if changed else dataset


def encoding_for(variable: xr.Variable) -> dict[str, Any]:
    """The chunks and compression of a variable. An input's own packing is never inherited."""
    given = variable.encoding.get("chunks") or (variable.chunks and [c[0] for c in variable.chunks])
    codecs: list[Any] = [ZstdCodec(level=1, checksum=True)]
    if variable.chunks and variable.size > CHUNK_VALUES:  # Several times as fast, and no larger.
        codecs = [BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()]
    return {
        "chunks": tuple(given or chunks_of(variable.shape)),
        "compressors": variable.encoding.get("sdpd_codecs") or codecs,
    }


def write_arrays(dataset: xr.Dataset, place: Place, engine: Engine | None = None) -> None:
    """Write a dataset into an empty folder. It is not whole until `seal`.

    xarray encodes labels and text. Plain numbers go straight to Zarr, several arrays at a time.
    The `engine`'s workers write those that are lazy.
    """
    aside = [name for name in CARRIED if name in dataset.coords]
    dataset = dataset.reset_coords(aside)
    plain = [str(name) for name, v in dataset.data_vars.items() if v.dtype.kind in "biuf"]
    rest, store = _renamed(dataset.drop_vars(plain), stored_name), place.zarr_store()
    encoding = {name: encoding_for(variable) for name, variable in rest.variables.items()}
    rest.drop_attrs(deep=False).to_zarr(
        store, mode="w-", zarr_format=3, consolidated=False, encoding=encoding,
        write_empty_chunks=True,
    )  # fmt: skip

    if aside:  # xarray reads this attribute, and so opens W as coordinates again.
        root = zarr.open_group(store, mode="r+", zarr_format=3).attrs
        root["coordinates"] = " ".join([*str(root.get("coordinates", "")).split(), *aside])

    def write(name: str) -> tuple[Any, zarr.Array] | None:
        array = create_array(place, dataset[name])
        if dataset[name].chunks is None:
            array[...] = dataset[name].to_numpy()
        elif engine is None:
            dataset[name].data.store(array, lock=False, scheduler="threads", num_workers=2)
        else:
            return dataset[name].data, array
        return None

    with ThreadPoolExecutor(3) as pool:
        lazy = list(filter(None, pool.map(write, plain)))
    if engine is not None:
        engine.store(lazy, place / ROOT)


def create_array(place: Place, like: xr.DataArray) -> zarr.Array:
    """An array, still to be filled, that xarray will read as `like`."""
    attrs = {key: np.asarray(value).tolist() for key, value in like.attrs.items()}
    if beside := [stored_name(name) for name in like.coords if name not in like.dims]:
        attrs["coordinates"] = " ".join(name for name in beside if " " not in name)
    return zarr.create_array(
        place.zarr_store(),
        name=stored_name(like.name),
        shape=like.shape,
        dtype=like.dtype,
        fill_value=np.nan if like.dtype.kind == "f" else 0,
        dimension_names=[stored_name(dim) for dim in like.dims],
        attributes=attrs,
        config={"write_empty_chunks": True},
        **encoding_for(like.variable),
    )


def seal(place: Place, attrs: Mapping[str, Any]) -> None:
    """Finish a store: write its global attributes, and last of all its manifest."""
    store = place.zarr_store()
    zarr.open_group(store, mode="r+", zarr_format=3).update_attributes(dict(attrs))
    with warnings.catch_warnings():
        # Zarr remarks that this is not in its specification yet; xarray warns when it is absent.
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at .* not recognized")
        zarr.consolidate_metadata(store, zarr_format=3)
    files, root = place.files(), json.loads((place / ROOT).read())
    names = sorted(key.partition("/")[0] for key in files if key.partition("/")[2] == ROOT)
    if names != sorted(root["consolidated_metadata"]["metadata"]):
        raise OSError(errno.EIO, "not all arrays were found again", str(place))
    mark = f"{names[0]}/{MARK}"
    kind = read_provenance(dict(attrs))["kind"]
    (place / mark).write(json.dumps({"kind": kind, "arrays": names}).encode())
    place.sync([*files, mark])
    root["attributes"][MANIFEST] = json.dumps(_tally(files, names))
    (place / ROOT).write(json.dumps(root, indent=2).encode(), durable=True)


def _tally(files: Mapping[str, Stamp], names: Collection[str]) -> dict[str, list[int]]:
    """The number and the total size of each array's chunks. Other files are not ours."""
    tally = {name: [0, 0] for name in names}
    for path, (size, _) in files.items():
        name, _, key = path.partition("/")
        if name in tally and size and _CHUNK_KEY.fullmatch(key):
            tally[name][0] += 1
            tally[name][1] += size
    return tally


def is_array_name(name: object) -> bool:
    """Names read from a store become paths, so they must stay inside it."""
    return isinstance(name, str) and bool(re.fullmatch(r"[^./\\][^/\\]*", name))


class Pointer(NamedTuple):
    """The draft that is being moved into an output, and the arrays that it replaces."""

    result: str | None
    replaces: list[str]

    @classmethod
    def of(cls, output: Place) -> "Pointer | None":
        if (content := (output / POINTER).read_if_there()) is None:
            return None
        with contextlib.suppress(ValueError, KeyError, TypeError):
            record = json.loads(content)
            if all(map(is_array_name, [record["result"], *record["replaces"]])):
                return cls(record["result"], list(record["replaces"]))
        # The pointer is damaged. It named a whole draft, and a run makes only one, so find that.
        work, old = output / WORK, Stored.at(output)
        names = [] if output.is_on_web else work.children()
        whole = [name for name in names if name.startswith("draft-") and Stored.at(work / name)]
        return cls(whole[0] if len(whole) == 1 else None, list(old.manifest) if old else [])

    def draft(self, output: Place) -> "Stored | None":
        return Stored.at(output / WORK / self.result) if self.result else None


@dataclass(frozen=True)
class Stored:
    """A finished sdpd_dask store, as its root metadata describes it."""

    place: Place
    provenance: dict[str, Any]
    manifest: dict[str, list[int]]

    @classmethod
    def at(cls, place: Place) -> "Stored | None":
        content = (place / ROOT).read_if_there()
        try:
            attrs = json.loads(content or "")["attributes"]
            stored = cls(place, read_provenance(attrs), dict(json.loads(attrs[MANIFEST])))
        except (KeyError, TypeError, ValueError):
            return None
        return stored if all(map(is_array_name, stored.manifest)) else None

    @classmethod
    def current(cls, output: Place) -> "Stored | None":
        """The result that an output holds now: the draft that a pointer names, or else its own."""
        pointer = Pointer.of(output)
        return (pointer and pointer.draft(output)) or cls.at(output)

    def damaged(self) -> list[str]:
        """The arrays whose chunks are not those that were written."""
        if self.place.is_on_web:  # It may not list files. A missing chunk fails when read.
            return []
        found = _tally(self.place.files(), self.manifest)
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
        store = self.place.zarr_store(read_only=True)
        if isinstance(store, FsspecStore) and self.place.is_on_web:
            store.allowed_exceptions = ()  # All chunks were written, so none reads as blank.
        try:
            dataset = open_dataset(store, str(self.place))
            if lost := set(self.manifest) - set(dataset.variables):
                raise ValueError(f"its metadata omits {some(lost)}")
        except (MemoryError, Warning):
            raise
        except Exception as error:
            if is_outage(error):
                raise
            raise OutputError(
                f"{self.place} is damaged ({error!s:.200}): copy it again, or refit with overwrite"
            ) from error
        del dataset.attrs[MANIFEST]
        return _renamed(dataset.drop_encoding(), _given_name)


def open_stored(output: Place) -> xr.Dataset:
    """Open what an output holds, trying again if it is replaced meanwhile."""
    with reading(output, "check the address and the storage options"):
        # Asked twice, since one look can miss a result that another run is moving into place.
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


class OpenResult(NamedTuple):
    dataset: xr.Dataset
    #: The store that it was read from, if any.
    places: tuple[Place, ...]


def as_result(
    result: Any, storage_options: Mapping[str, Any] | None = None, kinds: tuple[str, ...] = ("fit",)
) -> OpenResult:
    """A result from a Dataset or a store. It must be of one of `kinds`, unless that is empty."""
    if isinstance(result, xr.DataArray) or hasattr(result, "shape"):
        raise InputError("these are data where a result belongs: give the result first")
    places = () if isinstance(result, xr.Dataset) else (Place.of(result, storage_options),)
    dataset = _open_either(places[0]) if places else result
    if kinds and (kind := read_provenance(dataset)["kind"]) not in kinds:
        if kind in ESTIMATES:
            raise InputError(f"this holds the {kind} of a fit: give the fit itself")
        raise OutputError(f"this holds a {kind}, not a fit: open it with open_result")
    if read_provenance(dataset)["kind"] == "fit" and (
        not {"sigma2", "status"} <= set(dataset) or dataset["status"].dtype.kind != "i"
    ):
        raise InputError("this result was masked or cut down: give it whole, as it came")
    return OpenResult(dataset, places)


def _open_either(place: Place) -> xr.Dataset:
    """A store, or its export as a local NetCDF file."""
    if not (place.is_local and place.is_file()):
        return open_stored(place)
    remedy = "give a result's store or its NetCDF export, before any data"
    with reading(place, remedy), xr.open_dataset(place.path, engine="netcdf4") as dataset:
        if "provenance" not in dataset.attrs:
            raise OutputError(f"{place} is not a result: {remedy}")
        return with_weights_aside(dataset.load().drop_encoding())


def is_fit(candidate: Any, storage_options: Mapping[str, Any] | None) -> bool:
    """Whether an argument that may be either data or a fit is a fit."""
    if not isinstance(candidate, xr.Dataset | str | os.PathLike):
        return False
    if not isinstance(candidate, xr.Dataset):
        stored = Stored.current(Place.of(candidate, storage_options))
        return stored is not None and stored.provenance["kind"] == "fit"
    with contextlib.suppress(InputError):
        return read_provenance(candidate)["kind"] == "fit"
    return False
