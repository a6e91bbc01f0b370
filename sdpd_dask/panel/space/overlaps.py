"""Leaving out the rows and columns that a curvilinear ocean grid holds twice.

Models such as NEMO repeat a few columns at the grid's east-west seam, and a row at its northern
fold. A repeated cell would count twice in a fit, and could be its own neighbour. `readers.labelled`
drops the copies, which are recognised by their latitudes and longitudes.
"""

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import warn
from sdpd_dask.panel import cf
from sdpd_dask.panel.sources import Positions
from sdpd_dask.panel.space.angles import degrees

_WIDEST = 8
_SAME = 1e-3  # In degrees.


def without_overlaps(
    array: xr.DataArray, dims: tuple[str, ...], kept: dict[str, Positions], where: object
) -> dict[str, Positions]:
    """The `kept` positions, less those of a curvilinear grid that repeat others."""
    planes = [v for v in array.coords.values() if v.ndim == 2 and set(v.dims) == set(dims)]
    lat, lon = (cf.find_coordinate(axis, planes) for axis in cf.AXES)
    if lat is None or lon is None:
        return kept
    kept = dict(kept)
    for dim in dims:
        y, x = (degrees(v).transpose(dim, ...).to_numpy() for v in (lat, lon))
        copies = np.intersect1d(_overlap(x, y) or _fold(x, y), kept[dim])
        if len(copies):
            warn(
                f"the cells of {where} at {dim} = {copies.tolist()} (counted from 0) lie where "
                "others do, as a halo or a repeated meridian, and are left out"
            )
            kept[dim] = np.setdiff1d(kept[dim], copies)
    return kept


def _overlap(x: np.ndarray, y: np.ndarray) -> list[int]:
    """The rows to drop if the last repeat the first: the outer ones, which models mask."""
    count = len(x)
    for width in range(min(_WIDEST, count // 3), 0, -1):
        apart = np.abs((x[:width] - x[-width:] + 180) % 360 - 180) + np.abs(y[:width] - y[-width:])
        is_moving = (x[0] != x[1]) | (y[0] != y[1])  # Some models give all land one position.
        if np.mean(apart < _SAME) > 0.9 and is_moving.any():
            return [*range(width // 2), *range(count - width + width // 2, count)]
    return []


def _fold(x: np.ndarray, y: np.ndarray) -> list[int]:
    """The last row of a tripolar grid, if it mirrors one of the two before it."""

    def places(rows: slice) -> np.ndarray:
        return np.unique(np.round(x[rows] % 360, 3) + 1j * np.round(y[rows], 3))

    last = places(slice(-1, None))
    is_mirror = len(x) > 3 and len(last) > x.shape[1] / 2
    return [len(x) - 1] if is_mirror and np.isin(last, places(slice(-3, -1))).mean() > 0.9 else []
