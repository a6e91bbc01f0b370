"""Reading an xarray Dataset's labels: which variable, and which of its positions, is the panel."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.panel import cf
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.selection import in_region, selected
from sdpd_dask.panel.sources import Source, as_indexer
from sdpd_dask.panel.space.locations import MOST_LOCATIONS, Space, plain_attrs
from sdpd_dask.panel.time.axis import TimeAxis, time_index


class Locator(Protocol):
    def of(self, ids: np.ndarray | None, size: int, dim: str) -> dict[str, Any]:
        """Coordinates for a list of locations, from outside the dataset."""


@dataclass(frozen=True)
class Cut:
    """The part of a stored variable that is the panel."""

    array: xr.DataArray  #: The whole variable.
    time: TimeAxis
    space: Space
    positions: dict[str, np.ndarray]  #: What is kept along time and space.
    fixed: dict[str, int]  #: The one position kept of every other dimension.

    @classmethod
    def of(
        cls,
        dataset: xr.Dataset,
        options: Options,
        times: pd.Index | None = None,
        coordinates: Locator | None = None,
    ) -> "Cut":
        """`times` stands in for the dataset's own when it is the first of several files."""
        whole = find_array(dataset, options)
        fixed = selected(whole, options.select)
        time_dim = cf.find_time_dim(whole.isel(fixed), options.time_dim)
        dims = cf.find_space_dims(whole.isel(fixed), time_dim)
        if (size := math.prod(whole.sizes[dim] for dim in dims)) > MOST_LOCATIONS:
            raise InputError(
                f"there are {size:,} locations, and the limit is {MOST_LOCATIONS:,}: "
                "coarsen the data or split them"
            )
        fixed = {str(d): 0 for d in whole.dims if d not in (time_dim, *dims)} | fixed
        if coordinates is not None:
            if len(dims) != 1:
                raise InputError("a file of coordinates is for a list of locations, not a grid")
            ids = Space.of(dataset.isel(fixed), whole.isel(fixed), dims).ids()
            whole = whole.assign_coords(coordinates.of(ids, size, dims[0]))
        if times is None:
            times = time_index(whole[time_dim])
        time, rows = TimeAxis.build(time_dim, times, options)
        positions = in_region(whole.isel(fixed), dims, options.region)
        where = {**fixed, **{dim: as_indexer(kept) for dim, kept in positions.items()}}
        space = Space.of(dataset.isel(where), whole.isel(where), dims)
        return cls(whole, time, space, {time_dim: rows, **positions}, fixed)

    @property
    def dims(self) -> tuple[str, ...]:
        return self.time.dim, *self.space.dims

    def variable(self) -> xr.Variable:
        """The panel's values, as lazy as the variable's own."""
        where = {dim: as_indexer(kept) for dim, kept in self.positions.items()}
        return self.array.variable.isel({**self.fixed, **where}).transpose(*self.dims)

    def panel(self, source: Source, identity: Identity, options: Options) -> Panel:
        attrs = self.array.attrs
        declared = [v for k in ("_FillValue", "missing_value") for v in np.ravel(attrs.get(k, []))]
        missing = (*options.missing_values, *map(float, declared))
        name = None if self.array.name == UNNAMED else str(self.array.name)
        return Panel(source, self.time, self.space, identity, name, plain_attrs(attrs), missing)


UNNAMED = "<unnamed>"


def find_array(dataset: xr.Dataset, options: Options) -> xr.DataArray:
    """The panel's variable, with any latitude and longitude that the dataset holds as data."""
    name = cf.find_variable(dataset, options.var, options.time_dim)
    array = dataset[name]
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"the variable {name!r} holds {array.dtype}, not real numbers: choose another with var"
        )
    if array.ndim < 2:
        raise InputError(
            f"the variable {name!r} has the dimensions {array.dims}, which is only one location "
            "or one time: a panel needs several of both, so broadcast it if it is a covariate"
        )
    beside = [v for v in dataset.data_vars.values() if set(v.dims) < set(array.dims)]
    extra = [cf.find_coordinate("lat", beside), cf.find_coordinate("lon", beside)]
    extra += [v for v in beside if v.attrs.get("cf_role") == "timeseries_id"]
    return array.assign_coords({v.name: v.variable for v in extra if v is not None})
