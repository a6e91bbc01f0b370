"""From stored values to the series that the estimators see: y, and its spatial lag u = W y.

Values stay in their stored type. Anomalies are formed in float64 a batch at a time, so that a
tile is never held twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.status import Status, fewest_pairs

#: Values in a batch: small enough that its few float64 arrays stay in the processor's cache.
BATCH_VALUES = 1 << 17

#: A series is constant if its anomalies are this small beside its values: rounding noise.
_NOISE = {np.dtype("float32"): float(np.finfo("float32").eps), np.dtype("float64"): 1e-13}


def batches(rows: int, steps: int, least: int = 32) -> Iterator[slice]:
    size = max(least, BATCH_VALUES // steps)
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def sample_of(eligible: np.ndarray | int, most: int) -> np.ndarray:
    """The sorted numbers of some eligible locations, or of some among so many, by a fixed seed."""
    numbers = eligible if isinstance(eligible, int) else np.flatnonzero(eligible)
    size = min(most, numbers if isinstance(numbers, int) else len(numbers))
    return np.sort(np.random.default_rng(0).choice(numbers, size, replace=False))


@compiled
def transpose_into(out: np.ndarray, block: np.ndarray, slots: np.ndarray) -> None:
    """out[i, slots[t]] = block[t, i], in squares that fit the cache."""
    steps, n = block.shape
    for first in range(0, n, 256):
        last = min(first + 256, n)
        t = 0
        while t < steps:
            slot = slots[t]
            if t + 8 <= steps and _consecutive(slots[t : t + 8]):
                for i in range(np.uint64(first), np.uint64(last)):
                    for k in range(8):
                        out[i, np.uint64(slot + k)] = block[np.uint64(t + k), i]
                t += 8
            else:
                out[first:last, slot] = block[t, first:last]
                t += 1


@compiled
def _consecutive(slots: np.ndarray) -> bool:
    for k in range(1, len(slots)):  # noqa: SIM110 (Numba has no generator expressions)
        if slots[k] != slots[0] + k:
            return False
    return True


class Seasons(NamedTuple):
    """What is removed from every series: a mean for each season, and perhaps a trend."""

    of_step: np.ndarray  #: (T,) the season of each time step, from 0; all 0 for the mean alone.
    number: int
    detrend: bool

    @classmethod
    def none(cls, steps: int) -> "Seasons":
        return cls(np.zeros(steps, np.int64), 1, False)

    @property
    def terms(self) -> int:
        """How many numbers are fitted to a complete series."""
        return len(np.unique(self.of_step)) + self.detrend

    @property
    def kept(self) -> float:
        """The share of a series' degrees of freedom that the cycle and the trend leave."""
        return (len(self.of_step) - self.terms) / (len(self.of_step) - 1)


@dataclass(frozen=True)
class Series:
    """Rows of stored values, with the least-squares baseline that makes them anomalies.

    y[i, t] = values[i, t] − level[i, season of t] − slope[i] · (t − (T−1)/2)
    """

    values: np.ndarray  #: (n, T) float32 or float64; NaN is missing.
    seasons: Seasons
    level: np.ndarray  #: (n, seasons)
    slope: np.ndarray  #: (n,)
    mean: np.ndarray  #: (n,) the average level of the observed steps.
    status: np.ndarray  #: (n,) zero if usable, else why not.
    infinite: int  #: How many infinite values were taken as missing.

    @classmethod
    def fit(cls, values: np.ndarray, seasons: Seasons) -> "Series":
        """Fit each row's baseline. Infinities in `values` are overwritten with NaN."""
        level, summary, infinite = _baselines(values, *seasons)
        mean, slope, variance, observed, pairs = summary.T
        with np.errstate(invalid="ignore"):
            constant = np.sqrt(variance) <= _rounding(values, level, slope)
        status = np.select(
            [observed == 0, pairs < fewest_pairs(values.shape[1]), constant],
            [Status.MASKED, Status.TOO_SHORT | Status.GAPS, Status.CONSTANT],
        )
        return cls(values, seasons, level, slope.copy(), mean, status.astype(np.int16), infinite)

    @classmethod
    def plain(cls, values: np.ndarray) -> "Series":
        """Rows that are anomalies already."""
        zeros, seasons = np.zeros(len(values)), Seasons.none(values.shape[1])
        return cls(values, seasons, zeros[:, None].copy(), zeros, zeros, zeros.astype(np.int16), 0)

    @property
    def rounding(self) -> np.ndarray:
        """The size of each row's anomalies that would be just rounding noise."""
        return _rounding(self.values, self.level, self.slope)

    def own(self, rows: np.ndarray) -> np.ndarray:
        """The anomalies y of some rows: (len(rows), T)."""
        return self._combine(np.arange(len(rows) + 1), rows, np.ones(len(rows)))

    def usable_anomalies(self, rows: np.ndarray) -> np.ndarray:
        """As `own`, with NaN throughout a series that is constant or too short."""
        y = self.own(rows)
        y[self.status[rows] != 0] = np.nan
        return y

    def lag(self, weights: csr_array, batch: slice) -> np.ndarray:
        """u = W y for a range of W's rows; NaN wherever a neighbour is missing."""
        return self._combine(
            weights.indptr[batch.start : batch.stop + 1], weights.indices, weights.data
        )

    def _combine(self, starts: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        used = slice(starts[0], starts[-1])
        out = np.empty((len(starts) - 1, self.values.shape[1]))
        links = (starts.astype(np.int64) - used.start, rows[used].astype(np.int64), weights[used])
        _combine(out, *links, self.values, self.level, self.slope, self.seasons.of_step)
        return out


def _rounding(values: np.ndarray, level: np.ndarray, slope: np.ndarray) -> np.ndarray:
    size = np.fmax.reduce(np.abs(level), axis=1) + np.abs(slope) * values.shape[1] / 2
    return _NOISE[values.dtype] * size


@compiled
def _combine(
    out: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    level: np.ndarray,
    slope: np.ndarray,
    season: np.ndarray,
) -> None:
    """Weighted sums of anomalies. Baselines are linear, so each sum subtracts just one."""
    steps, seasons = values.shape[1], level.shape[1]
    clock = np.arange(steps) - (steps - 1) / 2
    base = np.empty(seasons)
    for i in range(len(out)):
        total = out[i]
        links = range(starts[i], starts[i + 1])
        base[:] = 0.0
        trend = 0.0
        for link in links:
            trend += weights[link] * slope[rows[link]]
            for s in range(seasons):
                base[s] += weights[link] * level[rows[link], s]
        if seasons == 1:
            mean = base[0]
            for t in range(steps):
                total[t] = -mean - trend * clock[t]
        else:
            for t in range(steps):
                total[t] = -base[np.uint64(season[t])] - trend * clock[t]
        for link in links:
            weight, row = weights[link], values[rows[link]]
            for t in range(steps):
                total[t] += weight * row[t]


@compiled
def _baselines(
    values: np.ndarray, season: np.ndarray, seasons: int, detrend: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """Levels (n, seasons); each row's mean, slope, variance, count and pairs; the infinities."""
    n, steps = values.shape
    level, summary = np.empty((n, seasons)), np.empty((n, 5))
    work = np.empty((2, seasons))
    infinite = 0
    for i in range(n):
        row = values[i]
        first, total = np.float64(row[0]), 0.0
        for t in range(steps):
            total += row[t] - first
        if np.isfinite(total) and seasons == 1 and not detrend:
            mean, squares = first + total / steps, 0.0
            for t in range(steps):
                squares += (row[t] - mean) ** 2
            level[i, 0] = mean
            found = (mean, 0.0, squares / steps, float(steps), steps - 1.0)
        else:
            for t in range(steps):
                if np.isinf(row[t]):
                    row[t] = np.nan
                    infinite += 1
            found = _least_squares(row, season, detrend, level[i], work[0], work[1])
        for k in range(5):
            summary[i, k] = found[k]
    return level, summary, infinite


@compiled
def _least_squares(
    row: np.ndarray,
    season: np.ndarray,
    detrend: bool,
    level: np.ndarray,
    count: np.ndarray,
    when: np.ndarray,
) -> tuple[float, float, float, float, float]:
    """Seasonal means and a trend, fitted jointly to the observed values (Frisch–Waugh).

    The slope is that of the values on time, both taken about their own seasonal means.
    """
    steps = len(row)
    middle = (steps - 1) / 2
    level[:], count[:], when[:] = 0.0, 0.0, 0.0
    first, pairs = np.nan, 0.0
    for t in range(steps):
        if not np.isnan(row[t]):
            if np.isnan(first):
                first = np.float64(row[t])  # Sums about a value are exact for a constant series.
            level[season[t]] += row[t] - first
            when[season[t]] += t - middle
            count[season[t]] += 1
            pairs += t > 0 and not np.isnan(row[t - 1])
    observed = count.sum()
    for s in range(len(level)):
        level[s] = first + level[s] / count[s]
        when[s] /= count[s]

    slope = 0.0
    if detrend:
        cross = spread = 0.0
        for t in range(steps):
            if not np.isnan(row[t]):
                time = t - middle - when[season[t]]
                cross += time * (row[t] - level[season[t]])
                spread += time * time
        slope = cross / spread if spread > 0 else 0.0
        for s in range(len(level)):
            level[s] -= slope * when[s]

    mean = squares = 0.0
    for t in range(steps):
        if not np.isnan(row[t]):
            mean += level[season[t]] - first
            squares += (row[t] - level[season[t]] - slope * (t - middle)) ** 2
    return first + mean / observed, slope, squares / observed, observed, pairs
