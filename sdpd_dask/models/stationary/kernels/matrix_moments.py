"""Section 3's moments from the matrices Σ0 and Σ1 themselves, thresholded or supplied by the user.

Without the series there are no standard errors.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.models.stationary.kernels.section3 import LagCovariances, Moments, Precision, Roots


class MatrixMoments(Moments):
    def __init__(
        self, weights: csr_array, square: tuple[Any, ...], strips: Iterable[tuple[Any, ...]]
    ) -> None:
        """From the rows of Σ0 and Σ1 = E y_t y_{t−1}', dense or sparse, that concern n locations.

        `weights` is n × m, over these locations and then their other neighbours. `square` holds
        both matrices among those m. `strips` holds their m rows, some of the p columns at a time.
        """
        n, m = weights.shape
        self._own = e = csr_array((np.ones(n), np.arange(n), np.arange(n + 1)), shape=(n, m))
        self._weights, self._strips = weights, strips
        e0, e1, w0, w1 = (side @ matrix for side in (e, weights) for matrix in square)
        self.covariances = LagCovariances(
            yy=_dot(e, e0),
            yu=_dot(weights, e0),
            uu=_dot(weights, w0),
            y1y=_dot(e, e1),
            y1u=_dot(weights, e1),
            u1y=_dot(e, w1),
            u1u=_dot(weights, w1),
        )
        self.pairs, self.enough, self.has_gaps = np.zeros(n), np.ones(n, bool), np.zeros(n, bool)

    def second_fits_better(self, candidates: Roots) -> np.ndarray:
        scores = np.zeros(candidates.lambda0.shape)
        for sigma0, sigma1 in self._strips:
            for j in range(2):
                s = csr_array(self._own - self._weights * candidates.lambda0[:, [j]])
                v = s @ sigma1 - (s @ sigma0) * candidates.lambda1[:, [j]]
                scores[:, j] += _dot(v, v)
        return scores[:, 1] < scores[:, 0]

    def precision(self, lambda0: np.ndarray, lambda1: np.ndarray, regular: np.ndarray) -> Precision:
        """Such matrices need not be positive definite, so the variance of z can be negative."""
        variance = self.covariances.of_z(lambda0)[0]
        sigma2, unknown = variance * (1 - lambda1**2), np.full(len(lambda0), np.nan)
        return Precision(unknown, unknown, np.where(sigma2 > 0, sigma2, np.nan), variance > 0)


def _dot(left: Any, right: Any) -> np.ndarray:
    """Of each row of `left` with the same row of `right`."""
    return np.asarray((left * right).sum(axis=1))


def local_rows(weights: csr_array, rows: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """Some rows of W over only the columns that they need, their own first; and those columns."""
    part = weights[rows]
    needed = np.r_[rows, np.setdiff1d(part.indices, rows)]
    order = np.argsort(needed)
    columns = order[np.searchsorted(needed, part.indices, sorter=order)]
    return csr_array((part.data, columns, part.indptr), (len(rows), len(needed))), needed
