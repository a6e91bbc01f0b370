"""What the passes of both gap-filling methods share, before and after the imputation itself.

`survey` counts the gaps and finds the data's natural bounds. `Gappy` decides which missing values
can be filled. `Filled` puts the imputations back in the data's units. Imputation works on levels:
values after a transform's logarithm, but never differenced.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Kept, Listed, Summed, Tile
from sdpd_dask.filling.kernels.calibration import Tally, Uncertainty, at_rest
from sdpd_dask.filling.kernels.holes import GapCounts
from sdpd_dask.filling.kernels.quick import Imputation, QuickFiller
from sdpd_dask.kernels.series import Seasons, Series
from sdpd_dask.kernels.status import Status
from sdpd_dask.kernels.transforms import from_levels, to_levels


class FillRules(NamedTuple):
    """Which times are filled, and how imputed levels become values in the data's units."""

    transform: str | None
    #: (T,) whether the input has each time step. Steps that it skips are not filled.
    stored: np.ndarray
    #: The bounds on filled values and intervals, in the data's units.
    limits: tuple[float, float] = (-np.inf, np.inf)

    def in_units(self, levels: np.ndarray) -> np.ndarray:
        return from_levels(levels, self.transform).clip(*self.limits)


class Survey(NamedTuple):
    """The panel's counts of gaps and its extremes, from the first pass."""

    counts: Summed[GapCounts]
    #: (tiles, 2, 2): each tile's minimum and negated maximum, with how often each occurs.
    extremes: Listed[np.ndarray]

    def limits(self) -> tuple[float, float]:
        """The data's lower and upper bounds.

        An extreme is a bound if values pile up there, such as 100% of ice. Zero is one if no value
        is negative.
        """
        found, often = [], max(5, self.counts.value.observed.sum() / 1000)
        for values, counts in self.extremes.value.transpose(1, 2, 0):
            extreme = np.nanmin(values)
            found.append((extreme, counts[values == extreme].sum() >= often))
        (low, is_floor), (high, is_ceiling) = found
        floor = low if is_floor else 0 if low >= 0 else -np.inf
        return float(floor), float(-high if is_ceiling else np.inf)


def survey(tile: Tile, series: Series, rules: FillRules) -> Survey:
    """One tile's part of the `Survey`."""
    seen = ~np.isnan(series.values[series.status == 0])
    low, high = (extreme.reduce(series.values, axis=None) for extreme in (np.fmin, np.fmax))
    at_low, at_high = (np.count_nonzero(series.values == x) for x in (low, high))
    extremes = [[low, at_low], [-high, at_high]]
    counts = GapCounts.of(seen, ~seen & rules.stored)
    return Survey(Summed(counts), Listed(np.array([extremes], float)))


class Gappy:
    """Some series in levels, with their baselines and the gaps that can be filled."""

    def __init__(self, stored: np.ndarray, seasons: Seasons, rules: FillRules) -> None:
        self.series = Series.fit(to_levels(stored, rules.transform), seasons)
        self.levels, self.usable, self._rules = self.series.values, self.series.status == 0, rules
        #: A constant series is filled with its constant. One that is too short keeps its gaps.
        fillable = self.usable | (self.series.status == Status.CONSTANT)
        self.gaps = np.isnan(self.levels) & fillable[:, None] & rules.stored

    def seen(self) -> np.ndarray:
        return ~np.isnan(self.levels) & self.usable[:, None]

    def quick(self, weights: csr_array, holes: np.ndarray | None = None) -> QuickFiller:
        """The quick method on these series, with any `holes` hidden from it."""
        series = self.series
        if holes is not None:
            series = Series.fit(np.where(holes, np.nan, self.levels), series.seasons)
        return QuickFiller(series, self.usable, weights)

    def uncertainty(self, guess: Imputation, rows: np.ndarray, where: np.ndarray) -> Uncertainty:
        """That of an imputation at the entries `where` of some rows, given as flat arrays."""
        resting = at_rest(np.where(where, np.nan, self.levels[rows]), self.series.seasons)
        return Uncertainty.of(guess, self.series.spread[rows], where, resting)

    def score(self, tally: Tally, guess: Imputation, rows: np.ndarray, holes: np.ndarray) -> None:
        """Add to `tally` the errors of an imputation at some rows' holes, given as flat arrays."""
        guessed, truth = guess.mean, self.levels[rows][holes]
        in_units = self._rules.in_units(guessed) - self._rules.in_units(truth.astype(float))
        tally.add(guessed - truth, self.uncertainty(guess, rows, holes), in_units)


class Filled(NamedTuple):
    """The output of either method's last pass. Arrays are (locations, T)."""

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

    def put(
        self, rows: np.ndarray, levels: np.ndarray, reach: np.ndarray, rules: FillRules
    ) -> None:
        """Fill some rows, given the levels at their gaps and the intervals' half-widths."""
        which, times = np.nonzero(self.gaps.value[rows])
        for kept, side in (self.values, 0), (self.lower, -1), (self.upper, 1):
            with np.errstate(over="ignore"):
                kept.value[rows[which], times] = rules.in_units(levels + side * reach)
