"""The columns of each location's own equation, with the few nearby series that instrument u_t.

They are y_t, u_t, y_{t−1}, u_{t−1}, the covariates' terms, any further regressors, and then the
instruments: W u and the heaviest neighbours a step earlier, and the terms' spatial lags.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine.outputs import Sent
from sdpd_dask.engine.passes.gaps import Gaps
from sdpd_dask.engine.passes.lags import Batch, Covariates, border_lags, lagged_batches, with_halo
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.estimation.regression import Column, Design
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches

#: How many of a location's neighbours, the heaviest, are instruments.
NEIGHBOURS = 4


def local_needs(*passes: str, steps: int, seasons: int, terms: int) -> Needs:
    work = (30 + 6 * terms) * 8 * max(BATCH_VALUES, 32 * steps)
    exchanged = 8 * steps * (1 + bool(terms))
    return Needs.usual("exchange", *passes, seasons=seasons, work=work, exchanged=exchanged)


def send_lags(tile: Tile) -> Sent[np.ndarray]:
    """The pass "exchange", which must come before `local_designs`."""
    return border_lags(tile, tile.series(halo=True))


def local_designs(
    tile: Tile,
    sent_lags: Sent[np.ndarray],
    covariates: Covariates | None = None,
    *,
    series: Series | None = None,
    least: int = 32,
    shared: np.ndarray | None = None,
    instruments: Callable[[slice], np.ndarray] | None = None,
) -> Iterator[tuple[Batch, Design]]:
    """`shared` holds regressors (r, T) of all locations. `instruments` replaces the terms' lags."""
    series, weights, covariates = (
        series or tile.series(halo=True),
        tile.weights,
        covariates or Covariates(tile),
    )
    u = np.empty((tile.size_with_halo, tile.steps))
    for rows in batches(tile.size, tile.steps):
        u[rows] = series.lag(weights, rows)
    lags, chosen = with_halo(tile, u, sent_lags), _heaviest(weights)
    spatial = [term._replace(spatial=True) for term in tile.terms if not term.spatial]
    shared = np.empty((0, tile.steps)) if shared is None else shared
    gaps = Gaps.of(tile.weights, series)
    for batch in lagged_batches(tile, series, least, covariates):
        rows = batch.rows
        if gaps:
            gaps.recentre(rows, batch.y, batch.u)
        included = [
            *batch.terms.swapaxes(0, 1),
            *(np.broadcast_to(s, batch.y.shape) for s in shared),
        ]
        earlier = [lags.lag(weights, rows), *(series.own(column) for column in chosen[rows].T)]
        now = instruments(rows) if instruments else covariates.terms(np.r_[rows], spatial)
        stack = np.stack([batch.y, batch.u, *included, *earlier, *now.swapaxes(0, 1)], axis=1)
        first, last = 2 + len(included), 2 + len(included) + len(earlier)
        columns = [Column(0), Column(1), Column(0, 1), Column(1, 1), *map(Column, range(2, first))]
        columns += [Column(row, int(row < last), False) for row in range(first, stack.shape[1])]
        yield batch, Design(stack, columns)


def _heaviest(weights: csr_array) -> np.ndarray:
    """Each row's heaviest columns, ties in the panel's order; itself where it has too few."""
    size, counts = weights.shape[0], np.diff(weights.indptr)
    rows = np.repeat(np.arange(size), counts)
    order = np.lexsort((-np.abs(weights.data), rows))
    rank = np.arange(len(rows)) - weights.indptr[rows]
    chosen, first = np.repeat(np.arange(size)[:, None], NEIGHBOURS, axis=1), rank < NEIGHBOURS
    chosen[rows[first], rank[first]] = weights.indices[order[first]]
    return chosen
