"""The transport model's regression, and each time block's influence on its coefficients.

    y_t = m y_{t−1} + x_t'β + Σ_k b_k d_{k,t−1} + e_t

d_k is the neighbours' mean on side k, less the location's own value. A design's columns are y_t,
the location's *own* regressors y_{t−1} and x_t, and then the K differences. By Frisch and Waugh,
the own regressors are taken out first. The b are fitted to what is left, pooled over nearby
locations, and m and β then to the location's own series. The model is this package's own: see
"The transport model" in docs/method.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdpd_dask.kernels.design import BLOCKS, Column, Design
from sdpd_dask.kernels.least_squares import quadratic_form, regress, times
from sdpd_dask.kernels.status import fewest_pairs

#: By the number of blocks: Student's t over the normal, at 97.5%.
_WIDENING = special.stdtrit(np.arange(BLOCKS + 1) - 1.0, 0.975) / special.ndtri(0.975)


def columns(sides: int, terms: int) -> list[Column]:
    """The design's columns, from series that are y, the differences, and the covariates."""
    covariates = [Column(1 + sides + k) for k in range(terms)]
    return [Column(0), Column(0, 1), *covariates, *(Column(1 + k, 1) for k in range(sides))]


class OwnFit(NamedTuple):
    """What a location's own series say, before any pooling."""

    pairs: np.ndarray
    weight: np.ndarray  #: 1 / the variance that its own regressors leave; zero if too short.
    inverse: np.ndarray  #: (n, 1 + q, 1 + q), of its own regressors' products.
    slopes: np.ndarray  #: (n, 1 + q, 1 + K): y_t and each d on its own regressors.
    products: np.ndarray  #: (n, 1 + K, 1 + K): of what is left of y_t and the d, times `weight`.

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, design: Design, sides: int) -> "OwnFit":
        (products, pairs), width = design.products(), design.width
        own, others = slice(1, width - sides), np.r_[0, width - sides : width]
        fit = regress(products, own.start, own.stop)
        left = fit.residual[:, others[:, None], others]
        weight = pairs / left[:, 0, 0]
        enough = pairs >= max(fewest_pairs(design.steps), own.stop + 1)
        weight[~(enough & (left[:, 0, 0] > 1e-13 * products[:, 0, 0]) & (weight > 0))] = 0
        inverse, slopes = fit.inverse[:, own, own], fit.slopes[:, own, others]
        return cls(pairs, weight, inverse, slopes, left * weight[:, None, None])

    @np.errstate(all="ignore")
    def unexplained(self, b: np.ndarray) -> np.ndarray:
        """The errors' variance at these b, over the variance of y_{t−1} beside the covariates."""
        squares = quadratic_form(self.products, np.column_stack([np.ones(len(b)), -b]))
        return squares / self.weight * self.inverse[:, 0, 0]

    @property
    def triangles(self) -> np.ndarray:
        """All that need be pooled of the `products`. `symmetric` makes matrices of it again."""
        return np.ascontiguousarray(self.products[:, *np.tril_indices(self.products.shape[1])])

    def at(self, rows: slice | np.ndarray) -> "OwnFit":
        return OwnFit._make(values[rows] for values in self)


def symmetric(triangles: np.ndarray) -> np.ndarray:
    """Matrices (n, d, d) from their lower triangles, row by row."""
    rows, columns = np.indices((int((2 * triangles.shape[1]) ** 0.5),) * 2)
    longer, shorter = np.maximum(rows, columns), np.minimum(rows, columns)
    return triangles.take(longer * (longer + 1) // 2 + shorter, axis=1)


class SideFit(NamedTuple):
    """The sides' weights, from the pooled products.

    Where sides are missing or share their neighbours, some b are zero and others stand in for them.
    """

    b: np.ndarray  #: (n, K)
    inverse: np.ndarray  #: (n, K, K), of the differences' pooled products.

    @classmethod
    def of(cls, pooled_products: np.ndarray) -> "SideFit":
        fit = regress(pooled_products, 1, pooled_products.shape[1])
        return cls(fit.slopes[:, 1:, 0], fit.inverse[:, 1:, 1:])


class BlockScores(NamedTuple):
    coefficients: np.ndarray  #: (n, 1 + q): m and β
    of_own: np.ndarray  #: (n, blocks, 1 + q): each block's influence on those, were the b known.
    of_sides: np.ndarray  #: (n, blocks, K): its score in the equations for b, to be pooled.
    blocks: np.ndarray  #: How many blocks have data.

    @classmethod
    def of(cls, design: Design, own: OwnFit, b: np.ndarray) -> "BlockScores":
        sides = b.shape[1]
        coefficients = own.slopes[..., 0] - times(own.slopes[..., 1:], b)
        residual = np.column_stack([np.ones(len(b)), -coefficients, -b])
        sums, filled = design.scores(residual)
        of_own, of_sides = sums[..., 1:-sides], sums[..., -sides:]
        of_sides = (of_sides - of_own @ own.slopes[..., 1:]) * own.weight[:, None, None]
        return cls(coefficients, (of_own @ own.inverse).astype("f4"), of_sides.astype("f4"), filled)


@np.errstate(all="ignore")
def standard_errors(influence: np.ndarray, blocks: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """From each block's influence on an estimate, (n, blocks).

    `freedom` is the share of the degrees of freedom that the fit leaves. The errors are widened by
    Student's t for the number of blocks, so that ±1.96 of them is a 95% interval.
    """
    scale = np.sqrt(blocks / (blocks - 1) / freedom) * _WIDENING[blocks.astype(int)]
    return np.sqrt(np.vecdot(influence, influence)) * scale
