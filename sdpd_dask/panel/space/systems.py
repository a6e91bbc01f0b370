"""Finding the longitude and latitude of locations on a projected or rotated-pole grid.

Maps, GIS exports and polygons of regions need true positions, and a drift needs true directions.
Both are derived with PROJ from the grid's CF grid mapping.
"""

from typing import Any

import numpy as np

from sdpd_dask.base.errors import require
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.locations import Points, Space


def crs_of(space: Space) -> Any:
    """The coordinate system that the grid mapping describes, if PROJ understands it."""
    pyproj = require("pyproj", "plot", "a projected grid")
    try:
        return space.grid_mapping and pyproj.CRS.from_cf(space.coords[space.grid_mapping].attrs)
    except (pyproj.exceptions.CRSError, KeyError, ValueError):
        return None


def is_rotated(space: Space) -> bool:
    """Whether the grid's only latitude is that of a rotated pole."""
    found = cf.find_coordinate("lat", space.located)
    return found is not None and found.attrs.get("standard_name") == "grid_latitude"


class Placed:
    """Where the locations lie: on the globe if that is known, else in a plane or on their grid."""

    def __init__(self, space: Space) -> None:
        own = space.points()
        if own is not None and np.isfinite(own.x + own.y).sum() < 2:
            own = None
        if own is None and len(space.dims) == 2:
            y, x = np.meshgrid(*(_axis(space, dim) for dim in space.dims), indexing="ij")
            own = Points(x.ravel(), y.ravel(), False)
        self._own, self._space, self.points, self._to_globe = own, space, own, None
        if own is None or (own.spherical and not is_rotated(space)):
            return
        self.points = own._replace(spherical=False)
        if crs := crs_of(space):
            unit = crs.axis_info[0].unit_conversion_factor
            scale = own.metres / unit if own.metres and crs.is_projected else 1
            transformer = require("pyproj", "plot", "a projected grid").Transformer.from_crs(
                crs, crs.source_crs or crs.geodetic_crs, always_xy=True
            )
            self._to_globe = lambda x, y: np.nan_to_num(
                transformer.transform(scale * x, scale * y), nan=np.nan, posinf=np.nan
            )
            lon, lat = self._to_globe(own.x, own.y)
            self.points = Points(lon, lat, True)

    def turned(self, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """A fit's drift, which runs along the grid's own axes, in the directions of `points`."""
        own, speed = self._own, np.hypot(u, v)
        if own is None or (own.spherical and self._to_globe is None):
            return np.array([u, v])
        if own.spherical:
            u = u / np.cos(np.radians(own.y))
        elif len(self._space.dims) == 2:  # It counts cells, which need not be square.
            u, v = (w * np.ptp(at) / len(np.unique(at)) for w, at in ((u, own.x), (v, own.y)))
        if self._to_globe is not None:
            hair = 1e-6 * np.ptp(own.x) / np.maximum(np.hypot(u, v), 1e-300)
            here = self._to_globe(own.x, own.y)
            u, v = self._to_globe(own.x + hair * u, own.y + hair * v) - here
            u = ((u + 180) % 360 - 180) * np.cos(np.radians(here[1]))
        return np.array([u, v]) * speed / np.maximum(np.hypot(u, v), 1e-300)


def _axis(space: Space, dim: str) -> np.ndarray:
    numbers = np.arange(space.shape[space.dims.index(dim)], dtype=float)
    labels = space.coords[dim].to_numpy() if dim in space.coords else numbers
    return labels.astype(float) if labels.dtype.kind in "iuf" else numbers
