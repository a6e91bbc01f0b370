"""A table as a panel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.labelled import UNNAMED, Cut
from sdpd_dask.panel.readers.tables.cells import label
from sdpd_dask.panel.readers.tables.coordinates import Coordinates, coordinate_variables
from sdpd_dask.panel.readers.tables.layout import find_layout
from sdpd_dask.panel.readers.tables.pivot import Pivoted, pivot
from sdpd_dask.panel.readers.tables.sheet import Sheet
from sdpd_dask.panel.sources import ArraySource, Window, as_indexer


@dataclass(frozen=True)
class _Kept:
    """The times and locations that the options keep, sliced like an array."""

    table: Pivoted
    rows: np.ndarray
    columns: np.ndarray
    dtype = np.dtype(float)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def __getitem__(self, window: Window) -> np.ndarray:
        key: Any = as_indexer(self.rows[window[0]]), as_indexer(self.columns[window[1]])
        key = key[::-1] if self.table.transposed else key
        if not any(isinstance(part, slice) for part in key):
            key = np.ix_(*key)
        return self.table.values[key].T if self.table.transposed else self.table.values[key]


def open_table(
    sheet: Sheet,
    identity: Identity | None,
    options: Options,
    coordinates: Coordinates | None,
    folder: str | None,
) -> Panel:
    """Read the whole table into a temporary file in `folder`. With no identity, hash it."""
    layout = find_layout(sheet, options)
    table = pivot(sheet, layout, options, folder)
    coords: dict[str, Any] = {"time": table.times} | coordinate_variables(table.coordinates)
    if table.ids is not None:
        names = pd.Index([label(name) for name in table.ids])
        if names.has_duplicates:
            raise InputError(
                f"{sheet.name} has the location {some(names[names.duplicated()])} more than once: "
                "give each its own id, or check location_dim"
            )
        numbered = all(isinstance(name, int | np.integer) for name in table.ids)
        coords["location"] = np.array(table.ids) if numbered else names.to_numpy(object)
    name = sheet.names[layout.values[0]] if layout.kind == "long" else options.var
    name = UNNAMED if name in (None, "", *coords) else str(name)
    shape = table.values.shape[:: -1 if table.transposed else 1]
    dataset = xr.Dataset({name: (("time", "location"), np.broadcast_to(np.nan, shape))}, coords)
    chosen = options.replace(var=name, time_dim="time")
    cut = Cut.of(dataset, chosen, coordinates=coordinates)
    if identity is None:
        labels = [v.to_numpy() for v in dataset.coords.values()]
        identity = Identity(sheet.name, digest(table.values.digest(), *labels))
    kept = _Kept(table, cut.positions["time"], cut.positions["location"])
    return cut.panel(ArraySource(kept), identity, options)
