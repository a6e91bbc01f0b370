"""Turning series into the standardised anomalies that the forecaster works on.

    z[i, t] = (value[i, t] − level[i, season of t] − slope[i] · t) / scale[i]

A fit removes each season's own mean. With many seasons and few years those means are noisy, and the
noise would go straight into the forecasts. So here the cycle keeps only the harmonics that repeat
from one cycle to the next. Training, forecasting and the backtest all use this module.
"""

from typing import NamedTuple, Self

import numpy as np

from sdpd_dask.kernels.seasons import interpolate_unobserved
from sdpd_dask.kernels.series import Seasons, Series, batches
from sdpd_dask.kernels.status import Status

_FEWEST_VALUES = 12


class Clock(NamedTuple):
    """The calendar of some consecutive time steps, as arrays."""

    step: np.ndarray  #: Counted from the first training time.
    season: np.ndarray  #: The column of `Baseline.level`.
    waves: np.ndarray  #: (2, steps): the cycle's cosine and sine, or zeros if there is none.
    #: (calendars, steps): each step's month, hour and so on, by which the size of errors may vary.
    #: The classes of all calendars are numbered in one sequence, as the columns of one table.
    classes: np.ndarray

    def since(self, start: int) -> "Clock":
        return Clock(*(field[..., start:] for field in self))


class Baseline(NamedTuple):
    """Each location's seasonal levels and linear trend."""

    level: np.ndarray  #: (n, seasons) at step zero.
    slope: np.ndarray

    def at(self, clock: Clock, steps: np.ndarray | slice) -> np.ndarray:
        """The baseline at some steps of the clock, as (n, steps)."""
        season, level = clock.season[steps], self.level
        shape = (len(level), len(season))
        level = level.take(season, axis=1) if level.shape[1] > 1 else np.broadcast_to(level, shape)
        return level + np.outer(self.slope, clock.step[steps]) if self.slope.any() else level


class Removal(NamedTuple):
    """Which baseline is removed from the series. The choice is the same for all locations."""

    detrend: bool
    #: Whether each harmonic of the seasonal means is kept, from the constant on.
    harmonics: np.ndarray
    #: Whether each season keeps its own unsmoothed mean, because it has almost no noise, as
    #: sunlight at night.
    exact: np.ndarray
    #: Added to each variance, so that a quiet location's rare jump does not swamp its neighbours.
    floor: float = 0.0

    @classmethod
    def plain(cls, seasons: int, detrend: bool) -> "Removal":
        """The seasons' means as they are, which is what a fit removes."""
        return cls(detrend, np.ones(seasons // 2 + 1, bool), np.ones(seasons, bool))

    @classmethod
    def chosen(cls, sample: np.ndarray, clock: Clock, seasons: int, detrend: bool) -> "Removal":
        """Choose the harmonics from a sample of series (n, T).

        The seasonal means are estimated twice, from the odd and from the even cycles. A harmonic is
        kept if the two estimates' cross-power is at least half the power of their mean.
        """
        plain = cls.plain(seasons, detrend)
        baseline, status = plain.baseline(sample, clock)
        values = (sample - np.outer(baseline.slope, clock.step[: sample.shape[1]]))[status == 0]
        harmonics, season = plain.harmonics.copy(), clock.season[: sample.shape[1]]
        if seasons > 1:
            is_odd = np.cumsum(np.diff(season, prepend=0) < -seasons / 2) % 2 == 1
            halves = (np.where(half, values, np.nan) for half in (is_odd, ~is_odd))
            levels = (plain._replace(detrend=False).baseline(y, clock)[0].level for y in halves)
            a, b = (np.fft.rfft(level)[:, 1:] for level in levels)
            shared, whole = (a * b.conj()).real, np.abs(a + b) ** 2 / 4
            harmonics[1:] = np.nansum(shared, axis=0) >= np.nansum(whole, axis=0) / 2
        _, _, scale, z = ScaledAnomalies.of(sample, sample.shape[1], clock, plain)
        squares, seen = np.nansum(z**2, axis=0), ~np.isnan(z).all(axis=0)
        noise, times = (np.bincount(season, x, seasons) for x in (squares, seen))
        exact = noise < 0.01 * (times - 1) * squares.mean()
        floor = 0.05 * np.median(scale[status == 0]) ** 2 if len(values) else 0.0
        return cls(detrend, harmonics, exact, floor)

    @property
    def seasons(self) -> int:
        return len(self.exact)

    def baseline(self, values: np.ndarray, clock: Clock) -> tuple[Baseline, np.ndarray]:
        """The baselines of series (n, T) that start at the clock's first step, and their status.

        The status is zero for a usable series, as in `Series.status`. A series that is too short
        for a fit is still usable here, if it has a few values that vary.
        """
        steps = values.shape[1]
        seasons = Seasons(np.array(clock.season[:steps]), self.seasons, self.detrend)
        series = Series.fit(np.array(values, order="C"), seasons)
        level = interpolate_unobserved(series.level) - series.slope[:, None] * (steps - 1) / 2
        if not self.harmonics.all():
            mean = level.mean(axis=1, keepdims=True)
            smooth = mean + np.fft.irfft(np.fft.rfft(level - mean) * self.harmonics, self.seasons)
            level = np.where(self.exact, level, smooth)
        status, short = series.status, np.flatnonzero(series.status & Status.TOO_SHORT)
        if len(short):
            y = series.own(short)
            varies = np.sqrt(mean_square(y)) > series.rounding[short]
            status[short[varies & (np.isfinite(y).sum(axis=1) >= _FEWEST_VALUES)]] = 0
        return Baseline(level, series.slope), status


class ScaledAnomalies(NamedTuple):
    """Standardised anomalies, with the baseline and the scale that turn them back into values."""

    level: np.ndarray
    slope: np.ndarray
    #: Zero where a series is constant, and NaN where it is too short to learn from.
    scale: np.ndarray
    z: np.ndarray  #: (n, T) float32, and all NaN where there is no positive scale.

    @classmethod
    def of(cls, values: np.ndarray, known: int, clock: Clock, removal: Removal) -> Self:
        """For values (n, T), with baseline and scale from the first `known` times only."""
        size, steps = values.shape
        level, (slope, scale) = np.empty((size, removal.seasons)), np.empty((2, size))
        z = np.empty(values.shape, np.float32)
        for rows in batches(size, steps):
            baseline, status = removal.baseline(values[rows, :known], clock)
            y = values[rows] - baseline.at(clock, slice(steps))
            squares = mean_square(y[:, :known])
            found = np.where(status == 0, np.sqrt(squares + removal.floor), np.nan)
            scale[rows] = np.where(status == Status.CONSTANT, 0, found)
            (level[rows], slope[rows]), z[rows] = baseline, standardised(y, found)
        return cls(level, slope, scale, z)


def mean_square(y: np.ndarray) -> np.ndarray:
    """The mean square of each row's finite values, or zero if it has none."""
    squares = np.vecdot(y, y) / y.shape[1]
    if (gappy := ~np.isfinite(squares)).any():
        seen = np.isfinite(rows := y[gappy])
        squares[gappy] = np.sum(rows**2, axis=1, where=seen) / np.maximum(seen.sum(axis=1), 1)
    return squares


def standardised(y: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Anomalies (n, T) over their scales (n,), as float32; NaN where a scale is not positive."""
    z = (y * (1 / np.where(scale > 0, scale, np.nan))[:, None]).astype(np.float32)
    z[np.isinf(z)] = np.nan
    return z
