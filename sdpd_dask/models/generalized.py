"""The generalized SDPD model, by all Yule–Walker equations or by a few local ones."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.kernels.generalized import all_equations, local_equations
from sdpd_dask.kernels.series import BATCH_VALUES
from sdpd_dask.models.base import Model, Variables, as_variables, joined
from sdpd_dask.models.lags import receive_lags, send_lags, sparse_batches
from sdpd_dask.models.stationary import Stationary
from sdpd_dask.models.survey import Survey, read_series, tile_needs

#: How many of a location's neighbours, the heaviest, lend their own equations.
NEIGHBOURS = 4


@dataclass(frozen=True)
class Generalized(Stationary):
    """It needs the same passes as the stationary model, and the same Gram matrix."""

    def needs(self, steps: int, seasons: int) -> Needs:
        return self.lags.needs(self.instruments.needs(("survey", "estimate"), seasons, arrays=14))

    def _estimate_tile(self, tile: Tile) -> Record:
        times_gram = self.instruments.selector(tile).times_gram
        return joined(
            all_equations(y, u, island, times_gram)
            for _, y, u, island in self.lags.batches(tile, self.instruments.batch)
        )


class LocalGeneralized(Model):
    def needs(self, steps: int, seasons: int) -> Needs:
        work = 30 * 8 * max(BATCH_VALUES, 32 * steps)
        return tile_needs(("survey", "exchange", "estimate"), seasons, work, 8 * steps)

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        space.map("exchange", send_lags)
        space.map("estimate", self._estimate_tile)
        return as_variables(space, space.gather("estimate"), found)

    def _estimate_tile(self, tile: Tile) -> Record:
        series, weights = read_series(tile, halo=True), tile.weights()
        lags, chosen = receive_lags(tile, series, weights), _heaviest(weights)

        def others(rows: slice) -> np.ndarray:
            near = [series.own(column) for column in chosen[rows].T]
            return np.stack([lags.lag(weights, rows), *near], axis=1)

        return joined(
            local_equations(y, u, island, others(rows))
            for rows, y, u, island in sparse_batches(tile, series, weights)
        )


def _heaviest(weights: csr_array) -> np.ndarray:
    """Each row's heaviest columns, ties in the panel's order; itself where it has too few."""
    size, counts = weights.shape[0], np.diff(weights.indptr)
    rows = np.repeat(np.arange(size), counts)
    order = np.lexsort((-np.abs(weights.data), rows))
    rank = np.arange(len(rows)) - weights.indptr[rows]
    chosen, first = np.repeat(np.arange(size)[:, None], NEIGHBOURS, axis=1), rank < NEIGHBOURS
    chosen[rows[first], rank[first]] = weights.indices[order[first]]
    return chosen
