"""Stochastic EM, the core of the careful gap-filling method, on one patch.

Each sweep fits a triangular space-time autoregression (see `equations`) to the data as completed by
the last draw of the gaps. It then solves for the gaps' conditional mean, and draws them again.
Drawing, where plain EM would take expectations, avoids the gaps' full covariance. `careful`
averages the sweeps. Arrays are (p, N): the T times and the `MARGINS` around them.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.filling.kernels.equations import GUARD, OWN_LAGS, Equations
from sdpd_dask.filling.kernels.ordering import dissimilarities, farthest_first
from sdpd_dask.filling.kernels.regression import Prior, cross_products
from sdpd_dask.filling.kernels.variances import Variances

#: The record's lags and lead reach into times before and after it, which are gaps like any other.
#: Arrays have this many columns before and after the record.
MARGINS = GUARD + OWN_LAGS, 1 + GUARD
_RECORD, _INSIDE = slice(MARGINS[0], -MARGINS[1]), slice(GUARD, -GUARD)
#: The equations of the times outside the record lack some terms, and so get this small weight.
_OUTSIDE_WEIGHT = 0.02
#: A location's parents at the same time, and how many of them also act a step earlier and later.
_PARENTS, _SHIFTED_PARENTS = 12, 4
#: Conjugate-gradient steps for a draw and for a mean. A mean starts from the last sweep's.
_DRAW_STEPS, _MEAN_STEPS = 6, 8
#: Warming up ends when two sweeps lower the logarithm of the residuals' variance by under this.
_SETTLED, _FEWEST_WARM_UPS, _MOST_WARM_UPS = 0.3, 5, 21


class Sweep(NamedTuple):
    volatile: bool
    mean: np.ndarray  #: (p, T) the gaps' means under this sweep's model.
    variance: np.ndarray  #: A noisy estimate of their variances.


class ChainSetting(NamedTuple):
    """What a chain knows of its patch, beside the values. Times include the `MARGINS`."""

    calendar: np.ndarray  #: (q, N) a constant, and any trend and harmonics.
    season: np.ndarray  #: (N,)
    hops: np.ndarray  #: (p, p) links between the locations.
    limits: np.ndarray  #: (2, p, 1) the least and greatest value that a draw may take.


class _SweepModel(NamedTuple):
    """One sweep's fitted model A y = μ + e. The gaps' precision is their part of A' D(w) A."""

    volatile: bool
    equations: Equations
    drift: np.ndarray  #: μ, the calendar's part of each equation.
    weights: np.ndarray  #: w = 1 / Var e
    gains: np.ndarray  #: The preconditioner, from `Equations.gains`.

    def gradient(self, field: np.ndarray) -> np.ndarray:
        """−A' D(w) (A y − μ), which `solve` turns into the step from `field` to the gaps' mean."""
        errors = self.equations.residuals(field) - self.drift
        return self.equations.transposed(-self.weights * errors)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """A' D(√w) s for random signs s, which `solve` turns into a draw's deviation."""
        signs = 2 * rng.integers(2, size=self.weights.shape, dtype=np.bool_).astype(np.float32) - 1
        return self.equations.transposed(np.sqrt(self.weights) * signs)

    def solve(self, rhs: np.ndarray, steps: int) -> np.ndarray:
        return self.equations.solve(rhs, self.weights, self.gains, steps)


class Chain:
    """The state of stochastic EM on standardised series (p, T), with NaN for gaps.

    Sweeps alternate between steady error variances, which follow only the season, and volatile
    ones, which also follow local bursts. Neither is better on all data.
    """

    def __init__(
        self, y: np.ndarray, start: np.ndarray, setting: ChainSetting, rng: np.random.Generator
    ) -> None:
        """`start` is a first guess at the gaps."""
        self._setting, self._rng = setting, rng
        size, steps = y.shape
        observed = int(np.median(np.isfinite(y).sum(axis=1)))  # Short records afford few terms.
        self._parents = min(_PARENTS, size - 1, observed // 4)
        self._shifted = min(_SHIFTED_PARENTS, self._parents, observed // 20)
        of_parents = np.repeat([0, 1, -1], [self._parents, self._shifted, self._shifted])
        self._lags = np.r_[1 : OWN_LAGS + 1, of_parents]
        self._prior = Prior(len(self._lags), len(setting.calendar))
        self._cycles = np.linalg.qr(setting.calendar[:, _RECORD].T)[0].astype(np.float32)
        near = csr_array(setting.hops <= 1).astype(np.float32)
        self._nearby = csr_array(near / near.sum(axis=1)[:, None])
        self._weight_of_time = np.zeros(steps + sum(MARGINS), np.float32)
        self._weight_of_time[_INSIDE], self._weight_of_time[_RECORD] = _OUTSIDE_WEIGHT, 1
        self._draw = np.pad(start.astype(np.float32, order="C"), ((0, 0), MARGINS), "edge")
        self._draw *= self._weight_of_time > 0
        self._relative = dict.fromkeys((False, True), np.ones_like(self._draw))
        self._mean: np.ndarray | None = None
        self._misfits: list[float] = []
        self.observe(y)

    def observe(self, y: np.ndarray) -> None:
        """Treat the finite values of y as observed from now on, as when holes are put back."""
        known = np.isfinite(y)
        self._seen = np.pad(known, ((0, 0), MARGINS)).astype(np.float32, order="C")
        self._gaps = (1 - self._seen) * (self._weight_of_time > 0)
        self._variances = Variances(self._seen, self._setting.season, self._nearby)
        for field in (self._draw, self._mean):
            if field is not None:
                np.copyto(field[:, _RECORD], y, where=known)

    def warm_up(self) -> None:
        """Sweeps that only move the draw, and so take one solve each, until the model settles."""
        for done in range(_MOST_WARM_UPS):
            if done >= _FEWEST_WARM_UPS and self._misfits[-3] - self._misfits[-1] < _SETTLED:
                break
            fit = self._fit()
            rhs = fit.gradient(self._draw) + fit.noise(self._rng)
            self._draw = self._limited(self._draw + fit.solve(rhs, _DRAW_STEPS))

    def sweep(self) -> Sweep:
        """Refit the model, solve for the gaps' mean, and draw them again."""
        fit, last = self._fit(), self._draw if self._mean is None else self._mean
        self._mean = self._limited(last + fit.solve(fit.gradient(last), _MEAN_STEPS))
        deviation = fit.solve(noise := fit.noise(self._rng), _DRAW_STEPS)
        self._draw = self._limited(self._mean + deviation)
        # A gap's variance given all other values is known. Only the rest is left to the draw.
        alone = 1 / fit.equations.diagonal(fit.weights)[:, _RECORD]
        variance = alone + (deviation[:, _RECORD] - alone * noise[:, _RECORD]) ** 2
        return Sweep(fit.volatile, self._mean[:, _RECORD].copy(), variance)

    def _fit(self) -> _SweepModel:
        """Choose parents afresh, and regress each location on the draw where it is observed."""
        draw, seen, calendar = self._draw, self._seen, self._setting.calendar
        done, counts = len(self._misfits), seen.sum(axis=1)
        if done % 4 == 0:
            anomalies = draw[:, _RECORD] - draw[:, _RECORD] @ self._cycles @ self._cycles.T
            self._distances = dissimilarities(anomalies, self._setting.hops)
        order, near = farthest_first(self._distances, self._parents, self._rng)
        own, nearest = np.indices((len(draw), OWN_LAGS))[0], near[:, : self._shifted]
        parents, volatile = np.hstack([own, near, nearest, nearest]), done % 2 == 1

        # Volatile variances come from the very values that they weigh, and so count for less.
        rows = seen / (np.sqrt(self._relative[True]) if volatile else self._relative[False])
        grams = cross_products(draw, rows, parents, self._lags, calendar)
        rounds = 2 if done < 2 or len(draw) < 200 else 1  # Few locations teach the prior slowly.
        complete = np.all(near >= 0, axis=1)
        found = self._prior.coefficients(grams, counts, complete, rounds, self._rng)
        on_parents, on_calendar = np.hsplit(found, [len(self._lags)])
        equations = Equations(order, parents, self._lags, on_parents, draw.shape[1])
        drift = (on_calendar @ calendar).astype(np.float32)

        squares = (equations.residuals(draw) - drift) ** 2
        self._misfits.append(float(np.log(np.vecdot(seen, squares) / counts + 1e-12).mean()))
        self._relative[volatile] = relative = self._variances.of(squares, volatile)
        sigma2 = np.vecdot(seen, squares / relative) / counts
        sigma2 += 1e-3 * np.median(sigma2) + 1e-9
        weights = self._weight_of_time / (sigma2[:, None] * relative)
        gains = equations.gains(weights, self._gaps)
        return _SweepModel(volatile, equations, drift, weights, gains)

    def _limited(self, field: np.ndarray) -> np.ndarray:
        low, high = self._setting.limits
        field[:, _INSIDE].clip(low, high, out=field[:, _INSIDE])
        return field
