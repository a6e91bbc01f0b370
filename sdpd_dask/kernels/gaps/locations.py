"""Finding the locations of a tile that have gaps around them.

A location is *ragged* if it and its neighbours are not all seen at the same times. Only then can
anything do better than the times at which the whole neighbourhood is seen.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.series import BATCH_VALUES, Series, anomalies_of, batches

#: The work grows as the square of the number of neighbours. A location with more than this uses
#: only the times at which all of them are seen.
MOST_NEIGHBOURS = 60
#: Gaps that add up to less than this share of one series leave nearly all neighbourhoods whole.
FEW_GAPS = 0.05


class GappyGroup(NamedTuple):
    """Some locations of a tile with k neighbours each."""

    rows: np.ndarray
    links: np.ndarray  #: (n, k): the numbers of their links in W.
    members: np.ndarray  #: (n, 1 + k): the rows of each location and of its neighbours.


class Neighbourhoods(NamedTuple):
    """Some locations with k neighbours each, and the series that a model makes of those."""

    members: np.ndarray  #: (n, 1 + k): the rows of each location and of its neighbours.
    maps: np.ndarray  #: (n, s, 1 + k): the weights that make y, u and any further series.


class Gaps:
    """A tile's ragged locations, and those among them whose gaps are many."""

    def __init__(
        self, weights: csr_array, series: Series, ragged: np.ndarray, many: np.ndarray
    ) -> None:
        self.weights, self.series, self.ragged = weights, series, ragged
        #: Where the covariances are to be estimated entry by entry.
        self.entrywise = ragged & many & (np.diff(weights.indptr) <= MOST_NEIGHBOURS)

    @classmethod
    def of(cls, weights: csr_array, series: Series) -> "Gaps | None":
        """From some rows of W, and the series of its columns. None if no location is ragged."""
        size, steps = weights.shape[0], series.values.shape[1]
        missing = np.where(series.status == 0, steps - series.observed, 0)
        if not missing.any():
            return None
        rows = np.repeat(np.arange(size), np.diff(weights.indptr))
        columns, own = weights.indices, missing[:size]
        ragged = np.bincount(rows, missing[rows] != missing[columns], size) > 0
        if len(links := np.flatnonzero((~ragged & (own > 0))[rows])):
            # These have as many gaps as their neighbours, but perhaps at other times.
            patterns = _patterns(series.values, np.union1d(rows[links], columns[links]))
            ragged[rows[links[patterns[rows[links]] != patterns[columns[links]]]]] = True
        ragged &= series.status[:size] == 0
        many = own + np.bincount(rows, missing[columns], size) > FEW_GAPS * steps
        return cls(weights, series, ragged, many) if ragged.any() else None

    def groups(self, values: int = 12 * BATCH_VALUES) -> Iterator[GappyGroup]:
        """The locations to be estimated entry by entry, a few with equally many links at a time."""
        starts, steps = self.weights.indptr, self.series.values.shape[1]
        counts = np.diff(starts) * self.entrywise
        for count in np.unique(counts[counts > 0]):
            alike = np.flatnonzero(counts == count)
            # Each takes memory for its series, and for every pair of them.
            size = max(1, values // (int(count + 1) * max(steps, 50 * int(count + 1))))
            for some in np.array_split(alike, -(-len(alike) // size)):
                links = starts[some, None] + np.arange(count)
                yield GappyGroup(some, links, np.column_stack([some, self.weights.indices[links]]))

    def y_and_u(self, group: GappyGroup) -> Neighbourhoods:
        """The group's neighbourhoods, from which a model wants y and u = W y."""
        maps = np.zeros((len(group.rows), 2, group.members.shape[1]))
        maps[:, 0, 0], maps[:, 1, 1:] = 1, self.weights.data[group.links]
        return Neighbourhoods(group.members, maps)

    def anomalies(self, series: np.ndarray) -> np.ndarray:
        return anomalies_of(series, self.series.seasons)

    def recentre(self, rows: np.ndarray, y: np.ndarray, u: np.ndarray) -> None:
        """Where u is nearly b y, change it in place so that u − b y has a baseline of its own.

        Each series' baseline comes from its own times. Their errors do not cancel as smooth series
        do, and would drown what is left.
        """
        ragged = np.flatnonzero(self.ragged[rows])
        is_gap = np.isnan(y[ragged] + u[ragged])
        own, lag = np.where(is_gap, 0, y[ragged]), np.where(is_gap, 0, u[ragged])
        yy, yu = np.vecdot(own, own), np.vecdot(own, lag)
        with np.errstate(all="ignore"):
            is_smooth = yu / yy * yu > 0.8 * np.vecdot(lag, lag)
        if len(smooth := ragged[is_smooth]):
            shared = (yu[is_smooth] / yy[is_smooth])[:, None] * y[smooth]
            u[smooth] = shared + self.anomalies(u[smooth] - shared)


def _patterns(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """At some rows, a hash of the times that they lack."""
    patterns, words = np.zeros(len(values), np.uint64), -(-values.shape[1] // 32)
    factors = np.random.default_rng(0).integers(1 << 64, size=words, dtype=np.uint64)
    for batch in batches(len(rows), values.shape[1]):
        bits = np.zeros((batch.stop - batch.start, 4 * words), np.uint8)
        bits[:, : -(-values.shape[1] // 8)] = np.packbits(np.isnan(values[rows[batch]]), axis=1)
        patterns[rows[batch]] = bits.view(np.uint32) @ factors
    return patterns
