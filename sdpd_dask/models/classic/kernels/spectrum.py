"""W's eigenvalues, or a stand-in for them, so that any trace of a function of W is a short sum.

The classic likelihood needs log|I − λ0 W|, and its bias correction several such traces.

For a large W the stand-in is a positive measure in the complex plane, fitted to the traces of W's
powers. Those say little about I − xW for x near an edge of its range. There the measure is held to
exact determinants too, if W can be factorised.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from sdpd_dask.kernels.dynamics.solvers import Pencil, Solver
from sdpd_dask.models.classic.kernels.traces import POWERS, Leading, power_traces

#: Up to this many locations the eigenvalues themselves are computed.
EXACT_LIMIT = 1500
FACTORISED_LIMIT = 2_000_000
#: Determinants are taken at distances from the edge that shrink by this factor.
_RUNG, _LAST_RUNG = 0.6, 30


@dataclass(frozen=True)
class Spectrum:
    values: np.ndarray
    counts: np.ndarray  #: How many eigenvalues each value stands for.
    #: The open interval of x in which I − xW is known to be regular.
    limits: tuple[float, float]
    #: The eigenvalues that can decide whether a process is stable.
    outer: np.ndarray
    #: What the stand-in was fitted to, or None for the eigenvalues themselves.
    known: "ProbedWeights | None" = None

    def trace(self, function: Callable[[np.ndarray], np.ndarray]) -> float:
        return float((self.counts * function(self.values)).sum().real)

    def without_unit_root(self) -> "Spectrum":
        """For a W whose rows sum to one. The range stays that of the whole W."""
        counts, outer = self.counts.copy(), np.delete(self.outer, np.abs(self.outer - 1).argmin())
        counts[np.argmin(np.abs(self.values - 1) + (counts < 1))] -= 1
        return replace(self, values=self.values[counts > 0], counts=counts[counts > 0], outer=outer)

    @classmethod
    def of(cls, weights: csr_array) -> "Spectrum":
        scale, cycles = float(np.abs(weights.data).max()), _within_cycles(weights)
        if not cycles.nnz:
            return cls.of_eigenvalues(np.zeros(weights.shape[0]), scale)
        if weights.shape[0] > EXACT_LIMIT:
            return ProbedWeights.probed(cycles).spectrum()
        return cls.of_eigenvalues(np.linalg.eigvals(cycles.toarray()), scale)

    @classmethod
    def of_eigenvalues(cls, values: np.ndarray, scale: float) -> "Spectrum":
        """`scale` is the size of W's entries, which bounds the range if no eigenvalue does."""
        radius = max(np.abs(values).max(), 1e-3 * scale)
        real = values.real[np.abs(values.imag) < 1e-9 * radius]
        least = radius / (1000 if len(real) == len(values) and real.any() else 4)
        limits = 1 / real.min(initial=-least), 1 / real.max(initial=least)
        return cls(values + 0j, np.ones(len(values)), limits, values)

    def is_rough(self, x: float, edge: float) -> bool:
        """Whether x is near the edge, and the determinants around it are unknown or unmatched."""
        if (known := self.known) is None or not known.is_near_edge(x, edge):
            return False
        rungs = known.rungs(x)
        fitted = np.log(np.abs(1 - np.outer(rungs, self.values / known.radius))) @ self.counts
        return not np.allclose(fitted, [known.determinants.get(r, np.nan) for r in rungs], 0, 0.01)

    def sharpened(self, x: float, edge: float, range_only: bool = False) -> "Spectrum":
        """Made precise at x, if that is beyond the share `edge` of its range; else itself."""
        if (known := self.known) is None or not (known.is_near_edge(x, edge) and known.factorises):
            return self
        known = known.with_end(x) if range_only else known.with_end(x).with_determinants(x)
        return self if known is self.known else known.spectrum()


class _End(NamedTuple):
    """One end of the real spectrum, in units of the radius."""

    at: float
    is_eigenvalue: bool = False  #: Otherwise a bound.
    searched: bool = False


@dataclass(frozen=True)
class ProbedWeights:
    """What is known of a large W. Arguments x are for W itself, and the fields for W / radius."""

    weights: csr_array
    radius: float
    traces: np.ndarray
    ends: tuple[_End, _End]  #: The low end and the high one.
    isolated: bool  #: Whether the high end stands far from all other eigenvalues.
    determinants: dict[float, float] = field(default_factory=dict)  #: log|I − xW| by x.

    @classmethod
    def probed(cls, weights: csr_array) -> "ProbedWeights":
        if (leading := Leading.if_isolated(weights)) is None:
            radius, reached = _radius(weights)
        else:
            radius, reached = float(leading.vector @ (weights @ leading.vector)), True
        weights, ends = weights / radius, (_End(-1), _End(1, reached, reached))
        return cls(weights, radius, power_traces(weights, leading), ends, leading is not None)

    def spectrum(self) -> Spectrum:
        (low, high), size = self.ends, self.traces[0]
        nodes, sure = self._nodes(), np.array([end.at for end in self.ends if end.is_eigenvalue])
        orders, x = np.arange(POWERS + 1)[:, None], np.array(list(self.determinants))[:, None]
        trust = np.r_[np.maximum(0.6 ** orders[:, 0], 1e-3), np.full(len(x), 100.0)]

        def sums(w: np.ndarray) -> np.ndarray:
            return trust[:, None] * np.vstack([(w**orders).real, np.log(np.abs(1 - x * w))])

        wanted = trust * np.r_[self.traces, list(self.determinants.values())] - sums(sure).sum(1)
        # Mass near the rim, off the real line, could match these traces and spoil all higher ones.
        rim = 0.03 * np.abs(nodes) ** POWERS * (nodes.imag != 0)
        system = np.vstack([sums(nodes), rim])
        counts = size * nnls(system, np.r_[wanted / size, 0], maxiter=100 * len(nodes))[0]
        # Complex points are no true eigenvalues, though they outline the bulk of a random W's.
        outer = (nodes if self.isolated else nodes.real.clip(low.at, high.at))[counts > 0.5]
        outer = np.r_[outer, sure, [high.at] * (not high.is_eigenvalue)]
        values, counts = np.r_[nodes[counts > 0], sure], np.r_[counts[counts > 0], sure * 0 + 1]
        limits = 1 / (self.radius * low.at), 1 / (self.radius * high.at)
        return Spectrum(self.radius * values, counts, limits, self.radius * outer, self)

    def _nodes(self) -> np.ndarray:
        low, high = (end.at for end in self.ends)
        line = np.linspace(0, np.pi, 201)
        line = (high + low) / 2 + (high - low) / 2 * np.cos(line)
        near = 1 - np.geomspace(1e-8, 0.01, 60)
        sides = [near * self.ends[side].at for side in {int(x > 0) for x in self.determinants}]
        rings = np.outer(np.linspace(0.1, 1, 19), np.exp(1j * np.linspace(0.06, 3.08, 24))).ravel()
        rings = rings[(np.abs(rings + 1) > 1 + low) & (np.abs(rings - 1) > 1 - high)]
        return np.concatenate([line, *sides, rings])

    def is_near_edge(self, x: float, edge: float) -> bool:
        return abs(x) * self.radius > edge and not (self.isolated and x > 0)

    @cached_property
    def factorises(self) -> bool:
        small = self.weights.shape[0] <= FACTORISED_LIMIT
        return bool(self.determinants) or (small and self._solver(0.5).can_factorise)

    def _solver(self, x: float) -> Solver:
        """For a positive x and W it is an M-matrix, which needs no pivoting."""
        matrix = Pencil.of(x, self.weights).sparse
        return Solver(matrix, positive_definite=x > 0 and self.weights.data.min() >= 0)

    def with_end(self, x: float) -> "ProbedWeights":
        """With the end on x's side: the eigenvalue nearest to a shift that creeps up to it."""
        side, sign = int(x > 0), np.sign(x)
        if self.ends[side].searched:
            return self
        shift, size = sign * (1 + 1e-6), self.weights.shape[0]
        end, start = _End(shift, searched=True), np.random.default_rng(0).random(size)
        for _ in range(4):
            inverse = LinearOperator(
                (size, size), self._solver(1 / shift).factors.solve, dtype=float
            )
            try:
                [largest] = eigs(
                    inverse, 1, v0=start, tol=1e-3, return_eigenvectors=False, maxiter=50
                )
            except ArpackError:
                break
            distance = min(abs(shift / largest), 0.999 * abs(shift))
            real = abs(largest.imag) < 1e-3 * largest.real and abs(largest) > 1.002
            shift, end = shift - 0.97 * sign * distance, _End(shift - sign * distance, real, True)
            if not real or distance < 1e-5:
                break
        return replace(self, ends=(self.ends[0], end) if side else (end, self.ends[1]))

    def rungs(self, x: float) -> list[float]:
        """The places of the determinants around x. There are none if x is out of range."""
        edge = 1 / self.ends[int(x > 0)].at
        if (distance := 1 - x * self.radius / edge) <= 0:
            return []
        middle = min(max(round(np.log(distance) / np.log(_RUNG)), 3), _LAST_RUNG)
        return [edge * (1 - _RUNG**k) for k in range(middle - 2, middle + 3)]

    def with_determinants(self, x: float) -> "ProbedWeights":
        found = {
            rung: float(np.log(np.abs(self._solver(rung).factors.U.diagonal())).sum())
            for rung in self.rungs(x)
            if rung not in self.determinants
        }
        return replace(self, determinants=self.determinants | found) if found else self


def _within_cycles(weights: csr_array) -> csr_array:
    """W without the links that lie on no cycle. They change no eigenvalue, but blur them all."""
    count, group = connected_components(weights, connection="strong")
    if count == 1:
        return weights
    kept = weights.copy()
    kept.data[np.repeat(group, np.diff(kept.indptr)) != group[kept.indices]] = 0
    kept.eliminate_zeros()
    return kept


def _radius(weights: csr_array) -> tuple[float, bool]:
    """The spectral radius or a little more, and whether that is an eigenvalue."""
    sums = abs(weights).sum(axis=1)
    if weights.data.min() >= 0:
        short = sums < (1 - 3e-5) * sums.max()
        if not short.any():
            return float(sums.max()), True
        count, group = connected_components(weights, connection="strong")
        if len(np.unique(group[short])) < count:  # In some group, every row has the largest sum.
            return float(sums.max()), True
    start = np.random.default_rng(0).random(len(sums))
    try:
        largest = eigs(weights, 1, v0=start, tol=3e-3, maxiter=30, return_eigenvectors=False)
    except ArpackError:
        return float(sums.max()), False
    return float(min(sums.max(), 1.01 * np.abs(largest[0]))), False
