"""Forecasts of anomalies: two simple bases, and the model's forecast held near one of them.

States are (p, m) arrays, with a column for each origin.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.dynamics.solvers import Latent, Solver, by_row, iterate
from sdpd_dask.kernels.dynamics.transition import Dynamics

MODES = 15


class Modes(NamedTuple):
    """A linear inverse model: a VAR(1) of the leading principal components of a sample."""

    projection: np.ndarray  #: (k, n): from the sample's anomalies to the components.
    series: np.ndarray  #: (k, T), orthonormal.
    propagator: np.ndarray  #: (k, k)

    @classmethod
    def of(cls, sample: np.ndarray) -> "Modes":
        y = np.nan_to_num(sample)
        count, wide = min(MODES, len(y), max(1, y.shape[1] // 8)), y.shape[1] > len(y)
        gram = y @ y.T if wide else y.T @ y
        values, vectors = scipy.linalg.eigh(
            gram, subset_by_index=(len(gram) - count, len(gram) - 1)
        )
        kept = values > 1e-12 * values[-1]
        values, vectors = values[kept, None], vectors.T[kept]
        projection = vectors / np.sqrt(values) if wide else vectors @ y.T / values
        series = projection @ y
        propagator = np.linalg.lstsq(series[:, :-1].T, series[:, 1:].T)[0].T
        radius = np.abs(np.linalg.eigvals(propagator)).max(initial=1)
        return cls(projection, series, propagator / radius)


class Bases(NamedTuple):
    """Each location's AR(1); and its share of the modes, with an AR(1) of what they leave."""

    slope: np.ndarray
    variance: np.ndarray
    loadings: np.ndarray
    rest_slope: np.ndarray
    modes_variance: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, series: np.ndarray, propagator: np.ndarray) -> "Bases":
        missing = np.isnan(y)
        seen = np.maximum(1 - missing.mean(axis=1, keepdims=True), 1e-9)
        loadings = np.where(missing, 0, y) @ series.T / seen
        rest, expected = y - loadings @ series, loadings @ (propagator @ series)
        slope, variance = _autoregression(y, y, np.zeros_like(y))
        rest_slope, modes_variance = _autoregression(y, rest, expected)
        return cls(slope, variance, loadings, rest_slope, modes_variance)

    def spreads(self, summed: bool) -> Iterator[np.ndarray]:
        """The standard deviation of the AR(1)'s error at each horizon, or of its errors' sum."""
        variance, echo = self.variance, np.ones(len(self.slope))
        while True:
            yield np.sqrt(variance)
            echo = summed + self.slope * echo
            variance = variance + self.variance * echo**2

    def autoregression(self, state: np.ndarray) -> Iterator[np.ndarray]:
        state = np.nan_to_num(state)
        while True:
            yield (state := by_row(self.slope, state))

    def inverse_model(self, modes: Modes, components: np.ndarray) -> Iterator[np.ndarray]:
        while True:
            yield self.loadings @ (components := modes.propagator @ components)

    def both(self, state: np.ndarray, modes: Modes, components: np.ndarray) -> Iterator[np.ndarray]:
        rest = np.nan_to_num(state - self.loadings @ components)
        for large in self.inverse_model(modes, components):
            yield large + (rest := by_row(self.rest_slope, rest))


@compiled
def _autoregression(
    y: np.ndarray, x: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """x's lag-1 slope φ, and the mean square of y_{t+1} − expected_t − φ x_t."""
    slopes, variances = np.zeros(len(y)), np.empty(len(y))
    for i in range(len(y)):
        xx = xy = xe = ee = pairs = 0.0
        for t in range(y.shape[1] - 1):
            usable = not np.isnan(x[i, t] + x[i, t + 1])
            before, now = (x[i, t] if usable else 0.0), (x[i, t + 1] if usable else 0.0)
            e = y[i, t + 1] - expected[i, t] if usable else 0.0
            xx, xy, xe, ee = xx + before * before, xy + before * now, xe + before * e, ee + e * e
            pairs += 1.0 if usable else 0.0
        if xx > 0:
            slopes[i] = min(max(xy / xx, -1.0), 1.0)
        variances[i] = max(ee - slopes[i] * (2 * xe - slopes[i] * xx), 1e-12 * ee) / pairs
    return slopes, variances


class Guard(NamedTuple):
    """How firmly the model is held to which base. Zero is the plain formula."""

    alpha: float
    base: str = "ar1"  #: Or "modes".
    #: The last horizon at which the model is used at all.
    reach: float = np.inf


@dataclass(frozen=True)
class Forecaster:
    """f minimises Σ (S f − B y)² / σ² + α Σ (f − base)² / v, where v is the base's variance."""

    dynamics: Dynamics
    bases: Bases
    modes: Modes
    guard: Guard

    def path(
        self, state: np.ndarray, components: np.ndarray, pushes: Iterator[Any]
    ) -> Iterator[np.ndarray]:
        """The forecasts for one step ahead, two steps, and so on. See `Dynamics.pushes`."""
        model = self.dynamics
        if self.guard.alpha == 0:
            yield from model.path(state, pushes)
        state = model.completed(state)
        bases = self.bases.autoregression(state)
        if self.guard.base == "modes":
            bases = self.bases.both(state, self.modes, components)
        for horizon, base, push in zip(itertools.count(1), bases, pushes, strict=False):
            if horizon <= self.guard.reach:
                misfit = by_row(model.precision, model.before @ state + push - model.now @ base)
                state = base + self._solve(model.now.transposed_times(misfit))
            else:
                state = base
            yield state

    @cached_property
    def _solve(self) -> Callable[[np.ndarray], np.ndarray]:
        """For the matrix S' D(1/σ²) S + α D(1/v)."""
        s, precision = self.dynamics.now, self.dynamics.precision
        variance = self.bases.modes_variance if self.guard.base == "modes" else self.bases.variance
        hold = self.guard.alpha / np.where(variance > 0, variance, np.nanmedian(variance) or 1)
        if isinstance(s.weights, Latent):

            def times(x: np.ndarray) -> np.ndarray:
                return s.transposed_times(precision * (s @ x)) + hold * x

            return partial(iterate, times, diagonal=precision + hold)
        scaled = sp.diags_array(np.sqrt(precision)) @ s.sparse
        if scaled.nnz > 0.02 * len(hold) ** 2 and len(hold) <= 6000:
            dense = scaled.toarray()
            factor = scipy.linalg.cho_factor(dense.T @ dense + np.diag(hold))
            return partial(scipy.linalg.cho_solve, factor)
        return Solver(sp.csr_array(scaled.T @ scaled + sp.diags_array(hold)), True).solve
