"""The passes of the paper's estimator with a sparse W, which read the panel once if they can.

A location's root depends on the Gram matrix G of the whole panel. So the first pass sums G, and the
second fits. But if two tiles give a good `Guess` at G, the first pass fits the others too. It
leaves open only a tile's border and the close calls, and sets aside the few series that those need.
If the guess holds for G, the second pass takes just those. Either way, the estimates are the same.
"""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Kept, Needs, Run, Summed, Tile
from sdpd_dask.engine.passes.baselines import (
    Baselines,
    begin_baselines,
    find_baselines,
    keep_anomalies,
)
from sdpd_dask.engine.passes.gaps import Gaps, overwrite
from sdpd_dask.engine.passes.instruments import InstrumentInputs, Instruments
from sdpd_dask.engine.planner import MOST_SET_ASIDE
from sdpd_dask.kernels.estimation.guessed_gram import Guess
from sdpd_dask.kernels.estimation.moments import Estimates
from sdpd_dask.kernels.estimation.root_choice import Chooser
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.estimator import Estimated, Estimator, LastPass
from sdpd_dask.models.stationary import quadratic, through_gaps

log = logging.getLogger(__name__)

#: The work for each value is so little that larger tiles than usual pay, by their shorter borders.
_TILE_VALUES = 1 << 24
#: Larger batches pay too, by fewer calls. A tile is cut into at most so many, and fitting one holds
#: so many float64 copies of it.
_MOST_BATCHES, _ARRAYS = 32, 8


class Early(NamedTuple):
    """What the first pass has fitted by a guess."""

    estimates: Kept[Estimates] | None = None
    #: Where the second pass must fit again. It reads the tile again if that is everywhere.
    is_open: Kept[np.ndarray] | None = None


class First(NamedTuple):
    gram: Summed[np.ndarray] | None
    anomalies: Kept[np.ndarray] | None
    early: Early


@dataclass(frozen=True)
class SparseWeights(Estimator[First]):
    instruments: Instruments

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = self.instruments.needs(seasons, _ARRAYS)
        needs = needs.plus(bytes_per_location=_ARRAYS * 8 * steps // _MOST_BATCHES)
        preferred = max(needs.preferred_locations, _TILE_VALUES // steps)
        is_gram = self.instruments.form == "gram"
        return replace(needs, preferred_locations=preferred, sets_aside=is_gram)

    def survey(self, run: Run) -> tuple[Baselines, First]:
        guess = None
        if run.plan.sets_aside:
            ahead = begin_baselines(run, _probes(run), self._first_pass, None)
            guess = Guess.of(*(one.gram.value for one in ahead if one.gram))
        baselines, first = find_baselines(run, self._first_pass, guess)
        if guess and first.gram and not guess.holds_for(first.gram.value):
            log.debug("the first tiles were unlike the whole panel, so all are read again")
            first = first._replace(early=Early())
        return baselines, first

    def _first_pass(self, tile: Tile, series: Series, guess: Guess | None) -> First:
        gram = self.instruments.sums(tile, series)
        anomalies = None if gram else keep_anomalies(tile, series)
        return First(gram, anomalies, self._early(tile, series, guess) if guess else Early())

    def _early(self, tile: Tile, series: Series, guess: Guess) -> Early:
        usable = series.status == 0
        weights = tile.inner_weights(usable)
        estimates = self._fitted(series, weights, guess)
        is_open = estimates.status & Status.ESTIMATED == 0  # As it is where no root was chosen.
        is_open[tile.border] = True
        is_open &= usable
        needed = _with_neighbours(is_open, weights)
        if len(needed) > MOST_SET_ASIDE * tile.size:
            is_open[:] = True
        else:
            tile.set_aside(series.values[needed])
        return Early(Kept(estimates), Kept(is_open))

    def estimate(self, run: Run, baselines: Baselines, first: First) -> Estimated:
        instruments = self.instruments.inputs(first.anomalies, first.gram, run.space.size)
        second = LastPass(self._second_pass, (instruments, first.early, _probes(run)))
        return Estimated(second, {}, {"root_selection": self.instruments.method})

    def _second_pass(
        self, tile: Tile, instruments: InstrumentInputs, early: Early, probes: list[int]
    ) -> Estimates:
        selector = self.instruments.selector(tile, instruments)
        early = Early() if tile.index in probes else early
        if not (early.estimates and early.is_open) or (is_open := tile.own(early.is_open)).all():
            return self._fitted(tile.series(halo=True), tile.weights, selector)
        estimates, rows = tile.own(early.estimates), np.flatnonzero(is_open)
        needed = _with_neighbours(is_open, tile.weights)
        series = Series.fit(tile.set_aside_with_halo(len(needed)), tile.seasons)
        columns = np.r_[needed, tile.size : tile.size_with_halo]
        overwrite(
            estimates, rows, self._fitted(series, _among(tile.weights[rows], columns), selector)
        )
        return estimates

    def _fitted(self, series: Series, weights: csr_array, chooser: Chooser) -> Estimates:
        """Each row of W, entry by entry or else from whole neighbourhoods.

        The series are those of W's columns, and the first of them are those of its rows.
        """
        (size, _), gaps = weights.shape, Gaps.of(weights, series)
        counts = np.zeros(size, np.int32), np.zeros(size, np.int16)
        estimates, is_left = (
            Estimates._make([*np.full((5, size), np.nan), *counts]),
            np.ones(size, bool),
        )
        for rows, found in through_gaps.estimate(gaps) if gaps else ():
            overwrite(estimates, rows, found)
            is_left[rows] = False

        left = np.flatnonzero(is_left & (series.status[:size] == 0))
        weights = weights[left] if len(left) < size else weights
        island = np.diff(weights.indptr) == 0
        least = max(self.instruments.batch, -(-size // _MOST_BATCHES))
        for batch in batches(len(left), series.values.shape[1], least):
            y, u = series.own(left[batch]), series.lag(weights, batch)
            if gaps:
                gaps.recentre(left[batch], y, u)
            overwrite(estimates, left[batch], quadratic.estimate(y, u, island[batch], chooser))
        return estimates


def _probes(run: Run) -> list[int]:
    """Two large tiles that lie far apart."""
    large = np.flatnonzero(run.plan.tiling.sizes >= np.median(run.plan.tiling.sizes))
    return large[[len(large) // 4, -1 - len(large) // 4]].tolist()


def _with_neighbours(chosen: np.ndarray, weights: csr_array) -> np.ndarray:
    """The numbers of the chosen rows of a tile, and then those of their other neighbours in it."""
    rows, is_near = np.flatnonzero(chosen), np.zeros(weights.shape[1], bool)
    is_near[weights[rows].indices] = True
    return np.r_[rows, np.flatnonzero(is_near[: len(chosen)] & ~chosen)]


def _among(rows: csr_array, columns: np.ndarray) -> csr_array:
    """With only those columns. The links keep their order, and so sums over them their rounding."""
    place = np.zeros(rows.shape[1], np.int32)
    place[columns] = np.arange(len(columns))
    return csr_array((rows.data, place[rows.indices], rows.indptr), (rows.shape[0], len(columns)))
