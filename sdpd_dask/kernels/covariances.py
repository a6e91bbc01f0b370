"""The paper's estimator from covariance matrices, dense or sparse, in place of series."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.quadratic import Roots, roots


def solve(sigma0: Any, sigma1: Any, weights: csr_array, rows: slice) -> tuple[Roots, np.ndarray]:
    """The candidates for a range of locations, and the index of the one with the smaller ‖v‖².

    `sigma0` and `sigma1` are p × p, with Σ1 = E y_t y_{t−1}'. Memory is that of `rows` × p.
    """
    w = weights[rows]
    e = csr_array((np.ones(w.shape[0]), np.arange(rows.start, rows.stop), range(w.shape[0] + 1)),
                  shape=w.shape)  # fmt: skip
    e0, e1, w0, w1 = e @ sigma0, e @ sigma1, w @ sigma0, w @ sigma1

    def dot(left: Any, right: Any) -> np.ndarray:
        return np.asarray((left * right).sum(axis=1))

    a0, a1, a2 = dot(e, e0), dot(e, e1), dot(e, w1) - dot(w, e1)
    b0, b1 = -2 * dot(w, e0), -dot(e, w1) - dot(w, e1)
    candidates = roots(np.column_stack([a0, a1, a2, b0, b1, dot(w, w0), dot(w, w1)]))

    def score(j: int) -> np.ndarray:
        lambda0, lambda1 = candidates.lambda0[:, [j]], candidates.lambda1[:, [j]]
        v = e1 - w1 * lambda0 - (e0 - w0 * lambda0) * lambda1
        return dot(v, v)

    return candidates, (score(1) < score(0)).astype(np.intp)
