"""The area of each location, by which `average` and `compare` weight a regional mean.

Without it, the many small cells near a pole would count as much as the large ones at the equator.
Only the ratios of the areas matter, so they come in no particular unit.
"""

import re

import numpy as np
import xarray as xr

from sdpd_dask.panel import cf
from sdpd_dask.panel.space.angles import in_radians
from sdpd_dask.panel.space.locations import Space

_AREA_NAMES = re.compile(r"(cell_?|t)?area(_?cell[ao]?)?", re.I)


def areas_of(space: Space) -> np.ndarray | None:
    """Each location's area, or None if the locations are points, as stations are.

    A location whose own area cannot be told gets the median of the others.
    """
    for find in _stated, _of_outlines, _of_corners, _of_grid:
        if (areas := find(space)) is not None and (known := np.isfinite(areas) & (areas > 0)).any():
            return np.where(known, areas, np.median(areas[known]))
    return None


def _stated(space: Space) -> np.ndarray | None:
    """From a coordinate of the data, such as CMIP's areacello."""
    for one in space.located:
        is_area = one.attrs.get("standard_name") == "cell_area"
        if one.dtype.kind in "iuf" and (is_area or _AREA_NAMES.fullmatch(str(one.name))):
            return space.flat(one).astype(float)
    return None


def _of_outlines(space: Space) -> np.ndarray | None:
    """By the shoelace formula, in which holes count as negative. (lon, sin lat) preserves area."""
    if not (rings := space.outlines()):
        return None
    on_globe = "longitude" in space.coords["outline_xy"].attrs.get("comment", "")
    areas = np.zeros(space.size)
    for location, ring in rings:
        x, y = ring.T
        y = np.sin(np.radians(y)) if on_globe else y
        areas[location] -= np.diff(x) @ (y[1:] + y[:-1] - 2 * y[0]) / 2
    return areas


def _of_corners(space: Space) -> np.ndarray | None:
    """From the corners of the cells of a mesh or a curved grid, as a fan of flat triangles."""
    corners = []
    for axis in ("lon", "lat"):
        centre = cf.find_coordinate(axis, space.located)
        if centre is None or centre.ndim < len(space.dims) or "bounds" not in centre.attrs:
            return None
        bounds = space.coords[centre.attrs["bounds"]].transpose(*space.dims, ...).to_numpy()
        corners.append(_radians(bounds, centre).reshape(space.size, -1))
    points = _on_sphere(*corners)
    spokes = points[:, 1:] - points[:, :1]
    triangles = np.cross(spokes[:, :-1], spokes[:, 1:])
    return np.linalg.norm(np.nansum(triangles, axis=1), axis=-1)


def _of_grid(space: Space) -> np.ndarray | None:
    """From the bounds or the spacing of a grid's axes, or else of its cells' positions."""
    lon, lat = (cf.find_coordinate(axis, space.located) for axis in ("lon", "lat"))
    if len(space.dims) == 1:
        is_stacked_grid = lat is not None and lat.name in space.stacked
        return (
            np.cos(_radians(lat.to_numpy(), lat)) if lat is not None and is_stacked_grid else None
        )
    if lon is not None and lat is not None and max(lon.ndim, lat.ndim) == 2:
        if min(space.shape) < 2:
            return None
        points = _on_sphere(*(_radians(space.flat(v), v).reshape(space.shape) for v in (lon, lat)))
        return np.linalg.norm(np.cross(*np.gradient(points, axis=(0, 1))), axis=-1).ravel()
    across = lon if lon is not None else cf.find_projected("x", space.located)
    along = lat if lat is not None else cf.find_projected("y", space.located)
    widths = [
        space.flat(axis.copy(data=_widths(space, axis, is_latitude=axis is lat)))
        for axis in (across, along)
        if axis is not None and axis.ndim == 1
    ]
    return np.prod(widths, axis=0) if widths else None


def _widths(space: Space, axis: xr.DataArray, is_latitude: bool) -> np.ndarray:
    """The cells' widths along one axis. Along latitude they are differences of its sine."""
    is_longitude = cf.is_periodic_angle(axis)
    is_angle = is_latitude or is_longitude
    bounds = space.coords.get(axis.attrs.get("bounds"))
    values = (axis if bounds is None else bounds.transpose(*axis.dims, ...)).to_numpy()
    values = _radians(values, axis) if is_angle else values.astype(float)
    values = np.unwrap(values) if is_longitude else values
    edges = _edges(values) if bounds is None else values
    if is_latitude:
        edges = np.sin(edges.clip(-np.pi / 2, np.pi / 2))
    return np.ptp(edges, axis=1)


def _edges(centres: np.ndarray) -> np.ndarray:
    """Each cell's two edges, half way to the next centres. A hole in the axis widens no cell."""
    order = np.argsort(centres)
    steps = np.diff(centres[order]) if len(centres) > 1 else np.array([1e-3])
    sides = np.column_stack([np.r_[steps[0], steps], np.r_[steps, steps[-1]]])[: len(centres)]
    shorter = sides.min(axis=1, keepdims=True)
    sides = np.where(sides > 1.9 * shorter, shorter, sides)
    return centres[:, None] + sides[np.argsort(order)] * [-0.5, 0.5]


def _radians(values: np.ndarray, like: xr.DataArray) -> np.ndarray:
    return values.astype(float) if in_radians(like) else np.radians(values.astype(float))


def _on_sphere(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)
