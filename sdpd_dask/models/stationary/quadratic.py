"""The two passes of the paper's estimator with a sparse W, which is the default fit.

A location's root depends on the Gram matrix of the whole panel. So the first pass sums that
matrix, and the second takes each batch of locations through `kernels.section3`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdpd_dask.engine import Needs, Run, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.gram import GramInputs, GramParts, PanelGram
from sdpd_dask.kernels.design import Column, Design, SeriesDesign
from sdpd_dask.kernels.gaps.bases import best_covariances
from sdpd_dask.kernels.gaps.design import EntrywiseDesign
from sdpd_dask.kernels.gaps.locations import Gaps
from sdpd_dask.kernels.gram import Gram
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.protocol.designs import Equation, collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.stationary.kernels import section3
from sdpd_dask.models.stationary.kernels.entrywise_moments import EntrywiseMoments
from sdpd_dask.models.stationary.kernels.influence import influence
from sdpd_dask.models.stationary.kernels.series_moments import SeriesMoments

#: The values in a tile. There is little work for each, so large tiles pay by their short borders.
_TILE_VALUES = 1 << 24
#: A tile is cut into at most this many batches, since each costs some calls from Python.
_MOST_BATCHES = 32
#: The float64 copies of a batch that section 3 holds at once.
ARRAYS = 8
_COLUMNS = [Column(0), Column(1), Column(0, 1), Column(1, 1)]


@dataclass(frozen=True)
class Quadratic(Estimator[GramParts]):
    gram: PanelGram
    with_influence: bool = False

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = self.gram.needs(seasons, ARRAYS)
        needs = needs.plus(bytes_per_location=ARRAYS * 8 * steps // _MOST_BATCHES)
        preferred = max(needs.preferred_locations, _TILE_VALUES // steps)
        return replace(needs, preferred_locations=preferred)

    def first_pass(self, tile: Tile, series: Series) -> GramParts:
        return self.gram.parts(tile, series)

    def estimate(self, run: Run, baselines: Baselines, first: GramParts) -> Estimated:
        gram = self.gram.inputs(first, run.space.size)
        local = estimation_pass(run, baselines, self.estimate_tile, gram)
        return Estimated(local, {}, {"root_selection": self.gram.method})

    def estimate_tile(self, tile: Tile, inputs: GramInputs) -> Estimates:
        gram, equation = self.gram.in_tile(tile, inputs), OwnAndLag(tile)
        equation.least = max(self.gram.batch, -(-tile.size // _MOST_BATCHES))
        parts = []
        for rows, design in local_designs(equation):
            found = section3.estimate(_moments(design, gram), tile.islands[rows])
            parts.append((rows, found | influence(design, found) if self.with_influence else found))
        return collected(tile.size, parts)


class OwnAndLag(Equation):
    """The columns y and u = W y, each at t and at t − 1."""

    def from_series(self, rows: np.ndarray, gaps: Gaps | None) -> SeriesDesign:
        y, u = both = np.empty((2, len(rows), self.tile.steps))
        self.series.own(rows, out=y)
        self.series.lag(self.tile.weights, rows, out=u)
        if gaps:
            gaps.recentre(rows, y, u)
        return SeriesDesign(both, _COLUMNS)

    def from_entries(self, gaps: Gaps) -> Iterator[tuple[np.ndarray, EntrywiseDesign]]:
        for rows, found in best_covariances(self.series, map(gaps.y_and_u, gaps.groups())):
            yield rows, EntrywiseDesign(found, _COLUMNS, self.tile.steps)


def _moments(design: Design, gram: Gram) -> section3.Moments:
    if isinstance(design, EntrywiseDesign):
        return EntrywiseMoments(design.found)
    assert isinstance(design, SeriesDesign)
    return SeriesMoments(design.series[0], design.series[1], gram)


def from_series(y: np.ndarray, u: np.ndarray, island: np.ndarray, gram: Gram) -> Estimates:
    """Section 3 for rows of y and u that are at hand, as those of the latent W are."""
    return section3.estimate(SeriesMoments(y, u, gram), island)
