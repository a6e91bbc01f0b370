"""What both methods share: which values are gaps, and the way from guesses to the output."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Kept, Listed, Summed, Tile
from sdpd_dask.filling.kernels.calibration import Doubt, Tally, at_rest
from sdpd_dask.filling.kernels.holes import GapCounts
from sdpd_dask.filling.kernels.quick import Guess, Quick
from sdpd_dask.kernels.series import Seasons, Series
from sdpd_dask.kernels.status import Status
from sdpd_dask.kernels.transforms import from_levels, to_levels


class Task(NamedTuple):
    """What every pass is told."""

    transform: str | None
    #: (T,) whether the input has that time. One that it skips is not added.
    stored: np.ndarray
    #: What no value or interval may pass, in the data's own units.
    limits: tuple[float, float] = (-np.inf, np.inf)

    def in_units(self, levels: np.ndarray) -> np.ndarray:
        return from_levels(levels, self.transform).clip(*self.limits)


class Survey(NamedTuple):
    counts: Summed[GapCounts]
    #: For each tile, its least value and its greatest negated, each with how often it occurs.
    extremes: Listed[np.ndarray]

    def limits(self) -> tuple[float, float]:
        """An extreme at which values pile up, such as 100% of ice; and 0 if none is negative."""
        found, often = [], max(5, self.counts.value.observed.sum() / 1000)
        for values, counts in self.extremes.value.transpose(1, 2, 0):
            extreme = np.nanmin(values)
            found.append((extreme, counts[values == extreme].sum() >= often))
        (low, is_floor), (high, is_ceiling) = found
        floor = low if is_floor else 0 if low >= 0 else -np.inf
        return float(floor), float(-high if is_ceiling else np.inf)


def survey(tile: Tile, series: Series, task: Task) -> Survey:
    """A part of the first pass."""
    seen = ~np.isnan(series.values[series.status == 0])
    low, high = (extreme.reduce(series.values, axis=None) for extreme in (np.fmin, np.fmax))
    extremes = [
        [sign * x, np.count_nonzero(series.values == x)] for sign, x in ((1, low), (-1, high))
    ]
    return Survey(
        Summed(GapCounts.of(seen, ~seen & task.stored)), Listed(np.array([extremes], float))
    )


class Gappy:
    """Some series in levels: after the transform's logarithm, but without its differences."""

    def __init__(self, stored: np.ndarray, seasons: Seasons, task: Task) -> None:
        self.series = Series.fit(to_levels(stored, task.transform), seasons)
        self.levels, self.usable, self._task = self.series.values, self.series.status == 0, task
        #: A constant series is filled with its constant. One that is too short keeps its gaps.
        fillable = self.usable | (self.series.status == Status.CONSTANT)
        self.gaps = np.isnan(self.levels) & fillable[:, None] & task.stored

    def seen(self) -> np.ndarray:
        return ~np.isnan(self.levels) & self.usable[:, None]

    def spread(self, rows: np.ndarray) -> np.ndarray:
        """The standard deviation of some series' anomalies, and zero for a constant one."""
        squares = np.square(self.series.own(rows), dtype=float)
        return np.sqrt(np.nanmean(squares, axis=1)) * self.usable[rows]

    def quick(self, weights: csr_array, holes: np.ndarray | None = None) -> Quick:
        series = self.series
        if holes is not None:
            series = Series.fit(np.where(holes, np.nan, self.levels), series.seasons)
        return Quick(series, self.usable, weights)

    def doubt(self, guess: Guess, rows: np.ndarray, where: np.ndarray) -> Doubt:
        """That of the flat guesses at some rows' gaps or holes."""
        resting = at_rest(np.where(where, np.nan, self.levels[rows]), self.series.seasons)
        return Doubt.of(guess, self.spread(rows), where, resting)

    def score(self, tally: Tally, guess: Guess, rows: np.ndarray, holes: np.ndarray) -> None:
        """Add the errors of the flat guesses at some rows' holes."""
        guessed, truth = guess.mean, self.levels[rows][holes]
        in_units = self._task.in_units(guessed) - self._task.in_units(truth.astype(float))
        tally.add(guessed - truth, self.doubt(guess, rows, holes), in_units)


class Filled(NamedTuple):
    values: Kept[np.ndarray]
    lower: Kept[np.ndarray]
    upper: Kept[np.ndarray]
    gaps: Kept[np.ndarray]
    total: Summed[np.ndarray]  #: How many values were filled.

    @classmethod
    def unchanged(cls, stored: np.ndarray, gaps: np.ndarray) -> "Filled":
        """A tile's values, still to be filled. An observed one is its own interval."""
        values = np.where(np.isinf(stored), np.nan, stored)
        copies = Kept(values), Kept(values.copy()), Kept(values.copy())
        return cls(*copies, Kept(gaps), Summed(np.array(np.count_nonzero(gaps))))

    def put(self, rows: np.ndarray, levels: np.ndarray, reach: np.ndarray, task: Task) -> None:
        """Fill some rows, given the levels at their gaps and how far the intervals reach."""
        which, times = np.nonzero(self.gaps.value[rows])
        for kept, side in (self.values, 0), (self.lower, -1), (self.upper, 1):
            with np.errstate(over="ignore"):
                kept.value[rows[which], times] = task.in_units(levels + side * reach)
