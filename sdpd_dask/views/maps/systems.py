"""The coordinate system of a projected grid."""

from typing import Any

from sdpd_dask.base.errors import require
from sdpd_dask.panel.space.locations import Space


def crs_of(space: Space) -> Any:
    """The coordinate system that the grid mapping describes, if PROJ understands it."""
    pyproj = require("pyproj", "plot", "a projected grid")
    try:
        return space.grid_mapping and pyproj.CRS.from_cf(space.coords[space.grid_mapping].attrs)
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        return None
