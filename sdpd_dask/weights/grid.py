"""Which cells of a grid are neighbours, under rook or queen contiguity.

Adjacency is judged from the coordinates, not from the stored order, so a global grid wraps round in
longitude and a jump in a coordinate separates its two sides. `resolve` uses this module for the
weights "rook" and "queen" on gridded data.
"""

import logging
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.angles import degrees
from sdpd_dask.panel.space.locations import Points, Space
from sdpd_dask.weights.sphere import EARTH_RADIUS_KM, unit_vectors
from sdpd_dask.weights.stencil import Stencil

log = logging.getLogger(__name__)

#: Two successive rows or columns of the grid are not neighbours if the gap between them is more
#: than this multiple of the gaps nearby.
_JUMP = 1.5


def stencil_of(space: Space, kind: str) -> Stencil:
    """Cells that share an edge ("rook"), or an edge or a corner ("queen"), on a whole grid."""
    return Stencil(tuple(_axis_steps(space, k) for k in (0, 1)), kind == "queen")


def contiguity(space: Space, kind: str) -> csr_array:
    """Rook or queen contiguity as a matrix of ones, on a whole grid or a list of its cells."""
    if len(space.dims) == 2:
        return stencil_of(space, kind).matrix()
    axes, cells = _lattice(space, kind)
    matrix = Stencil(tuple(axes), kind == "queen").among(cells)
    matrix.sort_indices()
    return matrix


def _steps(order: np.ndarray, linked: np.ndarray) -> np.ndarray:
    """For each position: the one before it, itself and the one after it (-1 for none), as (3, n).

    `linked[k]` says whether order[k] touches the next in order; after the last comes the first.
    """
    steps = np.full((3, len(order)), -1, np.int32)
    steps[1] = np.arange(len(order))
    steps[2, order[linked]] = np.roll(order, -1)[linked]
    steps[0, np.roll(order, -1)[linked]] = order[linked]
    return steps


def _coordinate_steps(coordinate: xr.DataArray) -> np.ndarray:
    """The `_steps` of an axis by its coordinate's values, in any order or longitude convention."""
    periodic = cf.is_periodic_angle(coordinate)
    values = degrees(coordinate).to_numpy().astype(float)
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise InputError(
            f"the coordinate {coordinate.name!r} has missing or repeated values, so the cells' "
            "neighbours are unknown: mend it, or drop it to use the stored order"
        )
    angles = values % 360 if periodic else values
    order = np.argsort(angles)
    gaps = np.diff(angles[order], append=angles[order[0]] + 360 if periodic else np.inf)
    if periodic:  # Start after the widest gap: a region's edge, or any seam of a global grid.
        turn = -1 - int(gaps.argmax())
        order, gaps = np.roll(order, turn), np.roll(gaps, turn)
    linked = np.isfinite(gaps) & (gaps <= _JUMP * _usual(gaps))
    linked[-1] &= len(gaps) > 2
    if not linked[:-1].all():
        jumps = some(values[order[:-1][~linked[:-1]]])
        log.info("%s jumps after %s: no neighbours across the jump", coordinate.name, jumps)
    return _steps(order, linked)


def _usual(gaps: np.ndarray) -> np.ndarray:
    """The median of the finite gaps among the seven around each, along the last axis."""
    padded = np.pad(gaps, [(0, 0)] * (gaps.ndim - 1) + [(3, 3)], constant_values=np.inf)
    around = np.sort(sliding_window_view(padded, 7, axis=-1), axis=-1)
    middle = np.maximum(np.isfinite(around).sum(axis=-1, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(around, middle, axis=-1)[..., 0]


def _axis_steps(space: Space, axis: int) -> np.ndarray:
    """The `_steps` of one axis: by its own coordinate, or else by two-dimensional positions."""
    dim, length = space.dims[axis], space.shape[axis]
    own = [v for v in space.located if v.dims == (dim,) and v.dtype.kind in "iuf"]
    labels = [cf.find_coordinate("lon", own), cf.find_coordinate("lat", own)]
    labels += [v for v in own if v.name == dim]
    coordinate = next((v for v in labels if v is not None), None)
    points = space.points() if any(v.ndim == 2 for v in space.located) else None
    touches = np.arange(length) < length - 1
    if points is not None and points.spherical and length > 2:
        touches = _touches_next(points, space.shape, axis)
    if coordinate is None:
        return _steps(np.arange(length), touches)
    steps = _coordinate_steps(coordinate)
    for before, after in (0, 2), (2, 0):  # Whichever way the coordinate runs.
        if touches[-1] and steps[before, 0] < 0 and steps[after, -1] < 0:
            steps[before, 0], steps[after, -1] = length - 1, 0
            break
    return steps


def _touches_next(points: Points, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Whether each row or column of a curvilinear grid lies one step from the next.

    After the last comes the first. A region that is cut across the grid's seam has its jump in the
    middle, and closes at its ends.
    """
    stride = max(1, shape[1 - axis] // 64)
    x, y = (np.moveaxis(v.reshape(shape), axis, 1)[::stride] for v in (points.x, points.y))
    cells = unit_vectors(x, y)
    gaps = np.linalg.norm(np.roll(cells, -1, axis=1) - cells, axis=-1)
    gaps[~(gaps > 1e-9)] = np.inf  # Some models give their land no position, or all the same.
    known = np.isfinite(gaps)
    ratios = np.divide(gaps, _usual(gaps), out=np.ones(gaps.shape), where=known)
    touches = (ratios > _JUMP).sum(axis=0) <= 0.8 * known.sum(axis=0)
    closes = known[:, -1] & (ratios[:, -1] > 1 / _JUMP) & (ratios[:, -1] < _JUMP)
    touches[-1] = closes.sum() > known[:, -1].sum() / 2 and (
        len(touches) > 3 or not touches[:2].all()
    )
    return touches


def _lattice(space: Space, kind: str) -> tuple[list[np.ndarray], np.ndarray]:
    """The grid that a list of cells lies on: its axes' `_steps`, and each cell's number in it."""
    located = space.located
    pair: list[xr.DataArray | None] = [space.coords[name] for name in space.stacked]
    pair = pair or [
        v if v is not None else cf.find_projected(axis, located)
        for v, axis in zip(
            (cf.find_coordinate("lat", located), cf.find_coordinate("lon", located)),
            "yx",
            strict=True,
        )
    ]
    known = [v for v in pair if v is not None and v.dtype.kind in "iuf" and v.notnull().all()]
    if len(known) == len(pair) == 2:
        values, cells = zip(*(np.unique(v.values, return_inverse=True) for v in known), strict=True)
        shape = (len(values[0]), len(values[1]))
        on_grid = space.stacked or (max(shape) < space.size and np.prod(shape) <= 5 * space.size)
        numbers = cells[0] * shape[1] + cells[1]
        if on_grid and len(np.unique(numbers)) == space.size:
            axes = [
                _coordinate_steps(xr.DataArray(v, name=c.name, attrs=c.attrs))
                for v, c in zip(values, known, strict=True)
            ]
            return axes, numbers
    raise InputError(
        f"{kind} weights need a grid, but the data are a list of {space.size:,} locations: "
        "give their polygons or their mesh as weights, use 'knn:8' or 'distance:250km' with "
        "coordinates, or supply a matrix"
    )


def cell_positions(space: Space, axis: int) -> tuple[np.ndarray, int]:
    """Each row's or column's rank along the coordinate, and their number if they wrap, else 0."""
    before, _, after = _axis_steps(space, axis)
    starts, positions, count = np.flatnonzero(before < 0), np.full(len(after), -1), 0
    for place in starts if len(starts) else [0]:
        while place >= 0 and positions[place] < 0:
            positions[place], place, count = count, after[place], count + 1
    return positions, 0 if len(starts) else count


def cell_lengths(space: Space) -> tuple[float, np.ndarray] | None:
    """In metres: the usual distance between rows, and between the cells of each row.

    They are measured down the middle of the grid. None if the coordinates have no known length.
    """
    order = np.argsort(cell_positions(space, 1)[0])
    if min(space.shape) < 2:
        return None
    columns = order[len(order) // 2 - 1 : len(order) // 2 + 1]
    coords = space.coords.isel({space.dims[1]: columns}, missing_dims="ignore")
    points = replace(space, shape=(space.shape[0], 2), coords=coords).points()
    if points is None or not (points.spherical or points.metres):
        return None
    if points.spherical:
        places = unit_vectors(points.x, points.y) * 1e3 * EARTH_RADIUS_KM
    else:
        places = np.column_stack([points.x, points.y]) * points.metres
    left, right = places.reshape(space.shape[0], 2, -1).swapaxes(0, 1)
    across = np.linalg.norm(right - left, axis=1)
    down = np.linalg.norm(np.diff(left[np.argsort(cell_positions(space, 0)[0])], axis=0), axis=1)
    if not (np.any(across > 0) and np.any(down > 0)):
        return None
    return float(np.median(down[down > 0])), np.where(across > 0, across, across[across > 0].min())


def cell_places(space: Space, axis: int) -> tuple[np.ndarray, int]:
    """As `cell_positions`, but the two sides of a jump in the coordinate lie far apart."""
    positions, period = cell_positions(space, axis)
    starts = np.sort(positions[_axis_steps(space, axis)[0] < 0])
    return positions + (1 << 20) * np.searchsorted(starts[1:], positions, side="right"), period
