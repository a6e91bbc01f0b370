"""Calibrating the intervals of filled values on holes: observed values hidden for a trial.

Both filling methods give standard errors that are too small. So imputations are put into classes,
by their standard error relative to the series' standard deviation (their hardness), and by whether
they are ordinary, had nothing observed nearby (unaided), or lie in a season that stays at a bound
(resting). A class's interval is the multiple of the standard error that covered the wanted share of
its holes, as in split conformal prediction. Errors are kept as histograms, which add up exactly
over tiles.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import ndtri

from sdpd_dask.filling.kernels.quick import Imputation
from sdpd_dask.kernels.series import Seasons

#: Classes of hardness are a factor √2 wide, and start at 2^−16 standard deviations.
_HARDNESSES, _EASIEST = 36, -16
#: Each group has its own classes of hardness.
_GROUPS = _ORDINARY, _UNAIDED, _RESTING = range(3)
#: A series rests at an extreme only if this many values lie within this share of its range of it.
_PILED_UP, _CLOSE = 5, 1e-5
#: The histograms' edges, in log2 of the absolute error over the standard error.
_EDGES = np.linspace(-12, 12, 385)
#: A class borrows from those next to it until this many of its holes lie outside the interval.
_WANTED_OUTSIDE = 50
#: With fewer than this outside, the interval cannot be trusted.
_FEWEST_OUTSIDE = 10


def at_rest(values: np.ndarray, seasons: Seasons) -> np.ndarray:
    """Which entries of some series (rows, T) are in a season only ever observed at an extreme.

    Sunlight at night is so easy to impute that it would make the day's intervals far too narrow.
    """
    resting, seen = np.zeros((len(values), seasons.number), bool), ~np.isnan(values)
    low, high = (extreme.reduce(values, axis=1, keepdims=True) for extreme in (np.fmin, np.fmax))
    times, shape = np.arange(values.shape[1]), (values.shape[1], seasons.number)
    member = csr_array((np.ones(len(times)), (times, seasons.of_step)), shape)
    for extreme in (low, high) if seasons.number > 1 else ():
        there = np.abs(values - extreme) <= _CLOSE * (high - low)
        rows = np.flatnonzero(np.count_nonzero(there, axis=1) >= _PILED_UP)
        count = there[rows] @ member
        resting[rows] |= (count > 0) & (count == seen[rows] @ member)
    return resting[:, seasons.of_step]


class Uncertainty(NamedTuple):
    """Each imputed value's standard error, and its class: from 1, or 0 where none was imputed."""

    error: np.ndarray
    kind: np.ndarray

    @classmethod
    def of(
        cls, guess: Imputation, spread: np.ndarray, where: np.ndarray, resting: np.ndarray
    ) -> "Uncertainty":
        """For a flat imputation of the entries `where`. A constant series has no error."""
        scale = np.repeat(spread, np.count_nonzero(where, axis=1))
        relative = np.sqrt(guess.variance) / np.where(scale > 0, scale, np.inf)
        relative = np.maximum(relative, 2.0**_EASIEST)
        hardness = np.minimum(2 * (np.log2(relative) - _EASIEST), _HARDNESSES - 1).astype(np.uint8)
        group = np.where(resting[where], _RESTING, np.where(guess.unaided, _UNAIDED, _ORDINARY))
        return cls(relative * scale, 1 + hardness + (_HARDNESSES * group).astype(np.uint8))

    def reach(self, multiples: np.ndarray) -> np.ndarray:
        """The intervals' half-widths, given `Tally.multiples`."""
        return multiples[self.kind] * self.error


class Tally(NamedTuple):
    """The errors on the holes, as a histogram for each class."""

    counts: np.ndarray  #: (classes, bins) holes, by their error over their standard error.
    squares: np.ndarray  #: The sum of their squared errors, in the data's own units.

    @classmethod
    def empty(cls) -> "Tally":
        return cls(np.zeros((len(_GROUPS) * _HARDNESSES, len(_EDGES) - 1), np.int64), np.zeros(()))

    def add(self, errors: np.ndarray, uncertainty: Uncertainty, in_units: np.ndarray) -> None:
        """Count some holes' errors, which are given in levels and in the data's units."""
        octaves = np.log2(np.maximum(np.abs(errors) / uncertainty.error, 1e-30))
        bins = ((octaves - _EDGES[0]) / (_EDGES[1] - _EDGES[0])).clip(0, len(_EDGES) - 2)
        cells = np.ravel_multi_index((uncertainty.kind - 1, bins.astype(int)), self.counts.shape)
        added = np.bincount(cells, minlength=self.counts.size)
        self.counts[...] += added.reshape(self.counts.shape)
        self.squares[...] += np.sum(np.square(in_units, dtype=float))

    @property
    def holes(self) -> int:
        return int(self.counts.sum())

    @property
    def rmse(self) -> float | None:
        return float(f"{np.sqrt(self.squares / self.holes):.4g}") if self.holes else None

    def suffices(self, level: float) -> bool:
        """Whether there were enough holes to calibrate intervals of this coverage."""
        return self.holes * min(level, 1 - level) >= _FEWEST_OUTSIDE - 1e-9

    def multiples(self, level: float) -> np.ndarray:
        """For each class from 0, the intervals' half-width in standard errors."""
        normal = ndtri((1 + level) / 2)
        if not self.holes:
            return np.r_[0, np.full(len(self.counts), normal)]
        found, tail, hardness = [0.0], min(level, 1 - level), np.arange(_HARDNESSES)
        groups = self.counts.reshape(len(_GROUPS), _HARDNESSES, -1)
        usual = groups[:_RESTING].sum(axis=0) if groups[:_RESTING].any() else groups[_RESTING]
        for group in groups:
            counts = group if group.sum() * tail >= _FEWEST_OUTSIDE else usual
            for own in hardness:
                for width in hardness:
                    pooled = counts[np.abs(hardness - own) <= width].sum(axis=0)
                    if pooled.sum() * tail >= _WANTED_OUTSIDE:
                        break
                found.append(_quantile(pooled, level))
        least = 0 if self.suffices(level) else normal
        return np.r_[0, np.maximum(found[1:], least)]


def _quantile(counts: np.ndarray, level: float) -> float:
    """From a histogram of n errors, the one of rank level · (n + 1): the conformal quantile."""
    below = np.r_[0, np.cumsum(counts)]
    rank = min(level * (below[-1] + 1), below[-1])
    last = int(np.searchsorted(below, rank))
    return float(2 ** np.interp(rank, below[last - 1 : last + 1], _EDGES[last - 1 : last + 1]))
