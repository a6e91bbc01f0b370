"""Opening NetCDF and HDF5 files, on a disk or behind a URL.

`readers.files` calls `opened` for a panel, and `open_netcdf` serves files of weights and
covariates. A file on a disk is read by the NetCDF library. From a remote file only the bytes that
are needed are fetched, by h5py for NetCDF-4 and by the module `classic` for the older formats.
"""

import contextlib
import itertools
import math
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import IO, Any, cast

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.arrays import classic
from sdpd_dask.panel.readers.arrays.opened import Opened, choose_group, with_inherited
from sdpd_dask.panel.readers.arrays.remote import Range, RemoteFile
from sdpd_dask.panel.readers.limits import refuse_hollow
from sdpd_dask.panel.sources import LazyVariable, StoredVariable, read_in_boxes

# The NetCDF library is not thread-safe, not even to open or close a file.
_LOCK = threading.RLock()
_RAW: dict[str, Any] = {"decode_cf": False, "cache": False, "create_default_indexes": False}


@dataclass(frozen=True)
class _NetcdfFile:
    """A file that has been checked for truncation, and the way to open it with xarray."""

    place: Place
    remote: RemoteFile | None
    header: classic.Header | None  #: If the file is a classic one.

    @classmethod
    def of(cls, place: Place) -> "_NetcdfFile":
        remote = None if place.is_local else RemoteFile.of(place)
        size = place.stamp().size if remote is None else remote.size
        with open(place.path, "rb") if remote is None else remote.open() as file:
            is_classic = file.read(3) == b"CDF"
            file.seek(0)
            header = classic.Header(cast(IO[bytes], file), size) if is_classic else None
        if header is not None and size < header.length:
            raise InputError(f"{place} is truncated at {size:,} bytes: fetch or write it again")
        if remote is not None and header is None:
            for package in ("h5py", "h5netcdf"):
                require(package, "s3", "reading NetCDF from a URL")
        return cls(place, remote, header)

    @property
    def _target(self) -> tuple[Any, str]:
        """What xarray can open, and with which engine."""
        return (self.remote.open(), "h5netcdf") if self.remote else (self.place.path, "netcdf4")

    def root(self) -> xr.Dataset:
        if self.remote is not None and self.header is not None:
            return classic.remote_dataset(self.remote, self.header)
        target, engine = self._target
        return xr.open_dataset(target, engine=engine, **_RAW)

    def groups(self) -> dict[str, xr.Dataset]:
        target, engine = self._target
        return xr.open_groups(target, engine=engine, **_RAW)

    def reader(self, group: str, raw: xr.Dataset, name: str) -> StoredVariable:
        if self.remote is not None and self.header is not None:
            return LazyVariable(self.place, raw.variables[name])
        chunks = dict(raw.variables[name].encoding.get("preferred_chunks", {}))
        return _NetcdfVariable(self.place, self.remote, group, name, dict(raw[name].sizes), chunks)


@contextlib.contextmanager
def open_netcdf(place: Place) -> Iterator[xr.Dataset]:
    """The top group, with its times left as numbers."""
    with _LOCK, _NetcdfFile.of(place).root() as raw:
        refuse_hollow(raw, place)
        yield xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


@contextlib.contextmanager
def opened(place: Place, options: Options) -> Iterator[Opened]:
    """Open the group that holds the panel: the top one, or else one that is searched for."""
    file = _NetcdfFile.of(place)
    with _LOCK, contextlib.ExitStack() as stack:
        raw, path, var = stack.enter_context(file.root()), "/", None
        has_panel = options.var in raw.variables if options.var else cf.panel_names(raw)
        if file.header is None and not has_panel:
            raw.close()
            groups = {path: stack.enter_context(group) for path, group in file.groups().items()}
            path, var = choose_group(groups, options)
            raw = with_inherited(groups, path)
        yield Opened(raw, lambda name: (file.reader(path, raw, name), {}), var)


@dataclass(frozen=True)
class _NetcdfVariable:
    """Reads one variable in a task.

    The file is opened for each read, so that no handle outlives a task or hides a change to the
    file.
    """

    place: Place
    remote: RemoteFile | None  #: None for a file on a disk.
    group: str
    name: str
    sizes: dict[Any, int]
    chunks: dict[str, int]

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        read = self._local if self.remote is None else self._remote
        return read_in_boxes(read, indexers, self.sizes, self.chunks)

    def _local(self, box: Sequence[slice]) -> np.ndarray:
        group = None if self.group == "/" else self.group
        with _LOCK, xr.backends.NetCDF4DataStore.open(self.place.path, group=group) as store:
            stored = store.ds.variables[self.name]
            if self.chunks:  # Each chunk is read once, so a cache of them would only cost a copy.
                stored.set_var_chunk_cache(size=0)
            return store.open_store_variable(self.name, stored)[tuple(box)].to_numpy()

    def _remote(self, box: Sequence[slice]) -> np.ndarray:
        """Read a box of a remote file. Its bytes are fetched at once, outside the lock."""
        import h5netcdf
        import h5py

        assert self.remote is not None
        path = f"{self.group.rstrip('/')}/{self.name}"
        with _LOCK, h5py.File(self.remote.open()) as file:
            stored = file[path]
            shape, dtype, offset = stored.shape, stored.dtype, stored.id.get_offset()
            ranges = _chunk_ranges(stored, box)
        if offset is not None:
            strides = [dtype.itemsize * math.prod(shape[k + 1 :]) for k in range(len(shape))]
            return self.remote.read_array(offset, strides, dtype, box)
        fetched = self.remote.open(ranges)
        # h5netcdf pads a variable that is shorter than its unlimited dimension, and h5py does not.
        is_whole = shape == tuple(self.sizes.values())
        with _LOCK, (h5py if is_whole else h5netcdf).File(fetched, "r") as file:
            return file[path][tuple(box)]


def _chunk_ranges(stored: Any, box: Sequence[slice]) -> list[Range]:
    """The byte ranges of those chunks of an h5py dataset that a box touches."""
    if stored.chunks is None:
        return []
    corners = itertools.product(
        *(
            range(span.start - span.start % length, min(span.stop, size), length)
            for span, length, size in zip(box, stored.chunks, stored.shape, strict=True)
        )
    )
    found = map(stored.id.get_chunk_info_by_coord, corners)
    return [(chunk.byte_offset, chunk.byte_offset + chunk.size) for chunk in found if chunk.size]
