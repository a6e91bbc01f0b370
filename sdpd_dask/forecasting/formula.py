"""Forecasts by the fitted model's own formula, as opposed to the learnt filters.

For an SDPD model that is y[t + 1] = (I − D(λ0) W)⁻¹ (D(λ1) + D(λ2) W) y[t]. The inverse can magnify
errors in the estimates, so the formula has to earn its weight. `FormulaOnPatch` gives the forward
trials its out-of-sample forecasts on a patch of locations. If it does well there, or the guard is
off, `Formula` computes it at all locations. A backtest always does, in order to score it.
"""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import SolveError
from sdpd_dask.base.machine import require_memory
from sdpd_dask.engine import Engine
from sdpd_dask.forecasting.covariates import Effects
from sdpd_dask.forecasting.kernels.anomalies import Baseline, Clock, Removal
from sdpd_dask.kernels.dynamics.solvers import Latent
from sdpd_dask.kernels.dynamics.transition import Dynamics
from sdpd_dask.kernels.series import sample_of
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.patches import patch_of, patch_weights, refit
from sdpd_dask.weights.carried import as_sparse

log = logging.getLogger(__name__)

#: An anomaly beyond this counts as an overflow, since sums of its squares soon would be one.
_LARGEST = 1e100


def varying(fit: Model) -> np.ndarray:
    """The locations that have a series to forecast, even if its gaps left it no estimates."""
    return fit.estimated | ~fit.flagged(Status.MASKED | Status.CONSTANT)


def choose_patch(fit: Model, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The locations for the trials, and which of them have all their neighbours among them."""
    most = min(6000, max(300, (1 << 22) // steps))
    if fit.links is not None:
        return patch_of(fit.links, varying(fit), most)
    if not fit.has_weights:  # Then each equation may hold every location.
        what = f"trying a {fit.title}'s forecasts"
        require_memory(64 * fit.space.size * steps, what, "use fewer times")
    numbers = sample_of(varying(fit), 1000 if fit.has_weights else fit.space.size)
    return numbers, np.ones(len(numbers), bool)


@dataclass(frozen=True)
class FormulaOnPatch:
    """The formula's forecasts on a patch, refitted without the held-out times where needed."""

    fit: Model
    patch: np.ndarray
    whole: np.ndarray
    values: np.ndarray
    clock: Clock
    removal: Removal  #: The baseline that the fit removes.
    engine: Engine
    #: Each covariate term's lag in time, and its part of x'β on the patch.
    effects: list[tuple[int, np.ndarray]]
    future_known: bool

    def __call__(self, known: int, origins: np.ndarray) -> Iterator[np.ndarray]:
        """Yield forecasts (patch, origins) by horizon, having learnt from the first `known` times.

        It stops early if those times are too few for a fit, or if a solve fails.
        """
        (y, baseline), last = self._anomalies(self.values, known), self.values.shape[1] - 1
        terms = [(lag, self._anomalies(x, known)[0]) for lag, x in self.effects]
        dynamics = None if self.fit.links is None else self.fit.dynamics_of_patch(self.patch)
        if (dynamics := dynamics or self._refitted(y[:, :known])) is None:
            return

        def effects(step: int) -> Any:
            times = np.minimum(origins + step, last)
            return sum(x[:, times] for lag, x in terms if self.future_known or lag >= step)

        pushes = dynamics.pushes(y[:, origins], y[:, origins - 1], effects)
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            for h, ahead in enumerate(dynamics.path(y[:, origins], pushes), 1):
                yield ahead + baseline.at(self.clock, origins + h)

    def _anomalies(self, values: np.ndarray, known: int) -> tuple[np.ndarray, Baseline]:
        baseline = self.removal.baseline(values[:, :known], self.clock)[0]
        y = values - baseline.at(self.clock, slice(values.shape[1]))
        return np.where(np.isinf(y), np.nan, y), baseline

    def _refitted(self, y: np.ndarray) -> Dynamics | None:
        fit, names = self.fit, {"model", *self.fit.takes} - {"covariances", "threshold"}
        weights: Any
        if fit.links is None:
            weights, names = "correlation" if fit.has_weights else None, {*names, "normalize"}
        else:
            weights = patch_weights(fit.links, self.patch, self.whole)
        log.info("fitting again without the last times, to try forecasts on them")
        options = {name: fit.options.get(name) for name in names}
        if (again := refit(y, weights, options, self.engine)) is None:
            return None
        if again.has_weights and isinstance(again.weights, Latent):
            again.weights = as_sparse(again.weights)
        return again.dynamics


class Formula:
    """The fit's forecasts at all locations. The solve couples them all, so the driver does it."""

    def __init__(self, fit: Model, labels: pd.Index, first: int) -> None:
        """`labels` are of consecutive steps, starting `first` steps after the fit's last."""
        self.fit, self._labels, self._first = fit, labels, first
        self.baseline = functools.lru_cache(max(2, (1 << 21) // fit.space.size))(self.removed)

    def removed(self, step: int, covariate: str | None = None) -> np.ndarray:
        """What the fit would remove at a step, from the panel or from a covariate."""
        return self.fit.baseline(self._labels[step : step + 1], self._first + step, covariate)

    def path(
        self, read: Callable[[int], np.ndarray], origins: np.ndarray, effects: Effects
    ) -> Iterator[np.ndarray]:
        """(p, origins) at one horizon after another. `read` gives the values at a step."""
        dynamics = self.fit.dynamics

        def anomalies(steps: np.ndarray) -> np.ndarray:
            return np.column_stack([read(step) - self.baseline(step) for step in steps.tolist()])

        state = anomalies(origins)
        previous = state if dynamics.error_memory is None else anomalies(origins - 1)
        pushes = dynamics.pushes(state, previous, functools.partial(effects, origins))
        for h, ahead in enumerate(dynamics.path(state, pushes)):
            if not (np.abs(ahead) < _LARGEST).all():
                raise SolveError("the forecast overflows, since the fit is unstable: use the guard")
            yield ahead + np.column_stack([*map(self.baseline, (origins + h + 1).tolist())])
