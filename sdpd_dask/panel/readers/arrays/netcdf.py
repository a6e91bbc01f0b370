"""NetCDF and HDF5 files, on disk or behind a URL."""

import contextlib
import math
import os
import struct
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.arrays.opened import Opened, choose_group, with_inherited

# The NetCDF library is not thread-safe, not even to open or close a file.
_LOCK = threading.RLock()


@contextlib.contextmanager
def _target(place: Place) -> Iterator[tuple[Any, str]]:
    """What xarray can open, and with which engine."""
    with _LOCK:
        if place.is_local:
            yield place.path, "netcdf4"
            return
        with place.fs.open(place.path) as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
            require(engine, "s3", "reading NetCDF from a URL")
            file.seek(0)
            yield file, engine


@contextlib.contextmanager
def open_netcdf(place: Place, **options: Any) -> Iterator[xr.Dataset]:
    """One group, with its times left as numbers."""
    plain: dict[str, Any] = {"decode_times": False, "decode_timedelta": False, "cache": False}
    with (
        _target(place) as (target, engine),
        xr.open_dataset(target, engine=engine, **plain, **options) as dataset,
    ):
        yield dataset


@dataclass(frozen=True)
class _NetcdfVariable:
    """Opened for each read, so that no handle outlives a task or hides a change to the file."""

    place: Place
    group: str
    name: str

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        group = {} if self.group == "/" else {"group": self.group}
        with open_netcdf(
            self.place, decode_cf=False, create_default_indexes=False, **group
        ) as file:
            return file.variables[self.name].isel(indexers).load()


@contextlib.contextmanager
def opened(place: Place, options: Options) -> Iterator[Opened]:
    is_classic = _refuse_truncated(place)
    with open_netcdf(place, decode_cf=False, create_default_indexes=False) as root:
        if is_classic or (options.var in root.variables if options.var else cf.panel_names(root)):
            yield Opened(root, lambda name: (_NetcdfVariable(place, "/", name), {}))
            return
    with _target(place) as (target, engine), contextlib.ExitStack() as stack:
        groups = xr.open_groups(target, engine=engine, decode_cf=False, cache=False)
        for group in groups.values():
            stack.callback(group.close)
        path, var = choose_group(groups, options)
        raw = with_inherited(groups, path)
        yield Opened(raw, lambda name: (_NetcdfVariable(place, path, name), {}), var)


def _refuse_truncated(place: Place) -> bool:
    """Whether the file is a classic one, whose missing end the library would read as zeros."""
    with place.fs.open(place.path) as file:
        magic = file.read(4)
        if magic[:3] == b"CDF" and (size := place.stamp().size) < _classic_length(file, magic[3]):
            raise InputError(f"{place} is truncated at {size:,} bytes: fetch or write it again")
    return magic[:3] == b"CDF"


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
