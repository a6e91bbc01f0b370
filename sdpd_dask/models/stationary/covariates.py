"""The stationary model with covariates, in two rounds.

The neighbours' covariates move u, and so instrument it. The first round uses W x. Where neighbours'
slopes differ in sign that says little, so the second uses W (x'β), with the first round's β.
"""

from dataclasses import dataclass

import numpy as np

from sdpd_dask.engine import Kept, Needs, Run, Sent, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.lags import instrument_series
from sdpd_dask.kernels.series import batches
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.protocol.designs import collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.protocol.instrumented import (
    InstrumentedEquation,
    instrumented_needs,
    send_lags,
)
from sdpd_dask.models.stationary.kernels.covariates import estimate


@dataclass(frozen=True)
class WithCovariates(Estimator[None]):
    terms: int
    with_influence: bool = False

    def needs(self, steps: int, seasons: int) -> Needs:
        return instrumented_needs(
            "start", "estimate", steps=steps, seasons=seasons, terms=self.terms
        )

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        lags = run.map("exchange", send_lags)
        beta, effects = run.map("start", _first_round, lags)
        inputs = lags, beta, effects, self.with_influence
        return Estimated(estimation_pass(run, baselines, _second_round, *inputs))


class _WithEffects(InstrumentedEquation):
    """The second round's equation, whose instrument at time t is W (x'β)."""

    def __init__(
        self, tile: Tile, lags: Sent[np.ndarray], beta: np.ndarray, sent: Sent[np.ndarray]
    ) -> None:
        super().__init__(tile, lags)
        self.effects = instrument_series(tile, _effects(self, beta, np.arange(tile.size)), sent)

    def covariate_instruments(self, rows: np.ndarray) -> np.ndarray:
        return self.effects.lag(self.tile.weights, rows)[:, None]


def _fitted(equation: InstrumentedEquation, with_influence: bool = False) -> Estimates:
    tile, terms = equation.tile, len(equation.tile.terms)
    settings = tile.seasons.kept, tile.usable_steps, with_influence
    parts = (
        (rows, estimate(design, terms, tile.islands[rows], *settings))
        for rows, design in local_designs(equation)
    )
    return collected(tile.size, parts)


def _effects(equation: InstrumentedEquation, beta: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """x'β over the tile and its halo, with only `rows` filled in."""
    effects = np.empty((equation.tile.size_with_halo, equation.tile.steps))
    for some in (rows[batch] for batch in batches(len(rows), equation.tile.steps)):
        effects[some] = (beta[some, None] @ equation.covariates.terms(some))[:, 0]
    return effects


def _first_round(tile: Tile, lags: Sent[np.ndarray]) -> tuple[Kept[np.ndarray], Sent[np.ndarray]]:
    equation = InstrumentedEquation(tile, lags)
    beta = np.nan_to_num(_fitted(equation)["beta"])
    return Kept(beta), Sent(_effects(equation, beta, tile.border))


def _second_round(
    tile: Tile,
    lags: Sent[np.ndarray],
    beta: Kept[np.ndarray],
    sent: Sent[np.ndarray],
    influence: bool,
) -> Estimates:
    return _fitted(_WithEffects(tile, lags, tile.own(beta), sent), influence)
