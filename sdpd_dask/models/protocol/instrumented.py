"""The equation of an SDPD model at each location, with a few nearby series as instruments for u_t.

u_t = (W y)_t is correlated with the error, so it needs instruments. The design's columns are:

    y_t, u_t                      the two endogenous series
    y_{t−1}, u_{t−1}              the lags
    x_t                           the covariates' terms, and any regressors that all locations share
    (W u)_{t−1}, neighbours_{t−1} excluded instruments
    (W x)_t                       further excluded instruments, if there are covariates

The generalized model uses it, and so does the stationary model with covariates.
"""

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Needs, Sent, Tile
from sdpd_dask.engine.passes.lags import Covariates, border_lags, instrument_series
from sdpd_dask.kernels.design import Column, SeriesDesign
from sdpd_dask.kernels.gaps.locations import Gaps
from sdpd_dask.kernels.series import BATCH_VALUES
from sdpd_dask.models.protocol.designs import Equation

#: How many of a location's neighbours, the heaviest, are instruments.
NEIGHBOURS = 4


def instrumented_needs(*passes: str, steps: int, seasons: int, terms: int) -> Needs:
    work = (30 + 6 * terms) * 8 * max(BATCH_VALUES, 32 * steps)
    exchanged = 8 * steps * (1 + bool(terms))
    return Needs.usual("exchange", *passes, seasons=seasons, work=work, exchanged=exchanged)


def send_lags(tile: Tile) -> Sent[np.ndarray]:
    """The pass "exchange", which gives each tile its halo's u, for the instrument W u."""
    return border_lags(tile, tile.series(halo=True))


class InstrumentedEquation(Equation):
    def __init__(
        self, tile: Tile, lags: Sent[np.ndarray], shared: np.ndarray | None = None
    ) -> None:
        """`lags` come from `send_lags`. `shared` holds regressors (r, T) of all locations."""
        super().__init__(tile)
        self.covariates, self.heaviest = Covariates(tile), heaviest_neighbours(tile.weights)
        self.shared = np.empty((0, tile.steps)) if shared is None else shared
        u = np.empty((tile.size_with_halo, tile.steps))
        self.series.lag(tile.weights, slice(None), u[: tile.size])
        self.u = instrument_series(tile, u, lags)

    def covariate_instruments(self, rows: np.ndarray) -> np.ndarray:
        """The excluded instruments that enter at time t, as (rows, instruments, T)."""
        spatial = [term._replace(spatial=True) for term in self.tile.terms if not term.spatial]
        return self.covariates.terms(rows, spatial)

    def from_series(self, rows: np.ndarray, gaps: Gaps | None) -> SeriesDesign:
        y, u = self.series.own(rows), self.series.lag(self.tile.weights, rows)
        if gaps:
            gaps.recentre(rows, y, u)
        included = [*self.covariates.terms(rows).swapaxes(0, 1)]
        included += [np.broadcast_to(series, y.shape) for series in self.shared]
        lagged = [self.u.lag(self.tile.weights, rows), *map(self.series.own, self.heaviest[rows].T)]
        stack = np.stack(
            [y, u, *included, *lagged, *self.covariate_instruments(rows).swapaxes(0, 1)]
        )

        first, last = 2 + len(included), 2 + len(included) + len(lagged)
        columns = [Column(0), Column(1), Column(0, 1), Column(1, 1), *map(Column, range(2, first))]
        columns += [Column(k, 1, required=False) for k in range(first, last)]
        columns += [Column(k, 0, required=False) for k in range(last, len(stack))]
        return SeriesDesign(stack, columns)


def heaviest_neighbours(weights: csr_array) -> np.ndarray:
    """Each row's `NEIGHBOURS` heaviest columns, with ties in the panel's order.

    A row with fewer links is filled up with its own number, which repeats y_{t−1} and drops out.
    """
    size, counts = weights.shape[0], np.diff(weights.indptr)
    rows = np.repeat(np.arange(size), counts)
    order = np.lexsort((-np.abs(weights.data), rows))
    rank = np.arange(len(rows)) - weights.indptr[rows]
    chosen, first = np.repeat(np.arange(size)[:, None], NEIGHBOURS, axis=1), rank < NEIGHBOURS
    chosen[rows[first], rank[first]] = weights.indices[order[first]]
    return chosen
