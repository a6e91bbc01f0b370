"""The stationary SDPD model (Parrella): z_t = D(λ1) z_{t−1} + ε_t, where z = y − D(λ0) W y.

This declares the model: which estimator the options ask for, how a fit responds to a shock, and
how the paper's simulations draw from it.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.options import Options
from sdpd_dask.engine.passes.correlations import refuse_too_many_pairs
from sdpd_dask.engine.passes.gram import PanelGram
from sdpd_dask.kernels.dynamics.simulation import Process
from sdpd_dask.kernels.dynamics.solvers import by_row
from sdpd_dask.kernels.scaling import normalized
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.estimator import Estimator
from sdpd_dask.models.protocol.latent_weights import LatentWeights
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.stationary import quadratic
from sdpd_dask.models.stationary.covariances import SuppliedCovariances, Thresholded
from sdpd_dask.models.stationary.covariates import WithCovariates
from sdpd_dask.models.stationary.efficient import Efficient
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.variables import LOCAL_BETA, OVERIDENTIFIED, SDPD


class Stationary(Model):
    title = "Stationary"
    takes = ("estimator", "threshold", "covariances", "exog", "factors")
    variables = SDPD | OVERIDENTIFIED | LOCAL_BETA
    allows_latent_weights = True
    is_restricted = True

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> Estimator[Any]:
        if panel.terms:
            return WithCovariates(len(panel.terms))
        if options.estimator == "efficient":
            return Efficient()
        if supplied := cls.estimator_without_data(options):
            supplied.refuse_unlike(panel.space)
            return supplied
        if options.threshold is not None:
            refuse_too_many_pairs(panel.space.size, "a threshold")
            return Thresholded(options.threshold)
        size = panel.space.size
        gram = PanelGram.choose(options.root_selection, size, panel.time.steps, only_chooses=True)
        if latent:
            return LatentWeights(quadratic.from_series, quadratic.ARRAYS, gram, size, options)
        return quadratic.Quadratic(gram)

    @classmethod
    def estimator_without_data(cls, options: Options) -> SuppliedCovariances | None:
        if not options.covariances:
            return None
        return SuppliedCovariances.open(options.covariances, options.storage_options)

    @classmethod
    def refuse_options(cls, given: Collection[str], options: Options) -> None:
        if options.estimator == "likelihood":
            raise InputError(
                "estimator='likelihood' belongs to model='generalized': use that, or leave it out"
            )
        if "covariances" not in given:  # Supplied matrices have no series to take factors from.
            given = [name for name in given if name != "factors"]
        if len(given) > 1:
            raise InputError(f"{some(given)} do not go together: give one of them")

    def responses(self, shocks: np.ndarray) -> Iterator[np.ndarray]:
        """A shock to one location moves only its own z, so the impact keeps its shape."""
        if np.count_nonzero(shocks) > shocks.shape[1]:
            yield from super().responses(shocks)
        response, decay = self.dynamics.now.solve(shocks), self.lambdas[1, shocks.argmax(axis=0)]
        while True:
            yield response
            response = response * decay

    def total_response(self, shocks: np.ndarray) -> np.ndarray:
        stable = np.abs(self.lambdas[1]) < 1
        total = self.dynamics.now.solve(
            by_row(1 / np.where(stable, 1 - self.lambdas[1], 1), shocks)
        )
        return np.where(shocks[~stable].any(axis=0), np.nan, total)

    def placebo_options(self) -> dict[str, Any]:
        return {"estimator": self.options["estimator"]}

    def better_options(self) -> dict[str, Any]:
        is_plain = self.options["estimator"] == "quadratic" and not len(self.beta)
        helps = is_plain and self.has_links and self.flagged(Status.WEAK).any()
        return {"estimator": "efficient", "threshold": None} if helps else {}

    def advice(self, check: str) -> str | None:
        if check == "identified" and self.better_options():
            return "λ1 is little affected. estimator='efficient' gives intervals that hold there."
        return None

    @classmethod
    def draw(cls, links: csr_array, options: Options, rng: np.random.Generator) -> Process:
        """The paper's own designs have rows of unit length."""
        weights = normalized(links, "l1" if options.design in ("rook", "queen") else "l2")
        return Process.draw(weights, options.errors, rng)
