"""Linear systems in I − D(λ0)W and matrices of that form, for a sparse W or the latent one.

Responses, the model's own forecasts and the classic model's effects all need such solves. Every
solution is checked against its system, and one that fails is an error.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, splu

from sdpd_dask.base.errors import SolveError
from sdpd_dask.base.machine import machine_memory

TOLERANCE = 1e-11
#: A residual above this share of the right-hand side is no solution.
_ACCEPTED = 1e-7
#: Up to this size factorising comes first. Above it, it is the fallback.
DIRECT_LIMIT = 100_000
ITERATIONS = 3000


@dataclass(frozen=True)
class Latent:
    """W = D(scale)(N N' − I), the scaled correlations of series whose unit-length rows are N."""

    factor: Any  #: N, (p, T): NumPy or dask. It is read a strip of rows at a time.
    scale: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.scale), len(self.scale)

    def strips(self) -> Iterator[tuple[slice, np.ndarray]]:
        rows = max(1, (1 << 23) // self.factor.shape[1])
        for start in range(0, len(self.scale), rows):
            yield (span := slice(start, start + rows)), np.asarray(self.factor[span])

    def project(self, x: np.ndarray) -> np.ndarray:
        """N'x"""
        return np.asarray(sum(strip.T @ x[span] for span, strip in self.strips()))

    def expand(self, coefficients: np.ndarray) -> np.ndarray:
        return np.concatenate([strip @ coefficients for _, strip in self.strips()])

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return by_row(self.scale, self.expand(self.project(x)) - x)

    def transposed_times(self, x: np.ndarray) -> np.ndarray:
        """Unusable locations have zeros in both N and `scale`, so they drop out."""
        x = by_row(self.scale, x)
        return self.expand(self.project(x)) - x


Operator: TypeAlias = sp.csr_array | Latent


def by_row(factors: np.ndarray, x: np.ndarray) -> np.ndarray:
    """D(factors) x, for a vector or a matrix."""
    return (x.T * factors).T


def transposed_times(weights: Operator, x: np.ndarray) -> np.ndarray:
    return weights.transposed_times(x) if isinstance(weights, Latent) else weights.T @ x


@dataclass(frozen=True)
class Pencil:
    """The matrix D(own) + D(spatial) W."""

    own: np.ndarray
    spatial: np.ndarray
    weights: Operator

    @classmethod
    def of(cls, lambda0: np.ndarray | float, weights: Operator) -> "Pencil":
        """S = I − D(λ0) W"""
        ones = np.ones(weights.shape[0])
        return cls(ones, -lambda0 * ones, weights)

    def __matmul__(self, x: np.ndarray) -> np.ndarray:
        return by_row(self.own, x) + by_row(self.spatial, self.weights @ x)

    def transposed_times(self, x: np.ndarray) -> np.ndarray:
        return by_row(self.own, x) + transposed_times(self.weights, by_row(self.spatial, x))

    @cached_property
    def sparse(self) -> sp.csr_array:
        assert not isinstance(self.weights, Latent)
        return sp.csr_array(sp.diags_array(self.own) + sp.diags_array(self.spatial) @ self.weights)

    @cached_property
    def solver(self) -> "Solver":
        return Solver(self.sparse)

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        if not self.spatial.any() and self.own.all():
            return by_row(1 / self.own, b)
        if not isinstance(self.weights, Latent):
            return self.solver.solve(b, transposed)
        # Woodbury's identity, for D(rest) + D(gain) N N'.
        latent, gain = self.weights, self.spatial * self.weights.scale
        rest = self.own - gain

        def once(b: np.ndarray) -> np.ndarray:
            x = by_row(1 / rest, b)
            through = latent.project(by_row(gain, x) if transposed else x)
            back = latent.expand(self._inner_inverse @ through)
            return x - by_row((1 if transposed else gain) / rest, back)

        times = self.transposed_times if transposed else self.__matmul__
        with np.errstate(all="ignore"):
            x = once(b)
            if not _solves(times, x, b, TOLERANCE):
                x += once(b - times(x))
        return _checked(times, x, b)

    @cached_property
    def _inner_inverse(self) -> np.ndarray:
        assert isinstance(self.weights, Latent)
        gain = self.spatial * self.weights.scale
        share = gain / (self.own - gain)
        inner = sum(strip.T @ by_row(share[span], strip) for span, strip in self.weights.strips())
        inner = np.nan_to_num(np.eye(self.weights.factor.shape[1]) + inner)
        return np.linalg.pinv(inner, rtol=1e-15, hermitian=True)


class Solver:
    """A sparse system, by LU where the factors stay small and by iteration elsewhere."""

    def __init__(self, matrix: sp.csr_array, positive_definite: bool = False) -> None:
        self.matrix, self.positive_definite = matrix, positive_definite
        self._iterating = matrix.shape[0] > DIRECT_LIMIT

    @cached_property
    def can_factorise(self) -> bool:
        """The bandwidth after reordering is the size of the cut that LU fills in."""
        size = self.matrix.shape[0]
        if size <= 3000:
            return True
        place = np.argsort(reverse_cuthill_mckee(self.matrix))
        rows = np.repeat(place, np.diff(self.matrix.indptr))
        band = float(np.abs(rows - place[self.matrix.indices]).max(initial=0))
        return band <= 6 * size**0.5 and 3000 * size + 600 * band**2 < machine_memory() / 2

    @cached_property
    def factors(self) -> Any:
        settings: dict[str, Any] = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0}
        try:
            return splu(sp.csc_array(self.matrix), **settings if self.positive_definite else {})
        except RuntimeError:
            raise _failure("is singular") from None

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        matrix = self.matrix.T if transposed else self.matrix
        if self._iterating or not self.can_factorise:
            diagonal = matrix.diagonal() if self.positive_definite else None
            try:
                return iterate(matrix.__matmul__, b, diagonal)
            except SolveError:
                if not self.can_factorise:
                    raise
                self._iterating = False
        x = self.factors.solve(np.asarray(b, float), "T" if transposed else "N")
        return _checked(matrix.__matmul__, x, b)


def iterate(
    times: Callable[[np.ndarray], np.ndarray], b: np.ndarray, diagonal: np.ndarray | None = None
) -> np.ndarray:
    """By BiCGSTAB; or by conjugate gradients, given a positive definite matrix's diagonal."""
    if b.ndim == 2:
        return np.column_stack([iterate(times, column, diagonal) for column in b.T])
    operator, size = LinearOperator((len(b),) * 2, times, dtype=float), np.abs(b).max() or 1.0
    with np.errstate(all="ignore"):
        if diagonal is None:
            # From a point source and a start of zero, BiCGSTAB can break down at once.
            start = 1e-9 * np.sin(np.arange(len(b)))
            x = bicgstab(operator, b / size, start, rtol=TOLERANCE, maxiter=ITERATIONS // 6)[0]
        else:
            scaling = sp.diags_array(1 / diagonal)
            x = cg(operator, b / size, rtol=_ACCEPTED / 10, maxiter=ITERATIONS, M=scaling)[0]
    return _checked(times, x * size, b) if b.any() else np.zeros(len(b))


def _solves(times: Callable[..., np.ndarray], x: np.ndarray, b: np.ndarray, share: float) -> bool:
    with np.errstate(all="ignore"):
        return bool(
            (np.linalg.norm(times(x) - b, axis=0) <= share * np.linalg.norm(b, axis=0)).all()
        )


def _checked(times: Callable[..., np.ndarray], x: np.ndarray, b: np.ndarray) -> np.ndarray:
    if not _solves(times, x, b, _ACCEPTED):
        raise _failure("did not converge")
    return x


def _failure(what: str) -> SolveError:
    return SolveError(
        f"the model's linear system {what}, since I − D(λ0)W is singular or nearly so: "
        "see diagnose. estimator='efficient' tames λ0, and guarded forecasts need no inverse"
    )
