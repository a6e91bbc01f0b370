"""Reading NetCDF station data in which each station has its own times.

The CF conventions store such series as ragged arrays, or with a two-dimensional time(station, obs).
A panel needs one time axis for all locations, so the values are read once and aligned by their
times in a temporary file. `files` and `in_memory` try `Stations.of` on every dataset.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.panel import cf
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.arranging import find_array
from sdpd_dask.panel.readers.labelled import Cut, Locator
from sdpd_dask.panel.readers.scatter import OBSERVATION, KeptPart, Observations, scatter
from sdpd_dask.panel.sources import ArraySource
from sdpd_dask.panel.spill import Spill
from sdpd_dask.panel.time.labels import Stamps

_PIECE_VALUES = 1 << 20


@dataclass(frozen=True)
class Stations:
    """A variable of station series, with what tells each value's station and time."""

    dataset: xr.Dataset
    array: xr.DataArray
    time: xr.DataArray  #: Over the array's own dimensions.
    dim: str  #: The dimension of the stations.
    #: For a ragged array: each station's number of values, or each value's station.
    index: xr.DataArray | None

    @classmethod
    def of(cls, dataset: xr.Dataset, array: xr.DataArray) -> "Stations | None":
        """Recognise such a variable. None if all locations share their times, as is usual."""
        times = [v for v in cf.time_variables(array) if set(v.dims) == set(array.dims)]
        if times and array.ndim == 1:
            for name, v in dataset.variables.items():
                if v.attrs.get("sample_dimension") == array.dims[0]:
                    return cls(dataset, array, times[0], str(v.dims[0]), dataset[name])
                if v.dims == array.dims and "instance_dimension" in v.attrs:
                    dim = v.attrs["instance_dimension"]
                    return cls(dataset, array, times[0], dim, dataset[name])
        shared = any(v.ndim == 1 and cf.holds_dates(v) for v in cf.time_variables(array))
        times = [v for v in times if cf.holds_dates(v)]
        if array.ndim != 2 or not times or shared:
            return None
        labelled = [v.dims[0] for v in array.coords.values() if v.ndim == 1 and cf.is_label(v)]
        listed = [dim for dim in array.dims if cf.is_list_dim(str(dim))]
        return cls(dataset, array, times[0], str([*labelled, *listed, *array.dims][0]), None)

    def panel(
        self,
        read: Callable[[dict[str, slice]], xr.Variable],
        identity: Identity,
        options: Options,
        coordinates: Locator | None,
    ) -> Panel:
        """Align the values by their times, in a temporary file."""
        dims, name = ("time", self.dim), str(self.array.name)
        size = self.dataset.sizes[self.dim]
        ours = {n: v for n, v in self.dataset.variables.items() if set(v.dims) <= {self.dim}}
        labels = xr.Dataset(ours).set_coords([n for n in ours if n in self.dataset.coords])
        roles = [v for v in ours.values() if v.attrs.get("cf_role") == "timeseries_id"]
        ids = roles[0].values if roles else labels[self.dim].values if ours else range(size)
        with Spill.temporary_file(options.scratch) as file:
            stamps: list[np.ndarray] = []
            for stations, times, values in self._pieces(read):
                kept = ~pd.isna(times) & (stations >= 0) & (stations < size)
                codes, distinct = pd.factorize(times[kept])
                codes += sum(map(len, stamps))
                stamps.append(distinct)
                file.write(
                    np.rec.fromarrays([codes, stations[kept], values[kept]], OBSERVATION).data
                )
            every = xr.DataArray(np.concatenate(stamps), name=self.time.name, attrs=self.time.attrs)
            observed = Observations(
                file, Stamps.of(every).meant(options.date_format), ids, identity.name
            )
            spill, index = scatter(observed, options)
        empty = np.broadcast_to(np.nan, spill.shape)
        dataset = labels.drop_vars("time", errors="ignore").assign({name: (dims, empty)})
        array = find_array(dataset, name, "time").assign_attrs(self.array.attrs)
        chosen = options.replace(time_dim="time")
        cut = Cut.of(dataset, array, chosen, coordinates, Stamps(index), lambda _: identity.name)
        if identity.digest is None:
            identity = replace(identity, digest=cut.digest(spill.digest()))
        kept_part = KeptPart(spill, cut.positions["time"], cut.positions[self.dim])
        return cut.panel(ArraySource(kept_part), identity, options)

    def _pieces(self, read: Callable[[dict[str, slice]], xr.Variable]) -> Iterator[Any]:
        """Flat arrays of station numbers, times and values, for a piece of the file at a time."""
        along = self.dim if self.index is None else str(self.array.dims[0])
        length = self.array.sizes[along]
        rows = max(1, _PIECE_VALUES * length // max(1, self.array.size))
        ends = None if self.index is None or along in self.index.dims else self._ends(length)
        for start in range(0, length, rows):
            window = {along: slice(start, min(start + rows, length))}
            values = read(window).transpose(along, ...).to_numpy()
            times = self.time.variable.isel(window).transpose(along, ...).to_numpy()
            numbers = np.arange(start, start + len(values))
            if self.index is None:
                stations = np.repeat(numbers, values.shape[1])
            elif ends is not None:
                stations = np.searchsorted(ends, numbers, side="right")
            else:
                stations = np.nan_to_num(self.index.variable.isel(window).to_numpy(), nan=-1)
            yield stations, times.ravel(), values.ravel()

    def _ends(self, length: int) -> np.ndarray:
        """Where each station's values end in a contiguous ragged array."""
        assert self.index is not None
        ends = np.cumsum(np.nan_to_num(self.index.to_numpy()))
        if ends[-1] > length:
            raise InputError(
                f"{self.index.name!r} counts {int(ends[-1]):,} values, and there are only "
                f"{length:,}: the file is cut short, so fetch it again"
            )
        return ends
