"""Choosing a forecast's guard, and the width of its intervals, from the training data alone.

The model is fitted again without the last fifth of the span, on a patch of locations that fits in
memory, and every candidate then forecasts that fifth.
"""

import contextlib
import itertools
import logging
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.analysis.passes import patch_of
from sdpd_dask.errors import InputError, SdpdWarning, SolveError
from sdpd_dask.kernels.dynamics import Dynamics
from sdpd_dask.kernels.forecasting import Bases, Forecaster, Guard, Modes
from sdpd_dask.kernels.linear import Latent, Pencil
from sdpd_dask.machine import require_memory
from sdpd_dask.models.fitting import Fit
from sdpd_dask.models.survey import sample_of
from sdpd_dask.options import FitOptions
from sdpd_dask.weights.carried import weights_matrix

log = logging.getLogger(__name__)

FEWEST_STEPS = 20
ALPHAS = (30.0, 3.0, 1.0, 0.3, 0.1, 0.02)
#: The longest horizon that is tried. Beyond it a guarded forecast is its base.
_HORIZONS = 24
#: The modes have many coefficients, so they must beat AR(1)'s squared error by this much.
_MARGIN = 0.02


def choose_patch(fitted: Fitted, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The patch's locations, and which of them have their whole equation inside it."""
    most = min(6000, max(300, (1 << 23) // steps))
    if fitted.links is not None:
        return patch_of(fitted.links, fitted.estimated, most)
    if fitted.model == "var":
        require_memory(
            32 * fitted.space.size * steps, "trying a VAR's forecasts", "use fewer times"
        )
    numbers = sample_of(fitted.estimated, fitted.space.size if fitted.model == "var" else 1000)
    return numbers, np.ones(len(numbers), bool)


@dataclass(frozen=True)
class Trial:
    fitted: Fitted
    patch: np.ndarray
    whole: np.ndarray
    y: np.ndarray  #: The patch's anomalies.
    sample: np.ndarray  #: The anomalies from which the modes come.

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
        fitted, rows = self.fitted, self.patch
        weights = "correlation" if isinstance(fitted.weights, Latent) else None
        if fitted.links is not None:
            weights = csr_array(fitted.links[rows][:, rows] * self.whole[:, None])
        if fitted.model == "classic":  # Three coefficients cannot be overfitted.
            lambda0, lambda1, lambda2 = fitted.lambdas[:, rows]
            precision = fitted.dynamics.precision[rows] * self.whole
            before = Pencil(lambda1, lambda2, weights)
            return Dynamics(Pencil.of(lambda0, weights), before, precision)
        names = ("model", "estimator", "equations", "normalize")
        options = {name: fitted.options.get(name) for name in names[: 3 + (fitted.links is None)]}
        log.info("fitting again without the last fifth of the times, to try forecasts on it")
        with warnings.catch_warnings(action="ignore", category=SdpdWarning):
            try:
                again = Fit(self.y[:, : self._head].T, weights, FitOptions.parse(options)).run()
            except InputError:
                return None
        refit = Fitted(again.dataset)
        if isinstance(refit.weights, Latent):
            refit.weights = weights_matrix(again.dataset)
        return replace(refit.dynamics, precision=refit.dynamics.precision * self.whole)

    @cached_property
    def _forecaster(self) -> Forecaster:
        modes = Modes.of(self.sample[:, : self._head])
        bases = Bases.of(self.y[:, : self._head].copy(), modes.series, modes.propagator)
        return Forecaster(self._dynamics or self.fitted.dynamics, bases, modes, Guard(0))

    def _errors(self, guard: Guard) -> Iterator[np.ndarray]:
        """At each horizon that can be tried, the errors' sizes in units of the AR(1)'s."""
        trial, origins, steps = (
            replace(self._forecaster, guard=guard),
            self._origins,
            self.y.shape[1],
        )
        components = trial.modes.projection @ np.nan_to_num(self.sample[:, origins])
        horizons = range(1, min(_HORIZONS, max(1, (steps - self._head) // 2)) + 1)
        path = trial.path(self.y[:, origins], components)
        for h, forecast, spread in zip(horizons, path, trial.bases.spreads(), strict=False):
            known, rows = origins + h < steps, self.whole & (spread > 0)
            errors = (forecast[:, known] - self.y[:, origins[known] + h])[rows] / spread[rows, None]
            yield np.abs(errors[~np.isnan(errors)])

    def _scores(self, guard: Guard) -> Iterator[float]:
        with contextlib.suppress(SolveError, np.linalg.LinAlgError):
            yield from (errors @ errors / max(1, len(errors)) for errors in self._errors(guard))

    def choose(self, steps: int) -> Guard:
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
        return best._replace(reach=sum(1 for _ in ahead))

    def widths(self, guard: Guard, steps: int, level: float) -> np.ndarray:
        """Half of each horizon's interval, in units of the AR(1)'s standard error."""
        found = []
        if guard.reach == 0 or self._dynamics is not None:
            with contextlib.suppress(SolveError):
                for errors in itertools.islice(self._errors(guard), steps):
                    found.append(np.quantile(errors, level) if len(errors) else np.nan)
        return np.pad(found or [np.nan], (0, steps - max(1, len(found))), mode="edge")
