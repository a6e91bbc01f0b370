"""The stationary SDPD model: z_t = D(λ1) z_{t−1} + ε_t, where z = y − D(λ0) W y."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.options import Options
from sdpd_dask.engine.passes.correlations import refuse_too_many_pairs
from sdpd_dask.kernels.dynamics.simulation import Process
from sdpd_dask.models.protocol.estimator import Estimator
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.two_passes import TwoPasses
from sdpd_dask.models.stationary import quadratic
from sdpd_dask.models.stationary.covariances import SuppliedCovariances, Thresholded
from sdpd_dask.models.stationary.efficient import Efficient
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.variables import SDPD, Variable
from sdpd_dask.weights.matrix import normalized


class Stationary(Model):
    title = "Stationary"
    takes = ("estimator", "threshold", "covariances")
    variables = SDPD | {
        "lambda0_lower": Variable("lower end of the 95% interval of lambda0"),
        "lambda0_upper": Variable("upper end of the 95% interval of lambda0"),
        "overid_p": Variable("p-value of the over-identification test of the model"),
    }
    allows_latent_weights = True
    is_restricted = True

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> Estimator[Any]:
        if options.estimator == "efficient":
            return Efficient()
        if supplied := cls.estimator_without_data(options):
            supplied.refuse_unlike(panel.space)
            return supplied
        if options.threshold is not None:
            refuse_too_many_pairs(panel.space.size, "a threshold")
            return Thresholded(options.threshold)
        return TwoPasses.of(quadratic.estimate, 8, panel, options, latent)

    @classmethod
    def estimator_without_data(cls, options: Options) -> SuppliedCovariances | None:
        if not options.covariances:
            return None
        return SuppliedCovariances.open(options.covariances, options.storage_options)

    @classmethod
    def refuse_options(cls, given: Collection[str]) -> None:
        if len(given) > 1:
            raise InputError(f"{some(given)} do not go together: give one of them")

    def responses(self, locations: np.ndarray) -> Iterator[np.ndarray]:
        """A shock moves only its own location's z, so the impact keeps its shape as it decays."""
        response = self.dynamics.impact(locations)
        while True:
            yield response
            response = response * self.lambdas[1, locations]

    def total_response(self, locations: np.ndarray) -> np.ndarray:
        decay = self.lambdas[1, locations]
        return self.dynamics.impact(locations) / np.where(np.abs(decay) < 1, 1 - decay, np.nan)

    def advice(self, check: str) -> str | None:
        if check == "identified" and self.options["estimator"] != "efficient":
            return "λ1 is little affected. estimator='efficient' gives intervals that hold there."
        return None

    @classmethod
    def draw(cls, links: csr_array, options: Options, rng: np.random.Generator) -> Process:
        """The paper's own designs have rows of unit length."""
        weights = normalized(links, "l1" if options.design in ("rook", "queen") else "l2")
        return Process.draw(weights, options.errors == "correlated", rng)
