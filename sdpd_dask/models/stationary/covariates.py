"""The stationary model with covariates, in two rounds.

The neighbours' covariates move u, and so instrument it. The first round uses W x. Where neighbours'
slopes differ in sign that says little, so the second uses W (x'β), with the first round's β.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdpd_dask.engine import Kept, Needs, Run, Sent, Tile, joined
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.lags import Covariates, with_halo
from sdpd_dask.engine.passes.local_instruments import local_designs, local_needs, send_lags
from sdpd_dask.kernels.estimation.stationary_covariates import Estimates, estimate
from sdpd_dask.kernels.series import batches
from sdpd_dask.models.protocol.estimator import Estimated, Estimator


@dataclass(frozen=True)
class WithCovariates(Estimator[None]):
    terms: int

    def needs(self, steps: int, seasons: int) -> Needs:
        return local_needs("start", "estimate", steps=steps, seasons=seasons, terms=self.terms)

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        lags = run.exchange("exchange", send_lags)
        beta, effects = run.map("start", _first_round, lags)
        return Estimated(run.map("estimate", _second_round, lags, beta, effects))


def _round(
    tile: Tile,
    lags: Sent[np.ndarray],
    covariates: Covariates,
    instruments: Callable[[slice], np.ndarray] | None = None,
) -> Estimates:
    return joined(
        estimate(design, len(tile.terms), batch.island, tile.seasons.kept, tile.usable_steps)
        for batch, design in local_designs(tile, lags, covariates, instruments=instruments)
    )


def _effects(tile: Tile, covariates: Covariates, beta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """x'β over the tile and its halo, with only `rows` filled in."""
    effects = np.empty((tile.size_with_halo, tile.steps))
    for some in (rows[batch] for batch in batches(len(rows), tile.steps)):
        effects[some] = (beta[some, None] @ covariates.terms(some))[:, 0]
    return effects


def _first_round(tile: Tile, lags: Sent[np.ndarray]) -> tuple[Kept[np.ndarray], Sent[np.ndarray]]:
    covariates = Covariates(tile)
    beta = np.nan_to_num(_round(tile, lags, covariates).beta)
    return Kept(beta), Sent(_effects(tile, covariates, beta, tile.border))


def _second_round(
    tile: Tile, lags: Sent[np.ndarray], beta: Kept[np.ndarray], sent: Sent[np.ndarray]
) -> Kept[Estimates]:
    covariates = Covariates(tile)
    effects = with_halo(
        tile, _effects(tile, covariates, tile.own(beta), np.arange(tile.size)), sent
    )
    return Kept(
        _round(tile, lags, covariates, lambda rows: effects.lag(tile.weights, rows)[:, None])
    )
