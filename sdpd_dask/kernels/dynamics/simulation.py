"""Simulating SDPD panels: the paper's three matrices W (Parrella, section 5.1), and the process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError
from sdpd_dask.kernels.compiled import SparseRows, compiled

#: Up to this size W's rank is checked, and S is factorised, densely.
DENSE_LIMIT = 2000
_BURN_IN = 100  # |λ1| ≤ 0.7, and 0.7¹⁰⁰ is below float64's precision.
_SLAB_VALUES = 1 << 23


def paper_weights(design: str, p: int, rng: np.random.Generator) -> csr_array:
    """W1 (full), W2 (four ones a row) or W3 (2√p ones a row), before rows are normalised."""
    while True:
        if design == "W1":
            factor = rng.standard_normal((p, p))
            weights = csr_array((factor @ factor.T) * (1 - np.eye(p)))
        else:
            weights = _ones(p, links_per_row(design, p), rng)
        if p > DENSE_LIMIT or np.linalg.matrix_rank(weights.toarray()) == p:
            return weights


def links_per_row(design: str, p: int) -> int:
    return {"W1": p - 1, "W2": 4, "W3": round(2 * p**0.5), "rook": 4, "queen": 8}[design]


def _ones(p: int, k: int, rng: np.random.Generator) -> csr_array:
    """k ones a row. One of them follows a random cycle, so that no column is empty."""
    cycle = rng.permutation(p)
    columns = np.empty((p, k + 1), np.int64)
    columns[:, 0] = np.arange(p)
    columns[cycle, 1] = np.roll(cycle, 1)
    _fill_distinct(columns, rng.random((p, k + 1)))
    columns = np.sort(columns[:, 1:], axis=1)
    return csr_array((np.ones(p * k), columns.ravel(), np.arange(p + 1) * k), shape=(p, p))


@compiled
def _fill_distinct(columns: np.ndarray, uniform: np.ndarray) -> None:
    """Fill each row, after its first two entries, with numbers that it does not hold yet."""
    p, width = columns.shape
    for i in range(p):
        for j in range(2, width):
            choice = int(uniform[i, j] * (p - j))
            for taken in np.sort(columns[i, :j]):
                choice += choice >= taken
            columns[i, j] = choice


def _stable(rng: np.random.Generator, p: int) -> np.ndarray:
    """λ0, λ1 and λ2 on (−0.6, 0.6), shrunk where their sizes would add up to over 0.9."""
    drawn = rng.uniform(-0.6, 0.6, (3, p))
    return drawn * np.minimum(1, 0.9 / np.abs(drawn).sum(axis=0))


@dataclass(frozen=True)
class Process:
    """S y_t = D(λ1) y_{t−1} + D(λ2) W y_{t−1} + c + ε_t, with S = I − D(λ0) W.

    Without `lambda2` it is the stationary model, in which λ2 = −λ0 λ1.
    """

    weights: csr_array
    lambda0: np.ndarray
    lambda1: np.ndarray
    sigma: np.ndarray  #: The standard deviations of the independent shocks e.
    #: For i ≥ 3, ε_i is e_i − 0.7 e_2 if "correlated", as the paper prints it; e_i − 0.7 e_{i−2}
    #: if "banded"; and e_i if "independent".
    errors: str
    lambda2: np.ndarray | None = None
    effects: np.ndarray | float = 0.0

    @classmethod
    def draw(cls, weights: csr_array, errors: str, rng: np.random.Generator) -> "Process":
        p = weights.shape[0]
        lambda0, lambda1 = rng.uniform(-0.7, 0.7, (2, p))
        return cls(weights, lambda0, lambda1, rng.uniform(0.5, 1.5, p), errors)

    @classmethod
    def draw_generalized(
        cls, weights: csr_array, errors: str, rng: np.random.Generator
    ) -> "Process":
        """For rows of W with unit L1 norm."""
        lambda0, lambda1, lambda2 = _stable(rng, p := weights.shape[0])
        return cls(weights, lambda0, lambda1, rng.uniform(0.5, 1.5, p), errors, lambda2)

    @classmethod
    def draw_classic(
        cls, weights: csr_array, coefficients: Sequence[float] | None, rng: np.random.Generator
    ) -> "Process":
        """With independent errors of unit variance, as that model assumes, and normal effects."""
        p, drawn = weights.shape[0], _stable(rng, 1)[:, 0]
        lambda0, lambda1, lambda2 = np.outer(coefficients or drawn, np.ones(p))
        effects = rng.standard_normal(p)
        return cls(weights, lambda0, lambda1, np.ones(p), "independent", lambda2, effects)

    def _borrowed(self, values: np.ndarray) -> np.ndarray | float:
        """For the third location onwards, the value of the location whose shock it shares."""
        return {"correlated": values[1], "banded": values[:-2], "independent": 0.0}[self.errors]

    @property
    def sigma2(self) -> np.ndarray:
        """The variance of ε at each location."""
        variance = self.sigma**2
        variance[2:] += 0.49 * self._borrowed(variance)
        return variance

    def slabs(self, steps: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """The panel in consecutive slabs of time, each (some steps, p)."""
        p = len(self.sigma)
        solve, z = self._solver(), np.zeros(p)

        def advance() -> np.ndarray:
            """The next S y of the stationary model, which needs no solve; else the next y."""
            errors = self.sigma * rng.standard_normal(p)
            errors[2:] -= 0.7 * self._borrowed(errors)
            if self.lambda2 is None:
                z[:] = self.lambda1 * z + errors
            else:
                errors += self.lambda1 * z + self.lambda2 * (self.weights @ z) + self.effects
                z[:] = solve(errors[:, None])[:, 0]
            return z

        for _ in range(_BURN_IN if self.lambda2 is None else 3 * _BURN_IN):
            advance()
        length = max(1, _SLAB_VALUES // p)
        for start in range(0, steps, length):
            slab = np.empty((min(length, steps - start), p))
            for row in slab:
                row[:] = advance()
            yield solve(np.ascontiguousarray(slab.T)).T if self.lambda2 is None else slab

    def _solver(self) -> Callable[[np.ndarray], np.ndarray]:
        spatial = csr_array(self.weights * self.lambda0[:, None])
        p = spatial.shape[0]
        if p <= DENSE_LIMIT:
            factors = scipy.linalg.lu_factor(np.eye(p) - spatial.toarray())
            return lambda z: scipy.linalg.lu_solve(factors, z, check_finite=False)

        def iterate(z: np.ndarray) -> np.ndarray:
            y, rows = z.copy(), SparseRows.of(spatial)
            for _ in range(500):
                if _sweep(y, z, rows) < 1e-24 * z.size:
                    return y
            raise InputError("I − D(λ0)W is too near singular in this draw: use another seed")

        return iterate


@compiled
def _sweep(y: np.ndarray, z: np.ndarray, spatial: SparseRows) -> float:
    """One Gauss–Seidel sweep of y = z + D(λ0)W y over (p, steps); the sum of squared changes."""
    (starts, columns, values), steps = spatial, y.shape[1]
    new, change = np.empty(steps), 0.0
    for i in range(len(y)):
        for t in range(steps):
            new[t] = z[i, t]
        for link in range(starts[i], starts[i + 1]):
            weight, neighbour = values[link], y[columns[link]]
            for t in range(steps):
                new[t] += weight * neighbour[t]
        for t in range(steps):
            change += (new[t] - y[i, t]) ** 2
            y[i, t] = new[t]
    return change
