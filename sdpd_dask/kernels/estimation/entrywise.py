"""Covariances through gaps: each entry from all the times at which its own two series are seen.

An entry is the correlation of the two series at their common times, times their standard deviations
over all their own times. So the closer two series are, the less noise their gaps add.

How far each run of time pulls an entry from its value gives standard errors for any estimator,
whatever the pattern of the gaps, and with errors that are correlated over a few steps.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.estimation.regression import RUNS
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import fewest_pairs

#: Series are padded with gaps to a multiple of this, so that vector loops leave no remainder.
_BLOCK = 64
#: With fewer runs of time behind a covariance, they could not give it a standard error.
_FEWEST_RUNS = 5


class Covariances(NamedTuple):
    """At n locations. Each has a *basis* of k series, and a model's s series are sums of those."""

    maps: np.ndarray  #: (n, s, k): the weights of those sums.
    #: (n, lags, k, k): [lag, a, b] is the covariance of basis series a with b, `lag` steps earlier.
    #: Each location has a unit of its own for these.
    entries: np.ndarray
    means: np.ndarray  #: (n, lags, s, s): the same of the model's series.
    pulls: np.ndarray  #: (n, lags, s, s, runs): what each run adds to the error of `means`.
    pairs: np.ndarray  #: The fewest times behind any entry.
    runs: np.ndarray  #: The runs behind that entry, counted as if they were equally full.
    enough: np.ndarray  #: Whether those are enough to go by.

    @classmethod
    def of(
        cls, series: Series, members: np.ndarray, maps: np.ndarray, current: int
    ) -> "Covariances":
        """The basis is the rows `members` of the series, as (n, k).

        Only the first `current` of the model's series get covariances with the step before.
        """
        (n, s, k), steps, lags = maps.shape, series.values.shape[1], 1 + bool(current)
        runs, terms = min(RUNS, steps - 1), series.seasons.terms
        observed = np.maximum(series.observed[members], 1)
        # A season without any value takes no degree of freedom.
        fitted = terms * (1 - (1 - observed / steps) ** (steps / terms))
        lost = np.minimum(fitted / observed, 0.75)
        unit = series.spread[members].max(axis=1)  # Keeps the squares in float32's range.
        unit[unit == 0] = 1

        entries, means = np.zeros((n, lags, k, k)), np.zeros((n, lags, s, s))
        pulls, counts = np.zeros((n, lags, s, s, runs)), np.empty((2, n), np.int64)
        width = -(-steps // _BLOCK) * _BLOCK
        _covariances(
            (entries, means, pulls, counts),
            (series.values, series.level, series.slope, series.seasons.of_step),
            (members.astype(np.int64), np.ascontiguousarray(maps), lost, unit),
            1 - terms / steps,
            current,
            (np.arange(runs + 1) * steps // runs).astype(np.uint64),
            np.full((k + 1, width + _BLOCK), np.nan, series.values.dtype),
            np.zeros((lags, k, k, 4)),
        )
        enough = (counts[0] >= fewest_pairs(steps)) & (counts[1] >= _FEWEST_RUNS)
        enough &= (lost < 0.75).all(axis=1) & np.isfinite(means.reshape(n, -1).sum(axis=1))
        return cls(maps, entries, means, pulls, counts[0], counts[1], enough)

    def at(self, chosen: np.ndarray) -> "Covariances":
        return self if chosen.all() else Covariances._make(values[chosen] for values in self)

    @property
    def widening(self) -> np.ndarray:
        """What makes the root of the squared pulls a standard error, ±1.96 of which cover 95%."""
        return _widenings()[self.runs]


@functools.cache
def _widenings() -> np.ndarray:
    freedom = np.arange(RUNS + 1) - 1.0
    with np.errstate(all="ignore"):
        return np.sqrt(1 + 1 / freedom) * special.stdtrit(freedom, 0.975) / special.ndtri(0.975)


@compiled
def _covariances(
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    series: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    bases: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    kept: float,
    current: int,
    edges: np.ndarray,
    work: np.ndarray,
    factors: np.ndarray,
) -> None:
    """`work` holds a location's basis, and in its last row each time's pull on one covariance.

    `kept` is the share of its variance that a whole series keeps when its baseline is removed.
    """
    (entries, means, pulls, counts), (members, maps, lost, units) = out, bases
    (values, level, slope, season), steps = series, len(series[3])
    for i in range(len(maps)):
        for a in range(members.shape[1]):
            row, scale = members[i, a], 1 / units[i]
            mean, trend = level[row, 0], slope[row]
            if level.shape[1] == 1 and trend == 0:
                for t in range(steps):
                    work[a, t] = (values[row, t] - mean) * scale
            else:
                for t in range(steps):
                    baseline = level[row, np.uint64(season[t])] + trend * (t - (steps - 1) / 2)
                    work[a, t] = (values[row, t] - baseline) * scale
        counts[0, i], counts[1, i] = _entries(entries[i], factors, work, lost[i], edges)
        size = kept * units[i] ** 2
        _mapped(means[i], pulls[i], entries[i], factors, work, maps[i], current, edges, size)


@compiled
def _entries(
    entries: np.ndarray, factors: np.ndarray, work: np.ndarray, lost: np.ndarray, edges: np.ndarray
) -> tuple[float, float]:
    """One location's entries. Returns `pairs` and `runs`.

    `lost` is the share of each series' variance that its baseline takes. `factors` gets the terms
    of `_pull` for each correlation, and at lag zero on the diagonal those for each variance.
    """
    fewest, rarest, now = np.inf, (0, 0, 0), 0 * len(lost)  # No literal: see `_mapped`.
    for a in range(len(lost)):
        count, squares, _, _ = _sums(work, now, a, a)
        entries[0, a, a] = squares / count / (1 - lost[a])
        factors[0, a, a, 0], factors[0, a, a, 1] = 1 / squares, 1 / count
    for lag in range(len(entries)):
        for a in range(len(lost)):
            for b in range(len(lost) if lag else a):
                count, ab, aa, bb = _sums(work, lag, a, b)
                if count < fewest:
                    fewest, rarest = count, (lag, a, b)
                # Baselines that were fitted at different times weaken a correlation.
                shared = count * (lost[a] * factors[0, b, b, 1] + lost[b] * factors[0, a, a, 1]) / 2
                both = (1 - lost[a]) * (1 - lost[b])
                gain = np.sqrt(entries[0, a, a] * entries[0, b, b] * both / (aa * bb))
                gain /= max(1 - lost[a] - lost[b] + shared, both)
                if not aa * bb > 0:
                    gain, aa, bb = 0.0, 1.0, 1.0
                entries[lag, a, b], factors[lag, a, b, 0] = gain * ab, gain
                factors[lag, a, b, 1] = gain * ab / (2 * aa)
                factors[lag, a, b, 2] = gain * ab / (2 * bb)
                if not lag:
                    entries[0, b, a] = gain * ab

    (lag, a, b), spread = rarest, 0.0
    for run in range(len(edges) - 1):
        filled = 0
        for t in range(edges[run], edges[run + 1]):
            filled += not np.isnan(work[a, t + np.uint64(lag)] * work[b, t])
        spread += filled * filled
    return fewest, fewest * fewest / max(spread, 1.0) + 0.5


@compiled
def _mapped(
    means: np.ndarray,
    pulls: np.ndarray,
    entries: np.ndarray,
    factors: np.ndarray,
    work: np.ndarray,
    maps: np.ndarray,
    current: int,
    edges: np.ndarray,
    size: float,
) -> None:
    """From one location's entries to the covariances of the model's series, and their pulls.

    Those are multiplied by `size`, and the entries stay in the units of `work`.
    """
    s, k = maps.shape
    now = 0 * k  # For a literal zero, Numba would compile the functions below once more.
    shares = factors[0, 0, :, 3]  # How much of a covariance scales with each series' variance.
    for lag in range(len(entries)):
        for p in range(current if lag else s):
            for q in range(s if lag else p + 1):
                for t in range(work.shape[1] - _BLOCK):
                    work[k, t] = 0.0
                for a in range(k):
                    for b in range(k if lag else a + 1):
                        weight = maps[p, a] * maps[q, b]
                        if a != b and not lag:
                            weight += maps[p, b] * maps[q, a]
                        if weight == 0:
                            continue
                        part = weight * entries[lag, a, b]
                        means[lag, p, q] += part * size
                        shares[a] += part / 2
                        shares[b] += part / 2
                        if lag or a != b:
                            ab, aa = factors[lag, a, b, 0], factors[lag, a, b, 1]
                            bb = factors[lag, a, b, 2]
                            _pull(work, lag, a, b, weight * ab, weight * aa, weight * bb, 0.0)
                for a in range(k):
                    share, shares[a] = shares[a], 0.0
                    if share != 0:
                        aa, constant = share * factors[0, a, a, 0], share * factors[0, a, a, 1]
                        _pull(work, now, a, a, aa, 0.0, 0.0, constant)
                for run in range(len(edges) - 1):
                    pull = 0.0
                    for t in range(edges[run], edges[run + 1]):
                        pull += work[k, t]
                    pulls[lag, p, q, run] = pull * size
                    if not lag:
                        pulls[0, q, p, run] = pull * size
                if not lag:
                    means[0, q, p] = means[0, p, q]


@compiled
def _sums(work: np.ndarray, lag: int, a: int, b: int) -> tuple[float, float, float, float]:
    """Over the times t at which b is seen, and a at t + lag: their number, Σab, Σa² and Σb²."""
    zero, one, shift = work.dtype.type(0), work.dtype.type(1), np.uint64(lag)
    count = ab = aa = bb = zero
    for t in range(np.uint64(work.shape[1] - _BLOCK)):
        x, y = work[a, t + shift], work[b, t]
        is_gap = np.isnan(x) | np.isnan(y)
        x, y = (zero if is_gap else x), (zero if is_gap else y)
        count, ab, aa, bb = count + (zero if is_gap else one), ab + x * y, aa + x * x, bb + y * y
    return np.float64(count), np.float64(ab), np.float64(aa), np.float64(bb)


@compiled
def _pull(
    work: np.ndarray, lag: int, a: int, b: int, ab: float, aa: float, bb: float, constant: float
) -> None:
    """At those times, add ab·a·b − aa·a² − bb·b² − constant to the last row."""
    real, shift, last = work.dtype.type, np.uint64(lag), len(work) - 1
    of_ab, of_aa, of_bb, less, zero = real(ab), real(aa), real(bb), real(constant), real(0)
    for t in range(np.uint64(work.shape[1] - _BLOCK)):
        x, y = work[a, t + shift], work[b, t]
        pull = x * (of_ab * y - of_aa * x) - (of_bb * y * y + less)
        work[last, t] += zero if np.isnan(pull) else pull
