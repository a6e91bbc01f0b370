"""Choosing a forecast's guard, and the width of its intervals, from the training data alone.

The model is fitted again without the last fifth of the span, on a patch of locations that fits in
memory, and every candidate then forecasts that fifth.
"""

import contextlib
import itertools
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sdpd_dask.base.errors import SolveError
from sdpd_dask.base.machine import require_memory
from sdpd_dask.engine import Engine
from sdpd_dask.kernels.dynamics.solvers import Latent
from sdpd_dask.kernels.dynamics.transition import Dynamics
from sdpd_dask.kernels.prediction.forecasting import Bases, Forecaster, Guard, Modes
from sdpd_dask.kernels.series import sample_of
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.patches import patch_of, patch_weights, refit
from sdpd_dask.weights.carried import as_sparse

log = logging.getLogger(__name__)

FEWEST_STEPS = 20
ALPHAS = (30.0, 3.0, 1.0, 0.3, 0.1, 0.02)
#: The longest horizon that is tried. Beyond it a guarded forecast is its base.
_HORIZONS = 24
#: The modes have many coefficients, so they must beat AR(1)'s squared error by this much.
_MARGIN = 0.02


def choose_patch(fit: Model, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The patch's locations, and which of them have their whole equation inside it."""
    most = min(6000, max(300, (1 << 23) // steps))
    if fit.links is not None:
        return patch_of(fit.links, fit.estimated, most)
    if not fit.has_weights:  # Then each equation may hold every location.
        what = f"trying a {fit.title}'s forecasts"
        require_memory(32 * fit.space.size * steps, what, "use fewer times")
    numbers = sample_of(fit.estimated, 1000 if fit.has_weights else fit.space.size)
    return numbers, np.ones(len(numbers), bool)


@dataclass(frozen=True)
class Validation:
    """Forecasts of the last fifth of the times, on a patch, by a fit that has not seen them."""

    fit: Model
    patch: np.ndarray
    whole: np.ndarray
    y: np.ndarray  #: The patch's anomalies.
    sample: np.ndarray  #: The anomalies from which the modes come.
    engine: Engine
    #: Each covariate term's lag in time, and its part of x'β on the patch.
    effects: list[tuple[int, np.ndarray]]
    future_known: bool

    @property
    def _head(self) -> int:
        return self.y.shape[1] - self.y.shape[1] // 5

    @cached_property
    def _origins(self) -> np.ndarray:
        first, last = self._head - 1, self.y.shape[1] - 2
        count = min(400, max(24, 400_000 // len(self.y)), last + 1 - first)
        return np.linspace(first, last, count).round().astype(int)

    @cached_property
    def _dynamics(self) -> Dynamics | None:
        """The model without the held-out steps, or None if too few are left to fit it."""
        dynamics = None if self.fit.links is None else self.fit.dynamics_of_patch(self.patch)
        dynamics = dynamics or self._refitted()
        return dynamics and replace(dynamics, precision=dynamics.precision * self.whole)

    def _refitted(self) -> Dynamics | None:
        fit, names = self.fit, {"model", *self.fit.takes} - {"covariances", "threshold"}
        weights: Any
        if fit.links is None:
            weights, names = "correlation" if fit.has_weights else None, {*names, "normalize"}
        else:
            weights = patch_weights(fit.links, self.patch, self.whole)
        log.info("fitting again without the last fifth of the times, to try forecasts on it")
        options = {name: fit.options.get(name) for name in names}
        if (again := refit(self.y[:, : self._head], weights, options, self.engine)) is None:
            return None
        if again.has_weights and isinstance(again.weights, Latent):
            again.weights = as_sparse(again.weights)
        return again.dynamics

    @cached_property
    def _forecaster(self) -> Forecaster:
        modes = Modes.of(self.sample[:, : self._head])
        bases = Bases.of(self.y[:, : self._head].copy(), modes.series, modes.propagator)
        return Forecaster(self._dynamics or self.fit.dynamics, bases, modes, Guard(0))

    def _effects(self, step: int) -> Any:
        times = np.minimum(self._origins + step, self.y.shape[1] - 1)
        return sum(x[:, times] for lag, x in self.effects if self.future_known or lag >= step)

    @property
    def _horizons(self) -> int:
        return min(_HORIZONS, max(1, (self.y.shape[1] - self._head) // 2))

    def _errors(self, guard: Guard, summed: bool = False) -> Iterator[np.ndarray]:
        """At each horizon that can be tried, the sizes of the errors or of their sum so far.

        They are in units of the AR(1)'s standard error.
        """
        candidate, origins = replace(self._forecaster, guard=guard), self._origins
        state, total = self.y[:, origins], np.zeros(1)
        components = candidate.modes.projection @ np.nan_to_num(self.sample[:, origins])
        pushes: Iterator[Any] = itertools.repeat(0.0)
        if self._dynamics is not None:
            pushes = self._dynamics.pushes(state, self.y[:, origins - 1], self._effects)
        path, spreads = candidate.path(state, components, pushes), candidate.bases.spreads(summed)
        for h, forecast, spread in zip(range(1, self._horizons + 1), path, spreads, strict=False):
            known, rows = origins + h < self.y.shape[1], self.whole & (spread > 0)
            error = forecast - self.y[:, np.where(known, origins + h, 0)]
            total = total + error if summed else error
            errors = total[rows][:, known] / spread[rows, None]
            yield np.abs(errors[~np.isnan(errors)])

    def _scores(self, guard: Guard) -> Iterator[float]:
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            yield from (errors @ errors / max(1, len(errors)) for errors in self._errors(guard))

    def choose_guard(self, steps: int) -> Guard:
        """The guard with the least error one step ahead, for as long as it beats its base."""
        alphas = ALPHAS if self._dynamics is not None else ()
        scores = {
            guard: next(self._scores(guard), np.inf) * (1 + _MARGIN * (base == "modes"))
            for base in ("ar1", "modes")
            for guard in (Guard(np.inf, base, 0), *(Guard(alpha, base) for alpha in alphas))
        }
        best = min(scores, key=scores.__getitem__)
        pairs = zip(self._scores(best), self._scores(best._replace(reach=0)), strict=False)
        ahead = itertools.takewhile(lambda pair: pair[0] < pair[1], itertools.islice(pairs, steps))
        reach = sum(1 for _ in ahead)
        # Known covariates do not fade as the present does, so they help past the horizons tried.
        return best._replace(
            reach=steps if self.future_known and reach == self._horizons else reach
        )

    def widths(self, guard: Guard, steps: int, level: float, summed: bool) -> np.ndarray:
        """Half of each horizon's interval, in units of the AR(1)'s standard error."""
        found = []
        if guard.reach == 0 or self._dynamics is not None:
            with contextlib.suppress(SolveError):
                for errors in itertools.islice(self._errors(guard, summed), steps):
                    found.append(np.quantile(errors, level) if len(errors) else np.nan)
        return np.pad(found or [np.nan], (0, steps - max(1, len(found))), mode="edge")
