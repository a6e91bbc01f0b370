"""Any fitted model as S y_t = B y_{t−1} + ε_t, and what follows from those two matrices."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy.optimize import linear_sum_assignment
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from sdpd_dask.base.errors import SolveError
from sdpd_dask.kernels.dynamics.solvers import DIRECT_LIMIT, Latent, Pencil, by_row
from sdpd_dask.kernels.factors import SharedShocks

#: S counts as nearly singular if it shrinks some pattern to under this share of its size.
NEARLY_SINGULAR = 0.05


@dataclass(frozen=True)
class Dynamics:
    now: Pencil  #: S
    before: Pencil | np.ndarray  #: B
    precision: np.ndarray  #: 1 / σ², and zero where a location has no equation.
    #: φ, if the errors are an AR(1) at each location. S is then I, and B may be on any matrix.
    error_memory: np.ndarray | None = None
    #: Shocks that were taken out before the fit. The matrices apply to what those leave of y.
    shared: SharedShocks | None = None

    def completed(self, y: np.ndarray) -> np.ndarray:
        """y with each missing value replaced by λ0 times its spatial lag, so that z is zero there.

        λ0 is limited to the size that gives the neighbours' weighted mean, which a model without
        λ0 takes.
        """
        missing, weights = np.isnan(y), self.now.weights
        y = np.where(missing, 0, y)
        if not isinstance(weights, Latent) and missing[self.precision > 0].any():
            limit = 1 / np.maximum(abs(weights).sum(axis=1), 1e-300)
            share = np.clip(-self.now.spatial, -limit, limit) if self.now.spatial.any() else limit
            for _ in range(4):
                y[missing] = by_row(share, weights @ y)[missing]
        return y

    def step(self, y: np.ndarray) -> np.ndarray:
        return self.now.solve(self.before @ y)

    def _own_part(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Maps (p, m) less the shared shocks, and the factors (N, m) of those."""
        if self.shared is None:
            return y, np.empty(0)
        factors = self.shared.in_maps(y, self.precision)
        return y - self.shared.loadings @ factors, factors

    def pushes(
        self, state: np.ndarray, previous: np.ndarray, effects: Callable[[int], Any]
    ) -> Iterator[Any]:
        """What is added to B y at each step ahead: the covariates' `effects`, and the AR(1) error.

        `state` and `previous` are y at the origin, which is step 0, and at the step before.
        """
        error: Any = 0.0
        if self.error_memory is not None:
            state, previous = self._own_part(state)[0], self._own_part(previous)[0]
            error = np.nan_to_num(state - self.before @ previous - effects(0))
        for step in itertools.count(1):
            if self.error_memory is not None:
                error = by_row(self.error_memory, error)
            yield effects(step) + error

    def path(self, state: np.ndarray, pushes: Iterator[Any]) -> Iterator[np.ndarray]:
        """The model's own forecasts, for one step ahead, two steps, and so on."""
        state, factors = self._own_part(state)
        state = self.completed(state)
        for push in pushes:
            state = self.now.solve(self.before @ state + push)
            if self.shared is None:
                yield state
            else:
                factors = self.shared.transition @ factors
                yield state + self.shared.loadings @ factors

    def rows(self, rows: np.ndarray) -> np.ndarray:
        """Some rows of A* = S⁻¹B."""
        if isinstance(self.before, np.ndarray):
            return self.before[rows]
        units = unit_columns(len(self.precision), rows)
        return self.before.transposed_times(self.now.solve(units, transposed=True)).T

    def accumulated(self, shocks: np.ndarray) -> np.ndarray:
        """(S − B)⁻¹ times the shocks: the sum of all their responses, if that converges."""
        if isinstance(self.before, np.ndarray):
            return np.linalg.solve(np.eye(len(shocks)) - self.before, shocks)
        own, spatial = self.now.own - self.before.own, self.now.spatial - self.before.spatial
        return Pencil(own, spatial, self.before.weights).solve(shocks)

    def among(self, rows: np.ndarray) -> "Dynamics":
        """The equations of some locations, without their links to any others."""
        assert isinstance(self.before, Pencil)
        now, before = (
            Pencil(m.own[rows], m.spatial[rows], csr_array(m.weights)[rows][:, rows])
            for m in (self.now, self.before)
        )
        memory = None if self.error_memory is None else self.error_memory[rows]
        shared = self.shared and self.shared._replace(loadings=self.shared.loadings[rows])
        return Dynamics(now, before, self.precision[rows], memory, shared)

    def spatial_radius(self) -> float:
        """The spectral radius of D(λ0) W, or a bound on it if that is under one."""
        spatial = Pencil(0 * self.now.own, self.now.spatial, weights := self.now.weights)
        if not isinstance(weights, Latent) and (bound := abs(spatial.sparse).sum(axis=1).max()) < 1:
            return float(bound)
        lags = Dynamics(Pencil.of(0, weights), spatial, self.precision)
        return lags.largest_root(400 if len(self.precision) <= 100_000 else 60)

    def largest_root(self, rounds: int) -> float:
        """A*'s spectral radius: exact for a small model, else its growth over so many steps."""
        size = len(self.precision)
        if size <= 1000:
            return float(np.abs(np.linalg.eigvals(self.rows(np.arange(size)))).max())
        y, growth = np.random.default_rng(0).standard_normal(size), []
        for _ in range(rounds):
            y = self.step(y / (np.linalg.norm(y) or 1))
            growth.append(np.linalg.norm(y))
        return float(np.prod(np.power(growth[rounds // 2 :], 1 / (rounds - rounds // 2))))


def unit_columns(size: int, places: np.ndarray) -> np.ndarray:
    units = np.zeros((size, len(places)))
    units[places, np.arange(len(places))] = 1
    return units


def smallest_singular_value(s: Pencil) -> tuple[float, bool]:
    """By inverse iteration, and whether that could be done. If not, it is an upper bound."""
    size = len(s.own)
    x = 1 + 0.3 * np.random.default_rng(0).standard_normal(size)
    latent = isinstance(s.weights, Latent)
    solvable = latent or (size <= DIRECT_LIMIT and s.solver.can_factorise)
    if solvable:
        try:
            for _ in range(30 if size <= DIRECT_LIMIT else 3):
                x = s.solve(s.solve(x / np.linalg.norm(x), transposed=True))
        except SolveError:
            return 0.0, True
    else:
        square = LinearOperator((size, size), lambda v: s.transposed_times(s @ v), dtype=float)
        x = cg(square, x, maxiter=60)[0]
    return float(np.linalg.norm(s @ x) / np.linalg.norm(x)), solvable


class StationaryForm(NamedTuple):
    """A* = S⁻¹ D(λ1) S with S = I − D(λ0) W. The arrays are None if there is no such form."""

    exists: bool
    reason: str
    lambda0: np.ndarray | None = None
    lambda1: np.ndarray | None = None
    weights: np.ndarray | None = None


def stationary_form(transition: np.ndarray) -> StationaryForm:
    """S's rows are A*'s left eigenvectors, in an order that leaves no zero on the diagonal."""
    values, vectors = scipy.linalg.eig(transition.T)
    if count := np.count_nonzero(np.abs(values.imag) > 1e-6):
        return StationaryForm(False, f"A* has {count} complex eigenvalues, and λ1 must be real")
    # Rounding can turn a repeated eigenvalue into a conjugate pair, which spans a real plane.
    rows, lambda1 = np.where(values.imag < 0, vectors.imag, vectors.real).T, values.real
    if np.linalg.cond(rows) > 1e7:
        return StationaryForm(False, "A* cannot be diagonalised, to working precision")
    if (largest := np.abs(lambda1).max()) >= 1:
        return StationaryForm(False, f"A* has an eigenvalue of size {largest:.4g}: it is unstable")
    order = linear_sum_assignment(-np.log(np.abs(rows.T) + 1e-300))[1]
    spatial = np.eye(len(rows)) - rows[order] / rows[order].diagonal()[:, None]
    lambda0 = np.linalg.norm(spatial, axis=1)
    lambda0[lambda0 < 1e-12] = 0
    weights = spatial / np.where(lambda0 > 0, lambda0, np.inf)[:, None]
    reason = "A* has real eigenvalues under one in size, and a full set of eigenvectors"
    if np.ptp(lambda1) < 1e-9:
        reason = "A* is a multiple of I, so any λ0 and W would do: they are not identified"
    return StationaryForm(True, reason, lambda0, lambda1[order], weights)
