"""The quasi-likelihood with a λ0 for every location (Aquaro, Bailey and Pesaran 2021).

    ℓ = log|I − D(λ0) W| − ½ Σ_i log σ²_i,    σ²_i = a_i − 2 b_i λ0_i + c_i λ0_i²

Its slope is g_i − G_ii, with g_i = (b_i − c_i λ0_i) / σ²_i and G = W (I − D(λ0) W)⁻¹. G is never
formed. Locations near each other get different colours, and each colour has one probe, which is ±1
at its locations. G times the probes then shows G_ij for j near i, at j's colour.
So the cost is linear in p. The search takes place in one process, and reads no data.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from sdpd_dask.kernels.colouring import colouring
from sdpd_dask.kernels.compiled import SparseRows, compiled
from sdpd_dask.kernels.factors import standing_out
from sdpd_dask.kernels.series import unit_rows

#: |λ0| times its row's sum stays within this, so that I − D(λ0) W has an inverse.
BOUND = 0.995
MOST_FACTORS = 12
_STEPS, _TOLERANCE = 600, 1e-5


def probe_count(locations: int) -> int:
    """On a rook grid, 40 colours keep apart all locations within six links."""
    return min(locations, int(np.clip((1 << 21) // locations, 40, 256)))


class Maximum(NamedTuple):
    lambda0: np.ndarray
    at_bound: np.ndarray
    converged: np.ndarray


class LocalLikelihood:
    def __init__(self, weights: csr_array, moments: np.ndarray) -> None:
        """`moments` holds a, b and c in three columns, and NaN where λ0 is to stay zero."""
        size, count = len(moments), probe_count(len(moments))
        self.weights, self.free = weights, ~np.isnan(moments).any(axis=1)
        self.a, self.b, self.c = np.where(self.free[:, None], moments, [1, 0, 0]).T
        self.links = csr_array(abs(weights) + abs(weights).T)
        self.colours = np.arange(size, dtype=np.int32)
        if count < size:
            self.colours = colouring(self.links.indptr, self.links.indices, count)
        self.signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), size)
        self.probes = np.zeros((size, count), np.float32)
        self.probes[np.arange(size), self.colours] = self.signs
        self.solved = self.probes.copy()  #: (I − D(λ0) W)⁻¹ times the probes

    def _own_terms(self, lambda0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope g, and c / σ², which is the main part of the curvature."""
        variance = self.a - lambda0 * (2 * self.b - self.c * lambda0)
        return (self.b - self.c * lambda0) / variance, self.c / variance

    def maximum(self) -> Maximum:
        """Damped Newton steps at all locations at once, while the solves catch up with them."""
        sums, lambda0 = abs(self.weights).sum(axis=1), np.zeros(len(self.a))
        limit = self.free * BOUND / np.where(sums > 0, sums, np.inf)
        rows = SparseRows.of(self.weights)
        for _ in range(_STEPS):
            for _ in range(2):
                diagonal = self.signs * _sweep(
                    self.solved, self.probes, lambda0, rows, self.colours
                )
            slope, curve = self._own_terms(lambda0)
            step = 0.7 * (slope - diagonal) / (curve + diagonal**2 + 0.25 * sums**2 + (sums == 0))
            before, lambda0 = lambda0, np.clip(lambda0 + step, -limit, limit)
            if (change := np.abs(lambda0 - before) * sums).max() < _TOLERANCE:
                break
        return Maximum(lambda0, self.free & (np.abs(lambda0) >= limit), change < 10 * _TOLERANCE)

    def variances(self, found: Maximum, score_variance: np.ndarray) -> np.ndarray:
        """T times λ0's variance: the diagonal of H⁻¹ V H⁻¹. NaN where H is singular.

        H = G∘G' + D(c/σ² − 2g²), kept to two links. The scores' covariance V is H but for its
        diagonal, which is `score_variance`, so that the errors need not be normal.
        """
        interior, size = self.free & ~found.at_bound, len(self.a)
        near = self.links + self.links @ self.links if self.links.nnz <= 16 * size else self.links
        rows, columns = near.nonzero()
        pair = interior[rows] & interior[columns] & (rows != columns)
        rows, columns = rows[pair], columns[pair]
        g = self.weights.astype(np.float32) @ self.solved
        values = g[rows, self.colours[columns]] * g[columns, self.colours[rows]]
        values *= self.signs[rows] * self.signs[columns]
        beside = SparseRows.of(csr_array((values, (rows, columns)), near.shape))
        slope, curve = self._own_terms(found.lambda0)
        diagonal = curve - 2 * slope**2 + g[np.arange(size), self.colours] ** 2
        del g
        interior &= diagonal > 0
        scale = np.divide(1, diagonal, np.zeros(size), where=interior).astype(np.float32)[:, None]

        def solve(right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            x, last = right.copy(), np.zeros(size)
            for _ in range(300):
                _sweep(x, right, -scale[:, 0].astype(float), beside, self.colours)
                own = x[np.arange(size), self.colours] * self.signs
                settled, last = np.abs(own - last) <= 1e-3 * np.abs(own), own
                if settled.mean() > 0.9999:
                    break
            return x, np.where(settled & (own > 0), own, np.nan)

        x = solve(self.probes * scale)[0]
        x *= np.nan_to_num(score_variance - diagonal)[:, None]
        x += self.probes
        x *= scale
        return solve(x)[1]


@compiled
def _sweep(
    x: np.ndarray, right: np.ndarray, factor: np.ndarray, m: SparseRows, colours: np.ndarray
) -> np.ndarray:
    """A Gauss–Seidel sweep of x = right + D(factor) M x. Returns M x at each row's own colour."""
    count, limit = x.shape[1], np.float32(1e9)
    own, total = np.empty(len(x)), np.empty(count, np.float32)
    for i in range(len(x)):
        total[:] = 0
        for link in range(m.starts[i], m.starts[i + 1]):
            weight, j = np.float32(m.values[link]), m.columns[link]
            for k in range(count):
                total[k] += weight * x[j, k]
        own[i], scale = total[colours[i]], np.float32(factor[i])
        for k in range(count):  # The limit keeps a singular spot from spoiling all the rest.
            x[i, k] = min(max(right[i, k] + scale * total[k], -limit), limit)
    return own


def shared_shocks(y: np.ndarray, number: int | None) -> np.ndarray:
    """The leading principal components of the AR(1) innovations of a sample (n, T), as (r, T).

    Without a `number`, Ahn and Horenstein's growth ratio chooses it, and may choose none.
    """
    seen = ~np.isnan(y[:, 1:] + y[:, :-1])
    now, before = np.where(seen, y[:, 1:], 0), unit_rows(np.where(seen, y[:, :-1], 0))
    innovations = unit_rows(now - np.vecdot(now, before)[:, None] * before)
    singular, components = scipy.linalg.svd(innovations, full_matrices=False)[1:]
    number = standing_out(singular**2, MOST_FACTORS) if number is None else number
    return np.pad(components[:number], [(0, 0), (1, 0)])
