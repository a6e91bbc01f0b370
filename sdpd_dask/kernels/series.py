"""From stored values to the series that the estimators see: y, and its spatial lag u = W y.

Values stay in their stored type. Anomalies are formed in float64 a batch at a time, so that a
tile is never held twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from sdpd_dask.kernels.baselines import fit_baselines, season_spans
from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.status import Status, fewest_pairs

#: Values in a batch: small enough that its few float64 arrays stay in the processor's cache.
BATCH_VALUES = 1 << 17

#: A series is constant if its anomalies are this small beside its values: rounding noise.
_NOISE = {np.dtype("float32"): float(np.finfo("float32").eps), np.dtype("float64"): 1e-13}

#: Each time's season, and `season_spans` of those. None if a baseline is just a mean: Numba
#: then leaves out the loops for cycles and trends, which take a third of the time to compile.
_Times = tuple[np.ndarray, np.ndarray] | None

#: A `Series`' values, level and slope.
_Stored = tuple[np.ndarray, np.ndarray, np.ndarray]
#: Where each sum's links start and stop, and each link's row and weight.
_Links = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def batches(rows: int, steps: int, least: int = 32) -> Iterator[slice]:
    """Cut `rows` series into batches that fit the processor's cache, of at `least` so many rows."""
    size = max(least, BATCH_VALUES // steps)
    return (slice(start, min(start + size, rows)) for start in range(0, rows, size))


def sample_of(eligible: np.ndarray | int, most: int) -> np.ndarray:
    """A fixed random sample of at `most` so many locations, as their sorted numbers.

    `eligible` is a mask over all locations, or just their count if any will do.
    """
    numbers = eligible if isinstance(eligible, int) else np.flatnonzero(eligible)
    size = min(most, numbers if isinstance(numbers, int) else len(numbers))
    return np.sort(np.random.default_rng(0).choice(numbers, size, replace=False))


class Seasons(NamedTuple):
    """What is removed from every series: a mean for each season, and perhaps a trend."""

    of_step: np.ndarray  #: (T,) the season of each time step, from 0; all 0 for the mean alone.
    number: int
    detrend: bool
    #: With the option `factors`, the regressors (r, T) by which `kernels.factors` takes out the
    #: shocks that the locations share. `Tile.series` applies them, and `Series.fit` does not.
    shocks: np.ndarray | None = None

    @classmethod
    def none(cls, steps: int) -> "Seasons":
        return cls(np.zeros(steps, np.int64), 1, False)

    @property
    def terms(self) -> int:
        """How many numbers are fitted to a complete series."""
        shocks = 0 if self.shocks is None else len(self.shocks)
        return len(np.unique(self.of_step)) + self.detrend + shocks

    @property
    def kept(self) -> float:
        """The share of a series' degrees of freedom that the cycle and the trend leave."""
        return (len(self.of_step) - self.terms) / (len(self.of_step) - 1)

    def overlaps(self, lags: int) -> np.ndarray:
        """tr(P Lʲ) for j = 1 … `lags`, where P projects on all that is removed and L is the lag.

        It says how much of an error j steps back the fitted baseline puts into each anomaly, which
        biases any estimate of memory. For the mean alone it is nearly one at every lag.
        """
        season, steps = self.of_step, len(self.of_step)
        counts, clock = np.bincount(season)[season], np.arange(steps, dtype=float)
        smooth = [(clock - np.bincount(season, clock)[season] / counts) * self.detrend]
        smooth += [] if self.shocks is None else [*self.shocks]
        basis = scipy.linalg.orth(np.transpose(smooth)).T
        return np.array(
            [
                np.sum((season[j:] == season[:-j]) / counts[j:])
                + np.vecdot(basis[:, j:], basis[:, :-j]).sum()
                for j in range(1, lags + 1)
            ]
        )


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
    spread: np.ndarray  #: (n,) the anomalies' standard deviation if usable, else zero.
    infinite: int  #: How many infinite values were taken as missing.
    observed: np.ndarray  #: (n,) how many values are not missing.
    pairs: np.ndarray  #: (n,) how many pairs of consecutive values are not.

    @classmethod
    def fit(cls, values: np.ndarray, seasons: Seasons) -> "Series":
        """Fit each row's baseline. Infinities in `values` are overwritten with NaN."""
        (level, mean, slope, variance, observed, pairs), infinite = fit_baselines(
            values, *seasons[:3]
        )
        with np.errstate(invalid="ignore"):
            constant = np.sqrt(variance) <= _rounding(values, level, slope)
        status = np.select(
            [observed == 0, pairs < fewest_pairs(values.shape[1]), constant],
            [Status.MASKED, Status.TOO_SHORT | Status.GAPS, Status.CONSTANT],
        )
        status, spread = status.astype(np.int16), np.sqrt(np.where(status == 0, variance, 0))
        return cls(values, seasons, level, slope, mean, status, spread, infinite, observed, pairs)

    @classmethod
    def plain(cls, values: np.ndarray) -> "Series":
        """Rows that are anomalies already."""
        zeros, seasons = np.zeros(len(values)), Seasons.none(values.shape[1])
        level, status = zeros[:, None].copy(), zeros.astype(np.int16)
        steps = zeros + values.shape[1]
        return cls(values, seasons, level, zeros, zeros, status, zeros, 0, steps, steps - 1)

    @property
    def rounding(self) -> np.ndarray:
        """The size of each row's anomalies that would be just rounding noise."""
        return _rounding(self.values, self.level, self.slope)

    def own(self, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """The anomalies y of some rows, as (len(rows), T)."""
        links = np.arange(len(rows) + 1)
        return self._combine((links[:-1], links[1:], rows, np.ones(len(rows))), out)

    def usable_anomalies(self, rows: np.ndarray) -> np.ndarray:
        """As `own`, with NaN throughout a series that is constant or too short."""
        y = self.own(rows)
        y[self.status[rows] != 0] = np.nan
        return y

    def scaled_into(
        self, out: np.ndarray, rows: np.ndarray, scales: np.ndarray, gap: float
    ) -> None:
        """Write some rows' anomalies times their `scales` to `out`, with `gap` where missing."""
        _scaled(out, rows, scales, gap, (self.values, self.level, self.slope), self._times)

    def lag(
        self, weights: csr_array, rows: np.ndarray | slice, out: np.ndarray | None = None
    ) -> np.ndarray:
        """u = W y for some rows of W, whose columns are these series. NaN if a neighbour is."""
        starts, stops = weights.indptr[:-1][rows], weights.indptr[1:][rows]
        return self._combine((starts, stops, weights.indices, weights.data), out)

    @cached_property
    def _times(self) -> _Times:
        of_step, number, detrend, _ = self.seasons
        return (of_step, season_spans(of_step)) if number > 1 or detrend else None

    def _combine(self, links: _Links, out: np.ndarray | None) -> np.ndarray:
        starts, stops, rows, weights = links
        out = np.empty((len(starts), self.values.shape[1])) if out is None else out
        # Fixed types, since Numba would compile the loop again for each other one.
        links = starts.astype(int), stops.astype(int), rows.astype(np.int32, copy=False), weights
        _combine(out, links, (self.values, self.level, self.slope), self._times)
        return out


def anomalies_of(series: np.ndarray, seasons: Seasons) -> np.ndarray:
    """Series (…, T), each less a baseline that is fitted at its own times."""
    flat = series.reshape(-1, series.shape[-1])
    return Series.fit(flat, seasons).own(np.arange(len(flat))).reshape(series.shape)


def zero_gaps(y: np.ndarray) -> np.ndarray:
    """Replace NaN by zero, in place. That biases no estimate if y serves only as an instrument."""
    np.copyto(y, 0.0, where=np.isnan(y))
    return y


def unit_rows(y: np.ndarray) -> np.ndarray:
    """Each row scaled to unit length. A row of zeros stays as it is."""
    lengths = np.sqrt(np.vecdot(y, y))
    return y / np.where(lengths > 0, lengths, 1)[:, None]


def _rounding(values: np.ndarray, level: np.ndarray, slope: np.ndarray) -> np.ndarray:
    size = np.fmax.reduce(np.abs(level), axis=1) + np.abs(slope) * values.shape[1] / 2
    return _NOISE[values.dtype] * size


@compiled
def _scaled(
    out: np.ndarray,
    rows: np.ndarray,
    scales: np.ndarray,
    gap: float,
    stored: _Stored,
    times: _Times,
) -> None:
    values, level, slope = stored
    steps = values.shape[1]
    middle = (steps - 1) / 2
    for k in range(len(rows)):
        row, base, trend, target = values[rows[k]], level[rows[k]], slope[rows[k]], out[k]
        scale = scales[k]
        if times is None:
            mean = base[0]
            for t in range(steps):
                target[t] = (row[t] - mean) * scale if row[t] == row[t] else gap
            continue
        season, spans = times
        for span in range(len(spans) - 1):  # As in `_combine`.
            start, stop = spans[span], spans[span + 1]
            raw, part, levels = row[start:stop], target[start:stop], base[season[start] :]
            for t in range(len(part)):
                value = raw[t] - levels[t] - trend * (start + t - middle)
                part[t] = value * scale if value == value else gap
        for t in range(spans[-1], steps):
            value = row[t] - base[np.uint64(season[t])] - trend * (t - middle)
            target[t] = value * scale if value == value else gap


@compiled
def _combine(out: np.ndarray, links: _Links, stored: _Stored, times: _Times) -> None:
    """out[i] = Σ weights[link] · y[rows[link]], over the links from starts[i] to stops[i].

    The stored values are summed first, and then the same sum of their baselines is subtracted.
    """
    (starts, stops, rows, weights), (values, level, slope) = links, stored
    steps, seasons = values.shape[1], level.shape[1]
    middle, base = (steps - 1) / 2, np.empty(seasons)
    for i in range(len(out)):
        total, first, stop, trend = out[i], starts[i], stops[i], 0.0
        for s in range(seasons):
            base[s] = 0.0
        for link in range(first, stop):
            weight, own = weights[link], level[rows[link]]
            trend += weight * slope[rows[link]]
            for s in range(seasons):
                base[s] += weight * own[s]
        mean = base[0] if seasons == 1 else 0.0
        if stop - first == 4:  # The inside of a grid, in one sweep over the times.
            a, b = values[rows[first]], values[rows[first + 1]]
            c, d = values[rows[first + 2]], values[rows[first + 3]]
            wa, wb, wc, wd = weights[first:stop]
            for t in range(steps):
                total[t] = wa * a[t] + wb * b[t] + wc * c[t] + wd * d[t] - mean
        elif stop - first == 2:  # The difference from one neighbour.
            a, b, (wa, wb) = values[rows[first]], values[rows[first + 1]], weights[first:stop]
            for t in range(steps):
                total[t] = wa * a[t] + wb * b[t] - mean
        elif stop - first == 1:  # A series itself.
            weight, row = weights[first], values[rows[first]]
            for t in range(steps):
                total[t] = weight * row[t] - mean
        else:
            for t in range(steps):
                total[t] = -mean
            for link in range(first, stop):
                weight, row = weights[link], values[rows[link]]
                for t in range(steps):
                    total[t] += weight * row[t]
        if times is None or stop == first:
            continue
        season, spans = times
        # Over a span of times whose seasons follow each other, the loop needs no look-up.
        for span in range(len(spans) - 1):
            start, part = spans[span], total[spans[span] : spans[span + 1]]
            levels = base[season[start] :]
            for t in range(len(part)):
                part[t] -= levels[t] + trend * (start + t - middle)
        for t in range(spans[-1], steps):
            total[t] -= base[np.uint64(season[t])] - mean + trend * (t - middle)
