"""The classic SDPD model (Yu, de Jong and Lee 2008), with the same coefficients everywhere.

This declares the model: its estimator, the stability and summary of a fit, and its simulation.
"""

from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.base.text import plain_numbers
from sdpd_dask.kernels.dynamics.simulation import Process
from sdpd_dask.kernels.scaling import normalized
from sdpd_dask.models.classic.estimator import VARIABLES, QuasiLikelihood
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel


class Classic(Model):
    title = "Classic"
    takes = ("exog", "effects", "bias_correction", "robust")
    variables = VARIABLES
    mapped: ClassVar = {}
    is_local = False

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> QuasiLikelihood:
        if any(term.lag for term in panel.terms):
            raise InputError(
                "the classic model takes no time lags of covariates: add the lagged variable to "
                "the data, or use another model"
            )
        twoways = options.effects == "twoways"
        return QuasiLikelihood(
            options.exog, twoways, options.bias_correction, options.robust, panel.space.size
        )

    def largest_root(self) -> float:
        if "largest_root" in self.dataset:
            return float(self.dataset["largest_root"])
        return super().largest_root()

    def total_response(self, shocks: np.ndarray) -> np.ndarray:
        """Time effects hide from the fit the root of a change common to all locations."""
        lambda0, lambda1, lambda2 = self.lambdas[:, self.estimated.argmax()]
        sums = (self.weights @ self.estimated.astype(float))[self.estimated]
        if np.allclose(sums, 1) and abs(lambda1 + lambda2) >= abs(1 - lambda0):
            return shocks * np.nan
        return super().total_response(shocks)

    def why_untestable(self) -> str | None:
        if self.options.get("effects") == "twoways":
            return "This test is for fits without time effects."
        return None

    def better_options(self) -> dict[str, Any]:
        shared_shocks = any("effects='twoways'" in warning for warning in self.warnings)
        return {"effects": "twoways"} if shared_shocks else {}

    def facts(self) -> dict[str, Any]:
        result, effects = self.dataset, {}
        terms = {"W*y": "lambda0", "y(t-1)": "lambda1", "W*y(t-1)": "lambda2"}
        pairs = {f"{v}: {term}": (result[v], result[f"{v}_se"]) for term, v in terms.items()}
        if "beta" in result:
            betas = zip(result.beta, result.beta_se, strict=True)
            pairs |= {str(beta.exog.item()): (beta, error) for beta, error in betas}
            both = result[["effect", "effect_se"]].to_dataframe()
            effects = {f"{x}, {run} run, {path}": v for (x, run, path), *v in both.itertuples()}
        pairs["sigma2"] = result["sigma2"], result["sigma2_se"]
        names = ["log_likelihood", "largest_root", "n_obs", "bias_corrected"]
        names += ["aic", "bic", "r_squared", "robust"]
        bias = result.get("lambda0_bias", np.nan)
        return {
            "lambda0_bias": float(bias) if np.isfinite(bias) else None,
            "coefficients": {term: plain_numbers(pair) for term, pair in pairs.items()},
            "effects": {term: plain_numbers(pair) for term, pair in effects.items()},
            **{name: result[name].item() for name in names if name in result},
        }

    @classmethod
    def simulation_settings(cls, options: Options) -> dict[str, Any]:
        lambda0, lambda1, lambda2 = options.coefficients or (0, 0, 0)
        if not all(abs(lambda1 + lambda2 * w) < 1 - lambda0 * w for w in (-1, 1)):
            raise InputError(f"the coefficients {options.coefficients} are not stable: shrink them")
        return {"errors": "independent"}

    @classmethod
    def draw(cls, links: csr_array, options: Options, rng: np.random.Generator) -> Process:
        return Process.draw_classic(normalized(links, "l1"), options.coefficients, rng)
