"""Selecting the panel from a labelled array: its times, its locations, and one level or member.

Every reader first describes its input as an xarray variable. `Cut.of` then finds the dimensions of
time and space and applies the options `select`, `region`, `start`, `end` and `last`, so these work
alike for all formats. Only labels are read here, never the values.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.panel import cf
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.arranging import stamps_of, with_fixed_positions
from sdpd_dask.panel.readers.limits import refuse_locations, refuse_times
from sdpd_dask.panel.readers.selection import in_region, selected
from sdpd_dask.panel.sources import Positions, Source, as_indexer
from sdpd_dask.panel.space.locations import Space, plain_attrs
from sdpd_dask.panel.space.mesh import Mesh
from sdpd_dask.panel.space.overlaps import without_overlaps
from sdpd_dask.panel.time.axis import Origin, TimeAxis
from sdpd_dask.panel.time.labels import Stamps

UNNAMED = "<unnamed>"


class Locator(Protocol):
    """A table of coordinates or a file of shapes, which gives positions to listed locations."""

    def of(self, ids: np.ndarray | None, size: int, dim: str) -> dict[str, Any]:
        """The coordinates along `dim` of `size` locations, matched by id if they have ids."""


@dataclass(frozen=True)
class Cut:
    """The part of a stored variable that is the panel."""

    array: xr.DataArray  #: The whole variable.
    time: TimeAxis
    space: Space
    positions: dict[str, Positions]  #: What is kept along time and space.
    fixed: dict[str, int]  #: The one position kept of every other dimension.

    @classmethod
    def of(
        cls,
        dataset: xr.Dataset,
        whole: xr.DataArray,
        options: Options,
        coordinates: Locator | None = None,
        stamps: Stamps | None = None,
        origin: Origin = lambda _: "the data",
    ) -> "Cut":
        """Find the panel within the variable `whole` of a dataset.

        `stamps` replace the variable's own time labels, as when it is the first of several files.
        `origin` names the file that holds a given time, for messages.
        """
        if whole.ndim < 2:
            raise InputError(
                f"the variable {whole.name!r} has the dimensions {whole.dims}, which is only one "
                "location or one time: a panel needs several of both"
            )
        fixed = selected(whole, options.select)
        time_dim = cf.find_time_dim(whole.isel(fixed), options.time_dim)
        refuse_times(whole.sizes[time_dim], origin(0))
        whole = with_fixed_positions(whole, time_dim, origin(0))
        dims = cf.find_space_dims(whole.isel(fixed), time_dim)
        refuse_locations(size := math.prod(whole.sizes[dim] for dim in dims))
        fixed = {str(d): 0 for d in whole.dims if d not in (time_dim, *dims)} | fixed
        dataset = dataset.isel(fixed, missing_dims="ignore")
        if coordinates is not None:
            if len(dims) != 1:
                raise InputError("a file of coordinates is for a list of locations, not a grid")
            ids = Space.of(dataset, whole.isel(fixed), dims).ids()
            whole = whole.assign_coords(coordinates.of(ids, size, dims[0]))
        array = whole.isel(fixed)
        stamps = stamps or stamps_of(dataset, array, time_dim, options)
        labels = stamps.meant(options.date_format, quiet=options.consecutive)
        time, rows = TimeAxis.build(time_dim, labels, options, origin)
        dates = [v.name for v in cf.time_variables(array) if v.name in dataset.data_vars]
        array = array.drop_vars(dates)  # They say nothing about the locations.
        positions = without_overlaps(array, dims, in_region(array, dims, options.region), origin(0))
        where = {dim: as_indexer(kept) for dim, kept in positions.items()}
        space = Space.of(dataset.isel(where, missing_dims="ignore"), array.isel(where), dims)
        if len(dims) == 1 and (mesh := Mesh.of(dataset, size, array)) is not None:
            space = replace(space, mesh=replace(mesh, kept=np.asarray(positions[dims[0]])))
        return cls(whole, time, space, {time_dim: rows, **positions}, fixed)

    @property
    def dims(self) -> tuple[str, ...]:
        return self.time.dim, *self.space.dims

    def variable(self) -> xr.Variable:
        """The panel's values, as lazy as the variable's own."""
        where = {dim: as_indexer(kept) for dim, kept in self.positions.items()}
        return self.array.variable.isel({**self.fixed, **where}).transpose(*self.dims)

    def digest(self, *values: Any, by_name: bool = False) -> str:
        """A hash of the panel's labels and of `values`, which are its values or hashes of them.

        `by_name` sorts the coordinates, which a store may list in another order each time.
        """
        space, mesh = self.space, self.space.mesh
        labels: list[Any] = [self.array.name, plain_attrs(self.array.attrs), self.dims]
        labels += [self.time.labels.to_numpy(), space.grid_mapping, space.stacked]
        variables = space.coords.variables
        for name in sorted(variables, key=str) if by_name else variables:
            variable = variables[name]
            labels += [name, variable.dims, variable.attrs, variable.to_numpy()]
        labels += [] if mesh is None else [mesh.kind, mesh.table, mesh.kept]
        return digest(*values, *labels)

    def panel(self, source: Source, identity: Identity, options: Options) -> Panel:
        name = None if self.array.name == UNNAMED else str(self.array.name)
        attrs = plain_attrs(self.array.attrs)
        return Panel(source, self.time, self.space, identity, name, attrs, options.missing_values)
