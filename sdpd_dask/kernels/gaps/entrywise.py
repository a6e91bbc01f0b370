"""Covariances through gaps: each entry from all the times at which its own two series are seen.

An entry is the correlation of the two series at their common times, times their standard deviations
over all their own times. So the closer two series are, the less noise their gaps add.

The influence of each block of time on an entry gives standard errors for any estimator,
whatever the pattern of the gaps, and with errors that are correlated over a few steps.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.design import BLOCKS
from sdpd_dask.kernels.gaps.pairs import Lanes, PairCovariances
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import fewest_pairs

#: With fewer blocks of time behind a covariance, they could not give it a standard error.
_FEWEST_BLOCKS = 5


class EntrywiseCovariances(NamedTuple):
    """The covariances at n locations.

    Each location has a *basis* of k series, such as itself and its neighbours, whose entries are
    estimated. A model's s series, such as y and u, are weighted sums of the basis.
    """

    maps: np.ndarray  #: (n, s, k): the weights of those sums.
    #: (n, lags, k, k): [lag, a, b] is the covariance of basis series a with b, `lag` steps earlier.
    #: Each location has a unit of its own for these.
    entries: np.ndarray
    means: np.ndarray  #: (n, lags, s, s): the same of the model's series.
    influence: np.ndarray  #: (n, lags, s, s, blocks): each time block's influence on `means`.
    pairs: np.ndarray  #: The fewest times behind any entry.
    blocks: np.ndarray  #: The number of equally full blocks that those times are worth.
    enough: np.ndarray  #: Whether those are enough to go by.

    @classmethod
    def of(
        cls, series: Series, members: np.ndarray, maps: np.ndarray, current: int
    ) -> "EntrywiseCovariances":
        """The basis is the rows `members` of the series, as (n, k).

        Only the first `current` of the model's series get covariances with the step before.
        """
        (n, s, k), steps, lags = maps.shape, series.values.shape[1], 1 + bool(current)
        blocks, terms = min(BLOCKS, steps - 1), series.seasons.terms
        rows, places = np.unique(members.astype(np.int64), return_inverse=True)
        observed = np.maximum(series.observed[rows], 1)
        # A season without any value takes no degree of freedom.
        fitted = terms * (1 - (1 - observed / steps) ** (steps / terms))
        lost = np.minimum(fitted / observed, 0.75)

        numbers, pairs = _numbered(places, len(rows), lags)
        lanes = Lanes.of(series, rows, blocks)
        found, units = PairCovariances.of(lanes, lost, pairs), lanes.units[places]
        relative = units / units.max(axis=1, keepdims=True)
        entries = found.values[numbers] * (relative[:, :, None] * relative[:, None])[:, None]
        # The rarest entry that is not a variance says how much the location has to go by.
        correlations = numbers[:, np.tri(k, k, -1, bool) | (np.arange(lags) > 0)[:, None, None]]
        rarest = correlations[np.arange(n), found.counts[correlations].argmin(axis=1)]
        counts, worth = found.counts[rarest], found.blocks[rarest]
        # Even a whole series loses a share of its variance to its baseline.
        scaled = np.ascontiguousarray(maps * units[:, None] * np.sqrt(1 - terms / steps))
        means, influence = np.zeros((n, lags, s, s)), np.zeros((n, lags, s, s, blocks))
        _combine(means, influence, numbers, scaled, current, found)

        enough = (counts >= fewest_pairs(steps)) & (worth >= _FEWEST_BLOCKS)
        enough &= (lost < 0.75)[places].all(axis=1) & np.isfinite(means.reshape(n, -1).sum(axis=1))
        return cls(maps, entries, means, influence, counts, worth, enough)

    def at(self, chosen: np.ndarray) -> "EntrywiseCovariances":
        return (
            self if chosen.all() else EntrywiseCovariances._make(values[chosen] for values in self)
        )

    @property
    def widening(self) -> np.ndarray:
        """The factor that turns the root of the summed squared influences into a standard error.

        It comes from Student's t, so that ±1.96 standard errors cover 95% with few blocks too.
        """
        return _widenings()[self.blocks]


@functools.cache
def _widenings() -> np.ndarray:
    freedom = np.arange(BLOCKS + 1) - 1.0
    with np.errstate(all="ignore"):
        return np.sqrt(1 + 1 / freedom) * special.stdtrit(freedom, 0.975) / special.ndtri(0.975)


def _numbered(members: np.ndarray, size: int, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct pairs of series (lag, a, b), and each location's entries as rows of that list.

    Neighbouring locations have many in common: half on a rook grid, and more with more neighbours.
    """
    n, k = members.shape
    numbers = np.empty((n, lags, k, k), np.uint32)
    pairs = np.empty((size + n * lags * k * k, 3), np.int32)
    table = np.zeros(1 << (2 * n * k * k).bit_length(), np.uint32)
    return numbers, pairs[: _number(numbers, pairs, table, members, size)]


@compiled
def _number(
    numbers: np.ndarray, pairs: np.ndarray, table: np.ndarray, members: np.ndarray, count: int
) -> int:
    """`table` holds pairs' numbers by a hash. One that it has forgotten is just listed again."""
    for a in range(count):
        pairs[a, 0], pairs[a, 1], pairs[a, 2] = 0, a, a
    for i in range(len(numbers)):
        for lag in range(numbers.shape[1]):
            for one in range(members.shape[1]):
                for other in range(members.shape[1] if lag else one + 1):
                    a, b = members[i, one], members[i, other]
                    a, b = (a, b) if lag else (max(a, b), min(a, b))
                    slot = np.uint64((a * 67 + (b - a) * 40503 + lag) & (len(table) - 1))
                    number = np.uint32(a) if a == b and not lag else table[slot]
                    if (pairs[number, 0], pairs[number, 1], pairs[number, 2]) != (lag, a, b):
                        pairs[count, 0], pairs[count, 1], pairs[count, 2] = lag, a, b
                        number = table[slot] = np.uint32(count)
                        count += 1
                    numbers[i, lag, one, other] = number
                    if not lag:
                        numbers[i, 0, other, one] = number
    return count


@compiled
def _combine(
    means: np.ndarray,
    influence: np.ndarray,
    numbers: np.ndarray,
    maps: np.ndarray,
    current: int,
    found: PairCovariances,
) -> None:
    """From the entries to the covariances of the model's series, and their influence.

    A variance takes each pair once, at twice the weight.
    """
    (_, s, k), values, of_pairs = maps.shape, found.values, found.influence
    for i in range(len(maps)):
        for lag in range(means.shape[1]):
            for p in range(current if lag else s):
                for q in range(s if lag else p + 1):
                    for a in range(k):
                        for b in range(0 if maps[i, p, a] == 0 else k if lag or p != q else a + 1):
                            weight, number = maps[i, p, a] * maps[i, q, b], numbers[i, lag, a, b]
                            if weight == 0:
                                continue
                            weight *= 2 if not lag and p == q and a != b else 1
                            means[i, lag, p, q] += weight * values[number]
                            for block in range(influence.shape[4]):
                                influence[i, lag, p, q, block] += weight * of_pairs[number, block]
                    if not lag and p != q:
                        means[i, 0, q, p] = means[i, 0, p, q]
                        for block in range(influence.shape[4]):
                            influence[i, 0, q, p, block] = influence[i, 0, p, q, block]
