"""The transport model's series in a tile: y, its difference from each side, and the covariates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Kept, Run, Tile
from sdpd_dask.engine.passes.lags import Covariates
from sdpd_dask.kernels.design import SeriesDesign
from sdpd_dask.kernels.gaps.design import EntrywiseDesign
from sdpd_dask.kernels.gaps.locations import Gaps
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.protocol.designs import Equation
from sdpd_dask.models.transport.kernels import regression, through_gaps
from sdpd_dask.panel.space.locations import Space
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

    def sides(self, tile: Tile) -> Sides:
        if isinstance(self.values, AxisPositions):
            return Sides(tile.weights, self.frame, self.values.at(tile.locations_with_halo))
        return Sides(tile.weights, self.frame, tile.own(self.values))


def stacked(series: Series, sides: Sides, rows: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """y, the K differences and the covariates' `terms` (n, q, T), as (1 + K + q, n, T)."""
    stack = np.empty((1 + sides.count + terms.shape[1], len(rows), terms.shape[2]))
    series.own(rows, out=stack[0])
    for side in range(sides.count):
        series.lag(sides.differences, sides.count * rows + side, out=stack[1 + side])
    stack[1 + sides.count :] = terms.swapaxes(0, 1)
    return stack


class TransportEquation(Equation):
    def __init__(self, tile: Tile, positions: Positions) -> None:
        super().__init__(tile)
        self.sides, self.covariates = positions.sides(tile), Covariates(tile)
        self._last: tuple[np.ndarray, np.ndarray] | None = None

    def stack(self, rows: np.ndarray) -> np.ndarray:
        """The series of a batch. They are kept, since the stable form wants them too."""
        if self._last is None or self._last[0] is not rows:
            self._last = rows, stacked(self.series, self.sides, rows, self.covariates.terms(rows))
        return self._last[1]

    def from_series(self, rows: np.ndarray, gaps: Gaps | None) -> SeriesDesign:
        stack, differences = self.stack(rows), slice(1, 1 + self.sides.count)
        if gaps and (ragged := gaps.ragged[rows]).any():
            # The neighbours' baselines come from different times, and their errors would drown the
            # small differences of a smooth field. So each difference gets a baseline of its own.
            stack = stack.copy()
            stack[differences, ragged] = gaps.anomalies(stack[differences, ragged])
        return SeriesDesign(stack, regression.columns(self.sides.count, len(self.tile.terms)))

    def from_entries(self, gaps: Gaps) -> Iterator[tuple[np.ndarray, EntrywiseDesign]]:
        return through_gaps.designs(gaps, self.sides.shares)
