"""The traces of a large W's powers by probing, to which `spectrum` fits its eigenvalues.

Locations are coloured so that those of one colour lie far apart, and each colour is one vector of
random signs. The error is then what W's powers carry over that distance.

Where links are long, as in a random W, nothing is far apart and high powers are of rank one. That
part is known from the leading eigenvector, and only the rest is probed.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.colouring import colouring
from sdpd_dask.kernels.compiled import SparseRows, compiled

COLOURS, POWERS = 64, 36
_PROBES_AT_ONCE = 16
#: A W with fewer links is probed several times over, which costs little there.
_LINKS_PROBED = 1_300_000


class Leading(NamedTuple):
    vector: np.ndarray  #: W's leading eigenvector, of unit length.
    powers: int  #: Beyond this power of W, nothing else is left.

    @classmethod
    def if_isolated(cls, weights: csr_array) -> "Leading | None":
        """None unless the eigenvalue is positive, and W's high powers hold little else."""
        size, rests = weights.shape[0], []
        vector, other = np.full(size, size**-0.5), np.random.default_rng(0).standard_normal(size)
        for _ in range(POWERS):
            vector, other = weights @ vector, weights @ other
            if not (length := np.linalg.norm(vector)):
                return None
            vector, other = vector / length, other / length
            rests.append(np.linalg.norm(other - vector * (vector @ other)))
        if rests[-1] > 1 or np.linalg.norm(weights @ vector / length - vector) > 1e-5:
            return None
        return cls(vector, min(POWERS, 1 + int(np.sum(np.array(rests) > 0.02))))


def power_traces(weights: csr_array, leading: Leading | None) -> np.ndarray:
    """tr W^k for k = 0 … POWERS. The first few are exact."""
    size = weights.shape[0]
    if leading is None:
        both = csr_array(abs(weights) + abs(weights.T))
        colours, powers, fewest = colouring(both.indptr, both.indices, COLOURS), POWERS, 1
        del both
    else:  # No colouring gains much, so the error is averaged down instead.
        colours, powers, fewest = np.arange(size, dtype=np.int32) % COLOURS, leading.powers, 4
    rounds = min(max(_LINKS_PROBED // weights.nnz, fewest), 32)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (rounds, size))
    rows = SparseRows.of(weights, np.float32)

    def group(first: int) -> np.ndarray:
        probe = partial(_probe, rows, colours - first)
        return np.mean([probe(row, powers) for row in signs], axis=0)

    traces = np.ones(POWERS + 1)
    with ThreadPoolExecutor(2) as pool:
        traces[: powers + 1] = sum(pool.map(group, range(0, COLOURS, _PROBES_AT_ONCE)))
    if leading is not None:
        traces[1 : powers + 1] += _missed_along(leading, weights, colours, signs)
    exact = _first_traces(weights)
    traces[: len(exact)] = exact
    return traces


def _missed_along(
    leading: Leading, weights: csr_array, colours: np.ndarray, signs: np.ndarray
) -> list[float]:
    """For the vector r and k = 1, 2, …: tr r r'W^k, less what the probes make of it."""

    def probed(x: np.ndarray) -> np.ndarray:
        return np.concatenate([np.bincount(colours, row * x) for row in signs])

    left, right, missed = leading.vector, probed(leading.vector) / len(signs), []
    for _ in range(leading.powers):
        left = weights.T @ left
        missed.append(left @ leading.vector - probed(left) @ right)
    return missed


def _first_traces(weights: csr_array) -> np.ndarray:
    """tr W^k up to k = 4; or up to 2 for a W with many links, whose powers probe well anyway."""
    size, transposed = weights.shape[0], csr_array(weights.T)
    traces = np.array([size, 0, weights.multiply(transposed).sum(), 0, 0])
    if np.diff(weights.indptr) @ np.diff(transposed.indptr).astype(float) > 150 * size:
        return traces[:3]
    for start in range(0, size, 100_000):
        rows, columns = weights[start : start + 100_000], transposed[start : start + 100_000]
        square = rows @ weights
        traces[3:] += square.multiply(columns).sum(), square.multiply(columns @ transposed).sum()
    return traces


@compiled
def _probe(weights: SparseRows, colours: np.ndarray, signs: np.ndarray, powers: int) -> np.ndarray:
    """Σ v'W^k v over the vectors v of the colours 0 to 15."""
    (starts, links, values), size = weights, len(signs)
    now = np.zeros((size, _PROBES_AT_ONCE), np.float32)
    after, traces = np.empty_like(now), np.zeros(powers + 1)
    for i in range(size):
        if 0 <= colours[i] < _PROBES_AT_ONCE:
            now[i, colours[i]] = signs[i]
    for k in range(1, powers + 1):
        total = 0.0
        for i in range(size):
            row = after[i]
            for c in range(_PROBES_AT_ONCE):
                row[c] = 0
            for link in range(starts[i], starts[i + 1]):
                weight, other = values[link], now[links[link]]
                for c in range(_PROBES_AT_ONCE):
                    row[c] += weight * other[c]
            if 0 <= colours[i] < _PROBES_AT_ONCE:
                total += signs[i] * row[colours[i]]
        traces[k] = total
        now, after = after, now
    return traces
