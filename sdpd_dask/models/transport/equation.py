"""The transport model's series in a tile: y, its difference from each side, and the covariates."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Kept, Run, Tile
from sdpd_dask.kernels.design import SeriesDesign
from sdpd_dask.kernels.gaps.design import EntrywiseDesign
from sdpd_dask.kernels.gaps.locations import Gaps
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.kernels.status import fewest_pairs
from sdpd_dask.models.protocol.designs import Equation
from sdpd_dask.models.transport.kernels import regression, through_gaps
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.matrix import link_rows
from sdpd_dask.weights.sides import AxisPositions, Frame, Sides, positions_of


class Positions(NamedTuple):
    """Where the locations lie, as an input of passes. A tile sorts its links into sides by it."""

    frame: Frame
    values: Kept[np.ndarray] | AxisPositions

    @classmethod
    def of(cls, run: Run, space: Space) -> "Positions":
        if regular := AxisPositions.of(space):
            return cls(*regular)
        frame, positions = positions_of(space)
        return cls(frame, run.keep("positions", positions, halo=True))

    def sides(self, tile: Tile, adjacent: bool = False) -> Sides:
        if isinstance(self.values, AxisPositions):
            return Sides(
                tile.weights, self.frame, self.values.at(tile.locations_with_halo), adjacent
            )
        return Sides(tile.weights, self.frame, tile.own(self.values), adjacent)


def stacked(
    series: Series, differences: csr_array, sides: int, rows: np.ndarray, terms: np.ndarray
) -> np.ndarray:
    """y, the K `Sides.differences` and the covariates' `terms` (n, q, T), as (1 + K + q, n, T)."""
    stack = np.empty((1 + sides + terms.shape[1], len(rows), terms.shape[2]))
    series.own(rows, out=stack[0])
    for side in range(sides):
        series.lag(differences, sides * rows + side, out=stack[1 + side])
    stack[1 + sides :] = terms.swapaxes(0, 1)
    return stack


def spread_ratios(series: Series, weights: csr_array) -> np.ndarray:
    """For each link, the location's standard deviation over its neighbour's.

    With gaps both are taken at their common times. The chance of which times each one lacks would
    otherwise pass for a slope in variance.
    """
    rows, columns, steps = link_rows(weights), weights.indices, series.values.shape[1]
    with np.errstate(all="ignore"):
        ratios = series.spread[rows] / series.spread[columns]
        gappy = np.flatnonzero(np.minimum(series.observed[rows], series.observed[columns]) < steps)
        for links in (gappy[batch] for batch in batches(len(gappy), steps)):
            common = through_gaps.common_squares(
                series.own(rows[links]), series.own(columns[links])
            )
            is_enough = (common[2] >= 2 * fewest_pairs(steps)) & (common[0] * common[1] > 0)
            ratios[links[is_enough]] = np.sqrt(common[0] / common[1])[is_enough]
    return np.where(np.isfinite(ratios), ratios, 1)


class TransportEquation(Equation):
    """The equation of the maps. Every neighbour is brought to the location's own spread.

    So a slope in variance is not read as memory, while y and β keep the data's units.
    """

    def __init__(
        self,
        tile: Tile,
        series: Series,
        terms: Callable[[np.ndarray], np.ndarray],
        sides: Sides,
        ratios: np.ndarray,
    ) -> None:
        """`terms` gives the covariates at some rows. `ratios` are as from `spread_ratios`."""
        super().__init__(tile, series)
        self.terms, self.sides, self.ratios = terms, sides, ratios
        self._differences = sides.differences(ratios)

    def stack(self, rows: np.ndarray) -> np.ndarray:
        return stacked(self.series, self._differences, self.sides.count, rows, self.terms(rows))

    def from_series(self, rows: np.ndarray, gaps: Gaps | None) -> SeriesDesign:
        stack, differences = self.stack(rows), slice(1, 1 + self.sides.count)
        if gaps and (ragged := gaps.ragged[rows]).any():
            # The neighbours' baselines come from different times, and their errors would drown the
            # small differences of a smooth field. So each difference gets a baseline of its own.
            stack[differences, ragged] = gaps.anomalies(stack[differences, ragged])
        return SeriesDesign(stack, regression.columns(self.sides.count, len(self.tile.terms)))

    def from_entries(self, gaps: Gaps) -> Iterator[tuple[np.ndarray, EntrywiseDesign]]:
        return through_gaps.designs(gaps, self.sides.shares, self.ratios)
