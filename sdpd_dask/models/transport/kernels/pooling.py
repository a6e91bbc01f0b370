"""Pooling: averaging each location's sums with those of nearby locations.

One location's series says little about drift, and drift varies slowly. So the transport model
averages products and scores by ((I + W)/2)^rounds. Since that follows W, it stops at coasts and
wraps round where the grid does.
"""

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import SparseRows, compiled


def pooled(values: np.ndarray, weights: csr_array, rounds: int, size: int) -> np.ndarray:
    """The first `size` rows of ((I + W)/2)^rounds times `values`. W's rows must sum to one.

    An island keeps its own values.
    """
    flat, halved = values.reshape(len(values), -1), SparseRows.of(weights / 2, values.dtype)
    return _pooled(flat, halved, rounds, size).reshape(size, *values.shape[1:])


@compiled
def _pooled(values: np.ndarray, halved: SparseRows, rounds: int, size: int) -> np.ndarray:
    """Columns go through all rounds a strip at a time, so that they stay in the cache."""
    (starts, columns, shares), (rows, width) = halved, values.shape
    out, half = np.empty((size, width), values.dtype), values.dtype.type(0.5)
    strips = -(-width // 32)
    strip = min(width, -(-width // (8 * strips)) * 8)  # Whole vectors, with little left over.
    now, then = np.zeros((rows, strip), values.dtype), np.zeros((rows, strip), values.dtype)
    for first in range(0, width, strip):
        count = min(strip, width - first)
        for i in range(rows):
            for k in range(count):
                now[i, k] = values[i, first + k]
        for _ in range(rounds):
            for i in range(rows):
                link, stop = starts[i], starts[i + 1]
                own = half if stop > link else half + half
                if stop - link == 4:  # The inside of a grid, in one sweep over the columns.
                    j0, j1, j2, j3 = columns[link:stop]
                    w0, w1, w2, w3 = shares[link:stop]
                    for k in range(strip):
                        near = w0 * now[j0, k] + w1 * now[j1, k] + w2 * now[j2, k] + w3 * now[j3, k]
                        then[i, k] = half * now[i, k] + near
                    continue
                for k in range(strip):
                    then[i, k] = own * now[i, k]
                for at in range(link, stop):
                    weight, j = shares[at], columns[at]
                    for k in range(strip):
                        then[i, k] += weight * now[j, k]
            now, then = then, now
        for i in range(size):
            for k in range(count):
                out[i, first + k] = now[i, k]
    return out
