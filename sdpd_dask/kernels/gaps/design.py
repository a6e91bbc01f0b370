"""A `Design` from covariances that were estimated entry by entry, through gaps.

An estimator that is a function of a design's products and scores then works unchanged.
"""

from collections.abc import Sequence

import numpy as np

from sdpd_dask.kernels.design import Column, Design
from sdpd_dask.kernels.gaps.entrywise import EntrywiseCovariances

#: A variance is clearly positive if it is this many times the noise that the gaps add to it.
CLEAR = 3.0


class EntrywiseDesign(Design):
    """Columns at lags zero and one, whose products are `pairs` times their covariances."""

    def __init__(
        self,
        found: EntrywiseCovariances,
        columns: Sequence[Column],
        steps: int,
        noise: np.ndarray | float = 0.0,
    ) -> None:
        self.found, self.width, self.steps = found, len(columns), steps
        self.noise = noise
        rows, lags = np.array(columns, np.int64).T[:2]
        is_later = lags[:, None] <= lags
        later = np.where(is_later, rows[:, None], rows)
        earlier = np.where(is_later, rows, rows[:, None])
        #: For each pair of columns, the place of its covariance in `found.means`.
        self._entries = np.array([np.abs(lags[:, None] - lags), later, earlier])
        #: The products, which need not be positive definite: see `steadied`.
        self.matrix = np.ascontiguousarray(
            found.means[:, *self._entries] * found.pairs[:, None, None]
        )

    def products(self) -> tuple[np.ndarray, np.ndarray]:
        return self.matrix, self.found.pairs.astype(float)

    def weighted_products(self, residual: np.ndarray) -> np.ndarray:
        scores = self.scores(residual)[0] * self.found.widening[:, None, None]
        return scores.mT @ scores

    def scores(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        influence = self.found.influence
        # How much of each covariance's influence goes into each column's score.
        shares = np.zeros((len(influence), self.width, *influence.shape[1:-1]))
        columns = np.arange(self.width)
        for other, weight in enumerate((residual * self.found.pairs[:, None]).T):
            lag, later, earlier = self._entries[:, :, other]
            shares[:, columns, lag, later, earlier] += weight[:, None]
        flat = influence.reshape(len(influence), -1, influence.shape[-1])
        scores = shares.reshape(len(influence), self.width, -1) @ flat
        return scores.mT, self.found.blocks.astype(float)


def steadied(products: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The products made positive semidefinite, and whether they clearly were so before.

    An eigenvalue of their correlations loses its sign, and is raised to `noise` if it is less. One
    that is zero stays so, since there a column is a sum of others.
    """
    size = np.sqrt(np.abs(products.diagonal(0, 1, 2)))
    size = np.where(size > 0, size, 1.0)
    scale = size[:, :, None] * size[:, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(products / scale))
    is_zero = np.abs(values) < 1e-12
    mended = np.where(is_zero, 0, np.maximum(np.abs(values), noise[:, None]))
    is_clear = (is_zero | (values > CLEAR * noise[:, None])).all(axis=1)
    return products + (vectors * (mended - values)[:, None]) @ vectors.mT * scale, is_clear
