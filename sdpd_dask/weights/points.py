"""Weights among points: the k nearest neighbours, or all neighbours within a distance.

`resolve` calls `neighbours` for rules such as "knn:8" and "distance:250km:gaussian". A k-d tree
finds the pairs, on the sphere for latitudes and longitudes and otherwise on a plane. Each link has
the weight 1, unless the rule names a kernel that falls with distance.
"""

import re
from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from sdpd_dask.base.errors import InputError, some, suggest, warn
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.angles import could_be_radians
from sdpd_dask.panel.space.locations import Points, Space
from sdpd_dask.weights import sphere
from sdpd_dask.weights.matrix import from_links, refuse_too_many

#: A link's weight from its length d, and from z, which is d divided by the bandwidth: the rule's
#: distance, or the distance to the k-th neighbour.
KERNELS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "inverse": lambda d, z: 1 / d,
    "inverse-square": lambda d, z: 1 / d**2,
    "triangular": lambda d, z: 1 - z,
    "quadratic": lambda d, z: 3 / 4 * (1 - z**2),
    "quartic": lambda d, z: 15 / 16 * (1 - z**2) ** 2,
    "gaussian": lambda d, z: np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi),
}
#: The most locations that may tie for a neighbour, as those with equal coordinates do.
MOST_TIES = 20_000
_METRES = {"km": 1e3, "m": 1.0, "mi": 1609.344}
_DISTANCES_AT_ONCE = 1 << 21


def neighbours(
    space: Space, kind: str, size: str, kernel: str | None = None, usable: np.ndarray | None = None
) -> csr_array:
    """W for "knn" or "distance". A location without coordinates, or not `usable`, has no links."""
    if kernel is not None and kernel not in KERNELS:
        raise InputError(f"unknown kernel {kernel!r}: {suggest(kernel, KERNELS)}")
    if (points := space.points()) is None:
        raise InputError(
            f"{kind} weights need coordinates, and the locations have none: give the data lat and "
            "lon, or name a table of them with coordinates"
        )
    located = np.flatnonzero(np.isfinite(points.x + points.y))
    if usable is not None:
        if len(located := located[usable[located]]) < 2:
            return csr_array((space.size, space.size))
        size = str(min(int(size), len(located) - 1))
    elif lost := space.size - len(located):
        ids = np.arange(space.size) if (own := space.ids()) is None else own
        warn(f"{lost:,} location(s) have no coordinates, so no neighbours: "
             f"{some(np.delete(ids, located))}")  # fmt: skip
    x, y = points.x[located], points.y[located]
    if points.spherical and np.abs(y).max(initial=0) > 90.001:
        raise InputError(
            f"the latitudes run from {y.min():g} to {y.max():g}, which is past a pole: check "
            "that they are not the longitudes, and name plane coordinates x and y"
        )
    tree = cKDTree(sphere.unit_vectors(x, y) if points.spherical else np.c_[x, y])
    if kind == "knn":
        rows, columns = _nearest(tree, size)
    else:
        band = _band(size, points)
        rows, columns = _within(tree, sphere.chord(band) if points.spherical else band, size)
        lat = cf.find_coordinate("lat", space.located)
        if lat is not None and len(x) and not lat.attrs.get("units") and could_be_radians(x, y):
            warn(f"{lat.name!r} has no units, and is taken as degrees: if it is radians, say so")
    values = np.ones(len(rows))
    if kernel is not None and len(rows):
        distances = np.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in tree.data.T))
        distances = sphere.kilometres(distances) if points.spherical else distances
        distances[distances < 1e-9 * points.spherical] = 0
        if kernel.startswith("inverse") and not distances.all():
            raise InputError(
                f"{kernel} weights are infinite where two locations have the same coordinates "
                f"(numbers {some(located[rows[distances == 0]], 4)}): use the gaussian kernel"
            )
        # Slightly more than the k-th distance, so that the k-th weight is not zero.
        if kind == "knn":
            band = np.repeat(distances.reshape(tree.n, -1).max(axis=1), int(size)) * 1.0000001
        shares = np.divide(distances, band, out=np.zeros(len(rows)), where=distances > 0)
        values = KERNELS[kernel](distances, np.minimum(shares, 1))
    matrix = from_links(located[rows], located[columns], values, space.size)
    matrix.eliminate_zeros()
    return matrix


def _nearest(tree: cKDTree, size: str) -> tuple[np.ndarray, np.ndarray]:
    """The (row, column) pairs of the k nearest neighbours. Ties go to the earlier location.

    A point whose k-th neighbour ties with the farthest one found is searched again, with twice as
    many candidates, until every tied candidate is known.
    """
    if not re.fullmatch("[0-9]{1,12}", size) or not 0 < (k := int(size)) < tree.n:
        raise InputError(
            f"knn:{size} needs a number of neighbours from 1 to {tree.n - 1:,}, one fewer than "
            "the locations with coordinates"
        )
    refuse_too_many(tree.n * k, f"knn:{k}")
    found, unsettled, reach = np.empty((tree.n, k), np.int32), tree.indices, k + 2
    grain = 1e-11 * max(np.abs(tree.maxes).max(), np.abs(tree.mins).max(), 1e-300)
    while len(unsettled):
        if reach > 2 * (k + MOST_TIES) or (reach > 64 * k and reach * len(unsettled) > 1e9):
            raise InputError(
                f"{len(unsettled):,} locations share coordinates with very many others: "
                "leave unknown coordinates empty, and do not write 0 for them"
            )
        reach, again = min(reach, tree.n), []
        for rows in np.array_split(unsettled, -(-len(unsettled) * reach // _DISTANCES_AT_ONCE)):
            distances, columns = tree.query(tree.data[rows], reach, workers=-1)
            rank = np.cumsum(np.diff(distances, prepend=0, axis=1) > grain, axis=1)
            is_open = (rank[:, k] == rank[:, -1]) & (reach < tree.n)
            key = np.where(columns == rows[:, None], reach + 1, rank) * tree.n + columns
            found[rows] = np.sort(key, axis=1)[:, :k] % tree.n
            again.append(rows[is_open])
        unsettled, reach = np.concatenate(again), 2 * reach
    return np.repeat(np.arange(tree.n), k), found.ravel()


def _band(size: str, points: Points) -> float:
    """The distance in a text such as "250km": in km on the sphere, else in the plane's unit."""
    match = re.fullmatch(r"(\d+\.?\d*(?:e\d)?|\.\d+) ?(km|m|mi)?", size)
    if match is None or not float(match[1]) or (points.spherical and not match[2]):
        raise InputError(f"cannot read the distance {size!r}: write it like distance:250km")
    if not match[2]:
        return float(match[1])
    if (unit := 1e3 if points.spherical else points.metres) is None:
        raise InputError(
            f"the unit of x and y is unknown: give the distance in it, as in distance:{match[1]}"
        )
    return float(match[1]) * _METRES[match[2]] / unit


def _within(tree: cKDTree, radius: float, size: str) -> tuple[np.ndarray, np.ndarray]:
    """The (row, column) pairs of all points within `radius` of each other, in both directions."""
    radius *= 1 + 1e-9  # A distance of just the band counts, however it was rounded.
    # Count in ever larger samples, so that a band that is far too wide is refused at once.
    for stride in (tree.n // 100, tree.n // 5000, 16):
        sample = tree.data[tree.indices[:: max(1, stride)]]
        counts = tree.query_ball_point(sample, radius, return_length=True, workers=-1)
        refuse_too_many(int((counts - 1).mean() * tree.n) if tree.n else 0, f"distance:{size}")
    pairs = tree.query_pairs(radius, output_type="ndarray").astype(np.int32)
    return np.r_[pairs[:, 0], pairs[:, 1]], np.r_[pairs[:, 1], pairs[:, 0]]
