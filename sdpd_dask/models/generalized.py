"""The generalized SDPD model, y_t = D(λ0) W y_t + D(λ1) y_{t−1} + D(λ2) W y_{t−1} + ε_t.

It is estimated from all Yule–Walker equations, or from a few local ones.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Kept, Needs, Run, Sent, Tile, joined
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.lags import border_lags, lagged_batches, with_halo
from sdpd_dask.kernels.dynamics.simulation import Process
from sdpd_dask.kernels.estimation.generalized import Estimates, all_equations, local_equations
from sdpd_dask.kernels.series import BATCH_VALUES, batches
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.two_passes import TwoPasses
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.variables import SDPD
from sdpd_dask.weights.matrix import normalized

#: How many of a location's neighbours, the heaviest, lend their own equations.
NEIGHBOURS = 4


class Generalized(Model):
    title = "Generalized"
    takes = ("equations",)
    variables = SDPD
    allows_latent_weights = True

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> Estimator[Any]:
        if options.equations == "local":
            return LocalEquations()
        return TwoPasses.of(all_equations, 14, panel, options, latent)

    def advice(self, check: str) -> str | None:
        if check == "stationary":
            return "A few noisy locations are enough to cause this. Guarded forecasts still hold."
        return None

    def facts(self) -> dict[str, Any]:
        caution = (
            "All equations bias λ0 by more than its standard error shows, badly so if the errors "
            "are correlated across locations. To interpret the coefficients, use equations='local'."
        )
        return {"caution": caution} if self.options["equations"] == "all" else {}

    @classmethod
    def draw(cls, links: csr_array, options: Options, rng: np.random.Generator) -> Process:
        return Process.draw_generalized(
            normalized(links, "l1"), options.errors == "correlated", rng
        )


class LocalEquations(Estimator[None]):
    """The instruments are the lags of y, u, W u and the heaviest neighbours."""

    def needs(self, steps: int, seasons: int) -> Needs:
        work = 30 * 8 * max(BATCH_VALUES, 32 * steps)
        return Needs.usual("exchange", "estimate", seasons=seasons, work=work, exchanged=8 * steps)

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        return Estimated(run.map("estimate", _estimate, run.exchange("exchange", _send_lags)))


def _send_lags(tile: Tile) -> Sent[np.ndarray]:
    return border_lags(tile, tile.series(halo=True))


def _estimate(tile: Tile, sent_lags: Sent[np.ndarray]) -> Kept[Estimates]:
    series, weights = tile.series(halo=True), tile.weights
    u = np.empty((tile.size_with_halo, tile.steps))
    for batch in batches(tile.size, tile.steps):
        u[batch] = series.lag(weights, batch)
    lags, chosen = with_halo(tile, u, sent_lags), _heaviest(weights)

    def others(rows: slice) -> np.ndarray:
        near = [series.own(column) for column in chosen[rows].T]
        return np.stack([lags.lag(weights, rows), *near], axis=1)

    found = (
        local_equations(b.y, b.u, b.island, others(b.rows)) for b in lagged_batches(tile, series)
    )
    return Kept(joined(found))


def _heaviest(weights: csr_array) -> np.ndarray:
    """Each row's heaviest columns, ties in the panel's order; itself where it has too few."""
    size, counts = weights.shape[0], np.diff(weights.indptr)
    rows = np.repeat(np.arange(size), counts)
    order = np.lexsort((-np.abs(weights.data), rows))
    rank = np.arange(len(rows)) - weights.indptr[rows]
    chosen, first = np.repeat(np.arange(size)[:, None], NEIGHBOURS, axis=1), rank < NEIGHBOURS
    chosen[rows[first], rank[first]] = weights.indices[order[first]]
    return chosen
