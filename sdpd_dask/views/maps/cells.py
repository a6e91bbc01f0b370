"""Finding which cell of a grid or a mesh each pixel of a map shows, with −1 for none.

`canvases.Cells` draws a field as an image by this lookup. It costs about the same for a million
cells as for a thousand, and needs no care at the poles, at the date line or at a tripolar grid's
fold. Nothing is averaged, so every colour on a map is a value that was estimated.
"""

import numpy as np
from scipy.spatial import KDTree

from sdpd_dask.views.maps.frames import Globe, Plane


def of_grid(frame: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each pixel's cell. `x` and `y` hold the cells' centres, in the grid's shape."""
    numbers = np.arange(x.size).reshape(x.shape)
    for across, down, cells in (x, y, numbers), (x.T, y.T, numbers.T):
        if min(x.shape) > 1 and (across == across[0]).all() and (down[:, 0] == down.T).all():
            columns = _along(across[0], frame.pixels[0], isinstance(frame, Globe))
            rows = _along(down[:, 0], frame.pixels[1], False)
            return np.where((rows < 0) | (columns < 0), -1, cells[rows, columns])
    return (
        _of_curved_grid(frame, x, y) if min(x.shape) > 1 else of_mesh(frame, x.ravel(), y.ravel())
    )


def _along(centres: np.ndarray, wanted: np.ndarray, is_longitude: bool) -> np.ndarray:
    """The nearest centre on one axis, unless the pixel lies past an end or in a gap."""
    centres = np.unwrap(centres, period=360) if is_longitude else centres
    order = np.argsort(centres)
    centres, steps = centres[order], np.diff(centres[order])
    reach = np.minimum(np.r_[steps[0], steps], np.r_[steps, steps[-1]])
    if is_longitude:
        west = centres[0] - steps[0] / 2
        wanted = (wanted - west) % 360 + west
    nearest = np.searchsorted(centres[:-1] + steps / 2, wanted)
    inside = (wanted >= centres[0] - 0.51 * steps[0]) & (wanted <= centres[-1] + 0.51 * steps[-1])
    inside &= np.abs(wanted - centres[nearest]) <= reach[nearest]
    return np.where(inside, order[nearest], -1)


def _nearest(frame: Plane, centres: np.ndarray, farthest: float) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's nearest centre if one is within reach, and the vector from it to the pixel."""
    known = np.flatnonzero(np.isfinite(centres).all(axis=1))
    pixels = frame.in_space(*frame.pixels)
    on_map = np.isfinite(pixels).all(axis=2)
    tree = KDTree(centres[known], balanced_tree=False)
    found = np.full(on_map.shape, -1)
    found[on_map] = np.r_[known, -1][tree.query(pixels[on_map], distance_upper_bound=farthest)[1]]
    return found, pixels - centres[found]


def _of_curved_grid(frame: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    centres = frame.in_space(x, y)
    sides = [np.gradient(centres, axis=axis).reshape(x.size, -1) for axis in (0, 1)]
    diagonals = np.sqrt(sum(np.vecdot(side, side) for side in sides))
    found, offsets = _nearest(frame, centres.reshape(x.size, -1), np.nanpercentile(diagonals, 99))
    inside = found >= 0
    for side, place, size in zip(sides, np.divmod(found, x.shape[1]), x.shape, strict=True):
        step = side[found]
        cells_away = np.vecdot(offsets, step) / np.maximum(np.vecdot(step, step), 1e-300)
        inside &= ~((place + cells_away < -0.6) | (place + cells_away > size - 0.4))
    return np.where(inside, found, -1)


def of_mesh(frame: Plane, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each pixel's nearest cell, if within 3/4 of that cell's distance to its fourth neighbour."""
    centres = frame.in_space(x, y)
    known = centres[np.isfinite(centres).all(axis=1)]
    tree, fourth = KDTree(known, balanced_tree=False), [min(5, len(known))]
    widest = tree.query(known[:: max(1, len(known) // 5000)], fourth)[0].max()
    found, offsets = _nearest(frame, centres, widest)
    used, where = np.unique(found[found >= 0], return_inverse=True)
    reach = np.zeros(found.shape)
    reach[found >= 0] = 0.75 * tree.query(centres[used], fourth)[0][where, 0]
    return np.where(np.vecdot(offsets, offsets) <= reach**2, found, -1)
