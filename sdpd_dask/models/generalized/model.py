"""The generalized SDPD model of Dou, Parrella and Yao, with three free coefficients a location.

    y_t = D(λ0) W y_t + D(λ1) y_{t−1} + D(λ2) W y_{t−1} + ε_t

This declares the model: which estimator the options ask for, and what to say about a fit.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.engine.passes.gram import PanelGram
from sdpd_dask.kernels.dynamics.simulation import Process
from sdpd_dask.kernels.scaling import normalized
from sdpd_dask.models.generalized.likelihood import LocalQuasiLikelihood
from sdpd_dask.models.generalized.yule_walker import GeneralizedYuleWalker, from_series
from sdpd_dask.models.protocol.estimator import Estimator
from sdpd_dask.models.protocol.latent_weights import LatentWeights
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.variables import LOCAL_BETA, OVERIDENTIFIED, SDPD


class Generalized(Model):
    title = "Generalized"
    takes = ("equations", "estimator", "factors", "exog")
    variables = SDPD | OVERIDENTIFIED | LOCAL_BETA
    allows_latent_weights = True

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> Estimator[Any]:
        locations, terms = panel.space.size, len(panel.terms)
        if options.estimator == "likelihood":
            return LocalQuasiLikelihood(locations, terms, options.factors)
        gram = PanelGram.choose(options.root_selection, locations, panel.time.steps)
        if latent:
            return LatentWeights(from_series, 14, gram, locations, options)
        return GeneralizedYuleWalker(None if options.equations == "local" or terms else gram, terms)

    @classmethod
    def refuse_options(cls, given: Collection[str], options: Options) -> None:
        if options.estimator == "efficient":
            raise InputError(
                "estimator='efficient' belongs to model='stationary': use that, or leave it out"
            )

    @property
    def _is_likelihood(self) -> bool:
        return self.options.get("estimator") == "likelihood"

    @property
    def _has_all_equations(self) -> bool:
        return self.options.get("equations", "all") == "all" and not self._is_likelihood

    def placebo_options(self) -> dict[str, Any] | None:
        if self._is_likelihood:
            return None
        return {"model": "generalized", "equations": self.options["equations"]}

    def better_options(self) -> dict[str, Any]:
        return {"equations": "local"} if self._has_all_equations and self.has_links else {}

    def advice(self, check: str) -> str | None:
        if check == "stationary":
            return "A few noisy locations are enough to cause this. Guarded forecasts still hold."
        if check == "identified" and "lambda0_lower" in self.dataset:
            return "There, go by lambda0_lower and lambda0_upper, and not by the standard error."
        return None

    def facts(self) -> dict[str, Any]:
        caution = (
            "All equations bias λ0 by more than its standard error shows, badly so if the errors "
            "are correlated across locations. To interpret the coefficients, use equations='local'."
        )
        if not self.has_links:
            caution += " That needs a sparse W, as do the intervals: without one, every λ0 is weak."
        return {"caution": caution} if self._has_all_equations else {}

    @classmethod
    def draw(cls, links: csr_array, options: Options, rng: np.random.Generator) -> Process:
        return Process.draw_generalized(normalized(links, "l1"), options.errors, rng)
