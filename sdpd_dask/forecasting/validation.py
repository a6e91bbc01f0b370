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
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, SdpdWarning, SolveError
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine
from sdpd_dask.kernels.dynamics.solvers import Latent
from sdpd_dask.kernels.dynamics.transition import Dynamics
from sdpd_dask.kernels.prediction.forecasting import Bases, Forecaster, Guard, Modes
from sdpd_dask.kernels.series import sample_of
from sdpd_dask.models.protocol.fitting import Fit
from sdpd_dask.models.protocol.keywords import FITTING
from sdpd_dask.models.protocol.model import Model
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


def patch_of(links: csr_array, usable: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many locations in a few connected clumps, and which have all their neighbours."""
    degrees, seeds = (
        np.diff(links.indptr),
        np.random.default_rng(0).permutation(np.flatnonzero(usable)),
    )
    inside, whole = np.zeros((2, len(usable)), bool)
    if len(numbers := np.union1d(seeds[: most + 1], links[seeds[: most + 1]].indices)) <= most:
        return numbers, usable[numbers]
    while True:
        frontier = np.flatnonzero(inside & ~whole & usable)
        if not len(frontier):
            frontier = seeds[~whole[seeds]][:12]
        room = most - np.count_nonzero(inside)
        fitting = np.count_nonzero(np.cumsum(1 + degrees[frontier]) <= room)
        frontier = frontier[: max(fitting, int(not whole.any()))]
        if not len(frontier):
            return np.flatnonzero(inside), whole[inside]
        inside[frontier] = whole[frontier] = inside[links[frontier].indices] = True


@dataclass(frozen=True)
class Validation:
    """Forecasts of the last fifth of the times, on a patch, by a fit that has not seen them."""

    fit: Model
    patch: np.ndarray
    whole: np.ndarray
    y: np.ndarray  #: The patch's anomalies.
    sample: np.ndarray  #: The anomalies from which the modes come.
    engine: Engine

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
        rows, links, dynamics = self.patch, self.fit.links, None
        weights: Any = "correlation" if self.fit.has_weights else None
        if links is not None:
            weights = csr_array(links[rows][:, rows] * self.whole[:, None])
            dynamics = self.fit.dynamics_of_patch(rows, weights)
        dynamics = dynamics or self._refitted(weights)
        return dynamics and replace(dynamics, precision=dynamics.precision * self.whole)

    def _refitted(self, weights: Any) -> Dynamics | None:
        names = {"model", *self.fit.takes} - {"covariances", "threshold"}
        names |= {"normalize"} if self.fit.links is None else set()
        options = Options(FITTING, {name: self.fit.options.get(name) for name in names})
        log.info("fitting again without the last fifth of the times, to try forecasts on it")
        with warnings.catch_warnings(action="ignore", category=SdpdWarning):
            try:
                refit = Fit(self.y[:, : self._head].T, weights, options).fitted(self.engine)
            except InputError:
                return None
        if refit.has_weights and isinstance(refit.weights, Latent):
            refit.weights = as_sparse(refit.weights)
        return refit.dynamics

    @cached_property
    def _forecaster(self) -> Forecaster:
        modes = Modes.of(self.sample[:, : self._head])
        bases = Bases.of(self.y[:, : self._head].copy(), modes.series, modes.propagator)
        return Forecaster(self._dynamics or self.fit.dynamics, bases, modes, Guard(0))

    def _errors(self, guard: Guard) -> Iterator[np.ndarray]:
        """At each horizon that can be tried, the errors' sizes in units of the AR(1)'s."""
        candidate, origins, steps = (
            replace(self._forecaster, guard=guard),
            self._origins,
            self.y.shape[1],
        )
        components = candidate.modes.projection @ np.nan_to_num(self.sample[:, origins])
        horizons = range(1, min(_HORIZONS, max(1, (steps - self._head) // 2)) + 1)
        path = candidate.path(self.y[:, origins], components)
        for h, forecast, spread in zip(horizons, path, candidate.bases.spreads(), strict=False):
            known, rows = origins + h < steps, self.whole & (spread > 0)
            errors = (forecast[:, known] - self.y[:, origins[known] + h])[rows] / spread[rows, None]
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
        return best._replace(reach=sum(1 for _ in ahead))

    def widths(self, guard: Guard, steps: int, level: float) -> np.ndarray:
        """Half of each horizon's interval, in units of the AR(1)'s standard error."""
        found = []
        if guard.reach == 0 or self._dynamics is not None:
            with contextlib.suppress(SolveError):
                for errors in itertools.islice(self._errors(guard), steps):
                    found.append(np.quantile(errors, level) if len(errors) else np.nan)
        return np.pad(found or [np.nan], (0, steps - max(1, len(found))), mode="edge")
