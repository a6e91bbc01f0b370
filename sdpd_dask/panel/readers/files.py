"""Zarr stores and NetCDF files: one, a list, or a glob."""

import contextlib
import math
import os
import struct
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel import cf
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.labelled import Cut, Locator, find_array
from sdpd_dask.panel.sources import Part, StoredSource, StoredVariable, stored_chunks
from sdpd_dask.panel.time.axis import is_dated, time_index

# The NetCDF library is not thread-safe, not even to open or close a file.
_NETCDF_LOCK = threading.RLock()
_RAW: dict[str, Any] = {"chunks": None, "decode_times": False, "decode_timedelta": False}


def expand(target: Any, storage_options: Mapping[str, Any]) -> list[Place]:
    """The files that a path, URL, glob or list of them names."""
    if isinstance(target, list | tuple):
        return [place for item in target for place in expand(item, storage_options)]
    place = Place.of(target, storage_options)
    with reading(place, "check the address and the storage options"):
        if place.exists():
            return [place]
        if places := place.matches():
            return places
    raise InputError(f"there is no file or store at {place}: check the path")


def is_zarr(place: Place) -> bool:
    return any((place / key).is_file() for key in ("zarr.json", ".zgroup", ".zarray", ".zmetadata"))


def is_netcdf(place: Place) -> bool:
    if not place.is_file():
        return False
    magic = place.fs.cat_file(place.path, start=0, end=4)
    return magic in (b"\x89HDF", b"CDF\1", b"CDF\2", b"CDF\5") or place.name.endswith(
        (".nc", ".nc4")
    )


def open_zarr(place: Place) -> xr.Dataset:
    """A group as it is, or a bare array as a dataset of one variable."""
    import zarr

    store = place.zarr_store(read_only=True)
    node = zarr.open(store, mode="r")
    if isinstance(node, zarr.Array):
        return _bare_array(node)
    consolidated = node.metadata.consolidated_metadata is not None
    return xr.open_zarr(store, consolidated=consolidated, **_RAW)


def _bare_array(array: Any) -> xr.Dataset:
    import dask.array

    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    dims = names or {2: ("time", "location"), 3: ("time", "y", "x")}.get(array.ndim)
    if not dims:
        raise ValueError(
            "an array without dimension names must be (time, location) or (time, y, x)"
        )
    encoding = {"preferred_chunks": dict(zip(dims, array.chunks, strict=True))}
    values = xr.Variable(dims, dask.array.from_zarr(array), dict(array.attrs), encoding)
    return xr.decode_cf(xr.Dataset({"values": values}), decode_times=False)


@contextlib.contextmanager
def open_netcdf(place: Place, **options: Any) -> Iterator[xr.Dataset]:
    with _NETCDF_LOCK, contextlib.ExitStack() as stack:
        if place.is_local:
            yield stack.enter_context(
                xr.open_dataset(place.path, engine="netcdf4", **_RAW, **options)
            )
            return
        file = stack.enter_context(place.fs.open(place.path))
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        require(engine, "s3", "reading NetCDF from a URL")
        file.seek(0)
        yield stack.enter_context(xr.open_dataset(file, engine=engine, **_RAW, **options))


@dataclass(frozen=True)
class _ZarrVariable:
    place: Place
    lazy: xr.Variable

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        return self.lazy.isel(indexers).compute(scheduler="synchronous")


@dataclass(frozen=True)
class _NetcdfVariable:
    """Opened for each read, so that no handle outlives a task or hides a change to the file."""

    place: Place
    name: str

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        with open_netcdf(self.place, create_default_indexes=False) as dataset:
            return dataset.variables[self.name].isel(indexers).load()


def _decoded_times(labels: xr.DataArray) -> pd.Index:
    """Dates if the units can be decoded; the stored numbers if not."""
    if " since " in str(labels.attrs.get("units", "")):
        for use_cftime in (False, True):
            with contextlib.suppress(ValueError, OverflowError):
                coder = xr.coders.CFDatetimeCoder(use_cftime=use_cftime, time_unit="us")
                decoded = coder.decode(labels.variable.to_base_variable())
                return time_index(xr.DataArray(decoded.to_numpy()))
    return time_index(labels)


def open_files(identity: Identity, options: Options, coordinates: Locator | None) -> Panel:
    """Join the files in time. Each is decoded by its own scale, offset and time units."""
    places, parts, times = identity.places, [], []
    with contextlib.ExitStack() as first_file:
        for k, place in enumerate(places):
            with reading(place), contextlib.ExitStack() as this_file:
                variable: StoredVariable
                if is_zarr(place):
                    dataset = open_zarr(place)
                    array = find_array(dataset, options)
                    variable = _ZarrVariable(place, array.variable)
                else:
                    dataset = (this_file if k else first_file).enter_context(open_netcdf(place))
                    array = find_array(dataset, options)
                    variable = _NetcdfVariable(place, str(array.name))
                    _refuse_truncated(place)
                if k == 0:
                    first, model = dataset, array
                    dim = cf.find_time_dim(array, options.time_dim)
                else:
                    _refuse_unlike(array, model, dim, f"{place} and {places[0]}")
                times.append(_decoded_times(array[dim]))
                if not is_dated(times[-1]) and _units(array[dim]) != _units(model[dim]):
                    raise InputError(
                        f"the time units of {place} ({_units(array[dim])!r}) cannot be decoded "
                        "and are not those of the other files: give them all the same units"
                    )
                rows = np.arange(array.sizes[dim])
                parts.append(Part(variable, array.dtype, stored_chunks(array.variable), rows))
        with reading(places[0]):
            cut = Cut.of(first, options, _joined(times, labelled=dim in model.coords), coordinates)
    return cut.panel(StoredSource(parts, cut.dims, cut.positions, cut.fixed), identity, options)


def _units(array: xr.DataArray) -> str:
    return str(array.attrs.get("units", ""))


def _joined(times: list[pd.Index], labelled: bool) -> pd.Index:
    if len(times) == 1:
        return times[0]
    if not labelled:
        raise InputError("the files have no time labels, so their order is unknown: add labels")
    calendars = {getattr(index, "calendar", type(index).__name__) for index in times}
    if calendars == {"DatetimeIndex", "standard"} or calendars == {
        "DatetimeIndex",
        "proleptic_gregorian",
    }:
        times = [t.to_datetimeindex(time_unit="us") if hasattr(t, "calendar") else t for t in times]
    elif len(calendars) > 1:
        raise InputError(f"the files mix kinds of time ({sorted(calendars)}): convert them to one")
    joined = times[0].append(times[1:])
    return xr.CFTimeIndex(joined) if isinstance(times[0], xr.CFTimeIndex) else joined


def _refuse_unlike(array: xr.DataArray, model: xr.DataArray, time_dim: str, names: str) -> None:
    """Files may differ only in their times."""

    def same(a: np.ndarray, b: np.ndarray) -> bool:
        if a.dtype.kind == "f" and b.dtype.kind in "iuf":
            return a.shape == b.shape and np.allclose(a, b, rtol=2e-7, atol=0, equal_nan=True)
        return np.array_equal(a, b)

    if array.name != model.name or _units(array) != _units(model):
        what = f"variable or units ({array.name} {_units(array)}, {model.name} {_units(model)})"
    elif {**array.sizes, time_dim: 0} != {**model.sizes, time_dim: 0}:
        what = f"dimensions ({dict(array.sizes)}, {dict(model.sizes)})"
    else:
        static = [n for n, v in model.coords.items() if v.ndim and time_dim not in v.dims]
        unlike = [
            name
            for name in static
            if name not in array.coords or not same(array[name].to_numpy(), model[name].to_numpy())
        ]
        if not unlike:
            return
        what = f"coordinate {unlike[0]!r}"
    raise InputError(f"{names} differ in their {what}: use files that differ only in time")


def _refuse_truncated(place: Place) -> None:
    """The NetCDF library reads a classic file's missing end as zeros, so check its length."""
    with place.fs.open(place.path) as file:
        magic = file.read(4)
        if magic[:3] == b"CDF" and (size := place.stamp().size) < _classic_length(file, magic[3]):
            raise InputError(f"{place} is truncated at {size:,} bytes: fetch or write it again")


def _classic_length(file: Any, version: int) -> int:
    """Where the data of a classic NetCDF file end, by its header."""
    item_bytes = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}

    def number(wide: bool = version == 5) -> int:
        return struct.unpack(">q" if wide else ">i", file.read(8 if wide else 4))[0]

    def skip(count: int) -> None:
        file.seek(count + -count % 4, os.SEEK_CUR)

    def entries() -> Iterator[None]:
        number(False)  # The list's tag.
        for _ in range(number()):
            skip(number())  # The entry's name.
            yield

    def skip_attributes() -> None:
        for _ in entries():
            skip(item_bytes[number(False)] * number())

    records = number()
    lengths = [number() for _ in entries()]
    skip_attributes()
    fixed: list[tuple[int, int]] = []
    recorded: list[tuple[int, int]] = []
    for _ in entries():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = item_bytes[number(False)] * math.prod(n for n in shape if n)
        number()
        (recorded if 0 in shape else fixed).append((number(version > 1), size))
    record = sum(size + (-size % 4 if len(recorded) > 1 else 0) for _, size in recorded)
    ends = [begin + (records - 1) * record + size for begin, size in recorded if records > 0]
    return max([0, *ends, *(begin + size for begin, size in fixed)])
