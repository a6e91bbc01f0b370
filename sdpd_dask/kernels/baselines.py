"""Each series' baseline: its seasonal means and linear trend, by one least-squares fit.

`series.Series` calls this, and subtracts the baseline to make anomalies.
"""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled


class FittedBaselines(NamedTuple):
    level: np.ndarray  #: (n, seasons)
    mean: np.ndarray
    slope: np.ndarray
    variance: np.ndarray  #: Of the anomalies.
    observed: np.ndarray  #: The number of values.
    pairs: np.ndarray  #: The number of pairs of consecutive values.


def season_spans(season: np.ndarray) -> np.ndarray:
    """The edges of the spans of times whose seasons count up, such as the days of one year.

    A loop over a span can use SIMD. If the spans are too short for that to pay, there are none.
    """
    edges = np.r_[0, np.flatnonzero(np.diff(season) != 1) + 1, len(season)]
    return edges if len(season) >= 32 * (len(edges) - 1) else edges[:1]


class _Clock(NamedTuple):
    """What all complete rows have in common."""

    season: np.ndarray
    spans: np.ndarray  #: From `season_spans`.
    counts: np.ndarray  #: The number of times in each season.
    when: np.ndarray  #: Each season's mean time, about the middle step.
    time: np.ndarray  #: Each time less its season's mean. Zero if there is no trend.


def fit_baselines(
    values: np.ndarray, season: np.ndarray, seasons: int, detrend: bool
) -> tuple[FittedBaselines, int]:
    """Each row's baseline, and the number of infinities, which are overwritten by NaN."""
    n, steps = values.shape
    found = FittedBaselines(np.empty((n, seasons)), *np.empty((5, n)))
    counts = np.bincount(season, minlength=seasons).astype(float)
    time = (np.arange(steps) - (steps - 1) / 2) * detrend
    with np.errstate(invalid="ignore"):
        when = np.bincount(season, time, seasons) / counts
    _from_sums(
        found, values, _Clock(season, season_spans(season), counts, when, time - when[season])
    )
    rest = np.flatnonzero(found.observed < 0)
    return found, _with_gaps(found, rest, values, season, detrend) if len(rest) else 0


@compiled
def _from_sums(found: FittedBaselines, values: np.ndarray, clock: _Clock) -> None:
    """Fit each row that is complete or empty, from plain sums.

    Any other row gets −1 as `observed`, and is left to `_with_gaps`.
    """
    season, spans, counts, when, time = clock
    steps, seasons, time_squares = values.shape[1], len(counts), (time * time).sum()
    for i in range(len(values)):
        row, own, first = values[i], found.level[i], np.float64(values[i, 0])
        absent = 0
        for t in range(steps):
            absent += row[t] != row[t]
        total = squares = cross = np.nan if absent else 0.0
        for t in range(0 if absent else steps):
            value = row[t] - first
            total, squares, cross = total + value, squares + value * value, cross + value * time[t]
        for s in range(seasons):
            own[s] = total if seasons == 1 or absent else 0.0
        for span in range(0 if absent else len(spans) - 1):
            part, sums = row[spans[span] : spans[span + 1]], own[season[spans[span]] :]
            for t in range(len(part)):
                sums[t] += part[t] - first
        for t in range(spans[-1], steps if seasons > 1 and not absent else 0):
            own[np.uint64(season[t])] += row[t] - first
        slope = cross / time_squares if time_squares > 0 and not absent else 0.0
        left = squares - slope * cross
        for s in range(seasons):
            left -= own[s] * own[s] / counts[s] if counts[s] else 0.0
            own[s] = first + own[s] / counts[s] - slope * when[s]
        # A tiny variance is lost in the rounding of this difference, so `_with_gaps` redoes it.
        observed = 0 if absent == steps else steps if left > 1e-9 * squares else -1
        found.mean[i], found.slope[i] = first + total / steps, slope
        found.variance[i] = left / steps
        found.observed[i], found.pairs[i] = observed, max(observed - 1, 0)


@compiled
def _with_gaps(
    found: FittedBaselines, rows: np.ndarray, values: np.ndarray, season: np.ndarray, detrend: bool
) -> int:
    """Seasonal means and a trend, fitted jointly to the observed values (Frisch–Waugh).

    The slope is that of the values on time, both taken about their own seasonal means. Returns
    the number of infinities.
    """
    steps, seasons, infinite = values.shape[1], found.level.shape[1], 0
    middle, count, when = (steps - 1) / 2, np.empty(seasons), np.empty(seasons)
    for i in rows:
        row, own, first = values[i], found.level[i], np.nan
        observed = pairs = 0
        has_infinity = False
        for t in range(steps):
            has_infinity |= np.isinf(row[t])
        for t in range(steps if has_infinity else 0):
            infinite += abs(row[t]) == np.inf
            row[t] = row[t] if abs(row[t]) < np.inf else np.nan
        for t in range(steps):
            if row[t] == row[t]:
                first = np.float64(row[t])  # Sums about a value are exact for a constant series.
                break
        total = 0.0
        for t in range(steps):
            observed += row[t] == row[t]
            total += row[t] - first if row[t] == row[t] else 0.0
        now, before = row[1:], row[:-1]
        for t in range(steps - 1):
            pairs += now[t] + before[t] == now[t] + before[t]
        mean, slope, squares = first + total / observed, 0.0, 0.0
        if seasons == 1 and not detrend:
            own[0] = mean
            for t in range(steps):
                squares += (row[t] - mean) ** 2 if row[t] == row[t] else 0.0
        else:
            for s in range(seasons):
                own[s] = count[s] = when[s] = 0.0
            for t in range(steps):
                seen, s = row[t] == row[t], season[t]
                own[s] += row[t] - first if seen else 0.0
                when[s] += t - middle if seen else 0.0
                count[s] += 1.0 if seen else 0.0
            for s in range(seasons):
                own[s], when[s] = first + own[s] / count[s], when[s] / count[s]
            cross = spread = 0.0
            for t in range(steps if detrend else 0):
                seen, time = row[t] == row[t], t - middle - when[season[t]]
                cross += time * (row[t] - own[season[t]]) if seen else 0.0
                spread += time * time if seen else 0.0
            slope = cross / spread if spread > 0 else 0.0
            for s in range(seasons):
                own[s] -= slope * when[s]
                mean -= slope * when[s] * count[s] / observed if count[s] else 0.0
            for t in range(steps):
                left = row[t] - own[season[t]] - slope * (t - middle)
                squares += left * left if left == left else 0.0
        found.mean[i], found.slope[i], found.variance[i] = mean, slope, squares / observed
        found.observed[i], found.pairs[i] = observed, pairs
    return infinite
