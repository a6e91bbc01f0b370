"""Opening one or many files of arrays (NetCDF, Zarr, GRIB or GeoTIFF) as one panel.

Long records often come as a file for each year or day. `open_files`, which `opening` calls, reads
each file's labels, checks that the files differ only in their times, and joins them along time.
Each file keeps its own packing and time units, and the values are read later, by the workers.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from zarr.storage import ZipStore

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel import cf
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers import arranging
from sdpd_dask.panel.readers.arrays import grib, netcdf, rasters, zarr_stores
from sdpd_dask.panel.readers.arrays.opened import Opened
from sdpd_dask.panel.readers.decoding import Decoder, Decoding
from sdpd_dask.panel.readers.expected import SAMPLED_BYTES, Record
from sdpd_dask.panel.readers.formats import Format, has_query, is_zarr
from sdpd_dask.panel.readers.labelled import Cut, Locator
from sdpd_dask.panel.readers.likeness import refuse_unlike, what_is_held
from sdpd_dask.panel.readers.limits import refuse_hollow, refuse_times
from sdpd_dask.panel.readers.selection import has_label, selected
from sdpd_dask.panel.readers.stations import Stations
from sdpd_dask.panel.readers.stored import Segment, StoredSource
from sdpd_dask.panel.sources import LazyVariable, StoredVariable, as_dask, stored_chunks
from sdpd_dask.panel.time.labels import Stamps
from sdpd_dask.panel.time.spellings import dates_in_names


def expand(target: Any, storage_options: Mapping[str, Any]) -> list[Place]:
    """The files that a path, URL, glob or list of them names."""
    if isinstance(target, list | tuple):
        return [place for item in target for place in expand(item, storage_options)]
    place = Place.of(target.path if isinstance(target, ZipStore) else target, storage_options)
    with reading(place, "check the address and the storage options"):
        if place.exists() or (place.is_private and place.children()):
            return [place]
        if place.is_on_web and is_zarr(place):  # A server need not answer for a folder.
            return [place]
        if not has_query(place) and (places := place.matches()):
            return places
    raise InputError(f"there is no file or store at {place}: check the path")


@dataclass(frozen=True)
class _Decoded:
    """A stored variable whose values are unpacked and masked as they are read."""

    stored: StoredVariable
    decoding: Decoding

    @property
    def place(self) -> Place:
        return self.stored.place

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        variable = self.stored.read(indexers)
        return xr.Variable(variable.dims, self.decoding(variable.to_numpy(), in_place=True))


@dataclass(frozen=True)
class _OpenFile:
    """An open file's labels, and what reads the panel's values from it."""

    place: Place
    dataset: xr.Dataset
    array: xr.DataArray
    variable: StoredVariable
    record: Record
    dtype: np.dtype
    is_quick: bool  #: As in `Segment`.

    def lazy(self) -> xr.DataArray:
        """The decoded variable as a dask array with its labels."""
        return self.array.copy(data=as_dask(self.variable, self.array.variable, self.dtype))

    def holding(self, array: xr.DataArray) -> "_OpenFile":
        """The same file, with a rearrangement of its `lazy` array in place of the variable."""
        array.encoding["preferred_chunks"] = {dim: n[0] for dim, n in array.chunksizes.items()}
        variable = LazyVariable(self.place, array.variable)
        record = replace(self.record, names=None)
        return replace(self, array=array, variable=variable, record=record, is_quick=False)


def open_arrays(
    place: Place, kind: Format, options: Options, is_alone: bool
) -> contextlib.AbstractContextManager[Opened]:
    """Open a file or store with its format's reader. `is_alone`: the input has no other file."""
    if kind is Format.GEOTIFF:
        return rasters.opened(place, options, is_alone)
    reader = {Format.NETCDF: netcdf, Format.GRIB: grib}.get(kind)
    return reader.opened(place, options) if reader else zarr_stores.opened(place, kind, options)


@contextlib.contextmanager
def _open(
    place: Place, kind: Format, options: Options, decoder: Decoder, files: int
) -> Iterator[_OpenFile]:
    """Open one of the input's `files`, and find the panel's variable and its decoding."""
    with reading(place), open_arrays(place, kind, options, is_alone=files == 1) as opened:
        refuse_hollow(opened.raw, place)
        dataset = arranging.with_labels_decoded(opened.raw)
        array = arranging.find_array(dataset, opened.var or options.var, options.time_dim)
        stored, attrs = opened.reader(str(array.name))
        raw = arranging.described(dataset, opened.raw.variables[array.name])
        raw.attrs |= attrs
        decoding = decoder.of(raw, place, is_netcdf=kind in (Format.NETCDF, Format.KERCHUNK))
        record, is_quick = Record(place, SAMPLED_BYTES // files), False
        if isinstance(stored, zarr_stores.ZarrVariable) and stored.folder is not None:
            record = Record(stored.folder, record.sampled // stored.count, stored.chunk_names)
            is_quick = stored.files is not None
        variable = _Decoded(stored, decoding)
        yield _OpenFile(place, dataset, array, variable, record, decoding.dtype, is_quick)


class _Joining:
    """Collects the files one by one, checking each against the first, and then makes the panel."""

    def __init__(self, places: Sequence[Place], options: Options) -> None:
        self.places, self.options = places, options
        self.segments: list[Segment] = []
        self.stamps: list[Stamps] = []
        self.first: _OpenFile | None = None
        self.selected: set[str] = set()
        self._named_times: pd.Index | None = None

    def add(self, file: _OpenFile, number: int) -> bool:
        """Add the input's next file. False if `select` leaves it out, as for another level."""
        options, is_alone = self.options, len(self.places) == 1
        select = {k: v for k, v in options.select.items() if is_alone or cf.has(file.array, k)}
        self.selected |= set(select)
        if not is_alone and not all(has_label(file.array, *pair) for pair in select.items()):
            return False
        if arranging.needs_rearranging(file.array, options):
            file = file.holding(arranging.rearranged(file.lazy(), options))
        if not (is_alone or options.time_dim in file.array.dims or cf.has_time_dim(file.array)):
            file = file.holding(file.lazy().expand_dims("time"))
        fixed = selected(file.array, select)
        dim = cf.find_time_dim(file.array.isel(fixed), options.time_dim)
        refuse_times(file.array.sizes[dim] + sum(len(p.rows) for p in self.segments), file.place)
        file = replace(file, array=arranging.with_fixed_positions(file.array, dim, file.place))
        stamps = arranging.stamps_of(file.dataset, file.array.isel(fixed), dim, options)
        if not stamps.name and not is_alone:
            stamps = self._from_name(number, file.array.sizes[dim])
        if self.first is None:
            self.first, self.dim, self.select = file, dim, select
            self.space_dims = cf.find_space_dims(file.array.isel(fixed), dim, quiet=True)
        lone = [str(d) for d, n in file.array.sizes.items() if n == 1]
        fixed = {d: 0 for d in lone if d not in (self.dim, *self.space_dims)} | fixed
        if file is self.first:
            self.reference = file.array.isel(fixed)
            self.held = what_is_held(file.dataset, self.reference)
        else:
            names = f"{file.place} and {self.first.place}"
            refuse_unlike(array := file.array.isel(fixed), self.reference, self.dim, names)
            for key, value in what_is_held(file.dataset, array).items():
                if self.held.get(key, value) != value:
                    warn(
                        f"{names} differ in their {key} ({value} and {self.held.pop(key)}), and "
                        "are joined all the same: check that they hold one series"
                    )
        rows, chunks = np.arange(file.array.sizes[dim]), stored_chunks(file.array.variable)
        self.segments.append(
            Segment(file.variable, file.record, file.dtype, chunks, rows, fixed, file.is_quick)
        )
        self.stamps.append(stamps)
        return True

    def _from_name(self, number: int, count: int) -> Stamps:
        """The times of a file without labels: the date in its name, or consecutive numbers."""
        if count == 1 and self._named_times is None:
            names = [place.name for place in self.places]
            self._named_times = dates_in_names(names, self.options.date_format, "the files' names")
        if count == 1 and self._named_times is not None:
            return Stamps(self._named_times[[number]])
        if not self.options.consecutive:
            raise InputError(
                f"{self.places[number]} has no time labels, so the files' order is unknown: add "
                "labels, name each map by its date, or set consecutive to take them as listed"
            )
        return Stamps(
            pd.Index(np.arange(count) + sum(len(segment.rows) for segment in self.segments))
        )

    def panel(self, identity: Identity, coordinates: Locator | None, is_plain: bool) -> Panel:
        """`is_plain`: the values lie in the named files and stores, and in no others."""
        if self.first is None or set(self.options.select) - self.selected:
            wanted = ", ".join(f"{key}={value}" for key, value in self.options.select.items())
            raise InputError(f"no file of {identity.name} has {wanted}: check select")
        places = [segment.variable.place for segment in self.segments]
        ends = np.cumsum([len(segment.rows) for segment in self.segments])
        cut = Cut.of(
            self.first.dataset,
            self.first.array,
            self.options.replace(select=self.select),
            coordinates,
            Stamps.joined(self.stamps, places),
            lambda row: places[int(np.searchsorted(ends, row, side="right"))],
        )
        source = StoredSource(self.segments, cut.dims, cut.positions)
        if is_plain:
            decodings = [repr(getattr(one.variable, "decoding", None)) for one in source.segments]
            identity = identity.narrowed(source.files_read(), cut.digest(decodings, by_name=True))
        return cut.panel(source, identity, self.options)


def open_files(
    identity: Identity, kinds: Sequence[Format], options: Options, coordinates: Locator | None
) -> Panel:
    """Join the files in time. Each is decoded by its own scale, offset and time units."""
    places, decoder = identity.places, Decoder(options.missing_values)
    joining = _Joining(places, options)
    with contextlib.ExitStack() as first_file:
        for number, (place, kind) in enumerate(zip(places, kinds, strict=True)):
            with contextlib.ExitStack() as this_file:
                file = this_file.enter_context(_open(place, kind, options, decoder, len(kinds)))
                if stations := Stations.of(file.dataset, file.array):
                    if len(places) > 1:
                        raise InputError(
                            f"the stations of {place} have times of their own, and such files are "
                            "not joined: ingest each, and give the stores"
                        )
                    return stations.panel(file.variable.read, identity, options, coordinates)
                if joining.add(file, number) and len(joining.segments) == 1:
                    first_file.push(this_file.pop_all())
        is_plain = {Format.ZARR, Format.NETCDF, Format.GRIB}.issuperset(kinds)
        return joining.panel(identity, coordinates, is_plain)
