"""Making a `Panel` from a table.

`panel.opening` calls `open_table` for every file or DataFrame of rows and columns. A table cannot
be read by windows as an array can, so its values are copied once into a temporary array on disk,
which becomes the panel's source.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.labelled import UNNAMED, Cut, Locator
from sdpd_dask.panel.readers.scatter import KeptPart
from sdpd_dask.panel.readers.tables.cells import label
from sdpd_dask.panel.readers.tables.coordinates import coordinate_variables
from sdpd_dask.panel.readers.tables.layout import find_layout, select_remedy
from sdpd_dask.panel.readers.tables.pivot import pivot
from sdpd_dask.panel.readers.tables.sheet import Sheet
from sdpd_dask.panel.sources import ArraySource
from sdpd_dask.panel.time.labels import Stamps


def open_table(
    sheet: Sheet, identity: Identity | None, options: Options, coordinates: Locator | None
) -> Panel:
    """Read the whole table into a temporary file. If its identity is not known, hash it."""
    sheet = sheet.selecting(options.select)
    layout = find_layout(sheet, options)
    table = pivot(sheet, layout, options)
    coords: dict[str, Any] = coordinate_variables(table.coordinates)
    if table.ids is not None:
        names = pd.Index([label(name) for name in table.ids])
        if names.has_duplicates:
            remedy = select_remedy(sheet, layout) or "give each its own id, or check location_dim"
            repeated = some(names[names.duplicated()].unique())
            raise InputError(f"{sheet.name} has the location {repeated} more than once: {remedy}")
        numbered = all(isinstance(name, int | np.integer) for name in table.ids)
        coords["location"] = np.array(table.ids) if numbered else names.to_numpy(object)
    name = sheet.names[layout.values[0]] if layout.kind == "long" else options.var
    name = UNNAMED if name in (None, "", "time", *coords) else str(name)
    shape = table.values.shape[:: -1 if table.transposed else 1]
    labels = xr.Dataset(coords=coords).isel(location=table.order, missing_dims="ignore")
    dataset = labels.assign({name: (("time", "location"), np.broadcast_to(np.nan, shape))})
    chosen = options.replace(time_dim="time", select={})
    stamps = Stamps(table.times)
    cut = Cut.of(dataset, dataset[name], chosen, coordinates, stamps, lambda _: sheet.name)
    if (identity := identity or Identity(sheet.name, None)).digest is None:
        every = [table.times.to_numpy(), *(v.to_numpy() for v in dataset.coords.values())]
        identity = replace(identity, digest=cut.digest(table.values.digest(), *every))
    columns = table.order[cut.positions["location"]]
    kept = KeptPart(table.values, cut.positions["time"], columns, table.transposed)
    return cut.panel(ArraySource(kept), identity, options)
