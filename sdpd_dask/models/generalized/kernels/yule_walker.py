"""The generalized Yule–Walker estimator of Dou, Parrella and Yao (arXiv:1505.01177).

At each location, y_t = λ0 u_t + λ1 y_{t−1} + λ2 u_{t−1} + ε_t. With X for those three regressors,

    λ = (X'K X)⁻¹ X'K y,    var λ = σ² (X'K X)⁻¹ X'K K X (X'K X)⁻¹

With all p equations, K is the Gram matrix of the lagged panel. With local equations, K projects on
a few lagged series nearby, and this is two-stage least squares.
"""

from collections.abc import Callable

import numpy as np

from sdpd_dask.kernels.design import BLOCKS
from sdpd_dask.kernels.gram import Gram
from sdpd_dask.kernels.least_squares import padded, quadratic_form, regress, variances
from sdpd_dask.models.generalized.kernels.weak_instruments import Coefficients, Instrumented


def local_equations(local: Instrumented) -> Coefficients:
    """Two-stage least squares, from the design's products alone."""
    products = local.products[:, :4, :4]
    projected = products - local.on_all.residual[:, :4, :4]

    def scores(residual: np.ndarray) -> np.ndarray:
        fitted = local.on_all.slopes[..., 1:4].mT
        return local.design.influence(padded(residual, local.design.width), fitted)

    return _solved(products, local.pairs, projected[:, 1:], projected[:, 1:, 1:], scores)


def all_equations(y: np.ndarray, u: np.ndarray, gram: Gram) -> Coefficients:
    """From the series (n, T). Only the pairs of times without a gap count."""
    is_usable = ~np.isnan(y[:, 1:] + u[:, 1:] + y[:, :-1] + u[:, :-1])[:, None]
    # Each pair lies at its earlier time, since G is the Gram matrix of the lagged panel.
    columns = np.zeros((len(y), 4, y.shape[1]))
    for k, series in enumerate([y[:, 1:], u[:, 1:], y[:, :-1], u[:, :-1]]):
        np.copyto(columns[:, k, :-1], series, where=is_usable[:, 0])
    weighted = gram.times(columns[:, 1:].reshape(-1, y.shape[1])).reshape(len(y), 3, -1)
    weighted[..., :-1] *= is_usable
    weighted[..., -1] = 0
    products, pairs = columns @ columns.mT, is_usable.sum(axis=(1, 2))

    def scores(residual: np.ndarray) -> np.ndarray:
        times = y.shape[1] - 1
        starts = np.arange(blocks := min(BLOCKS, times)) * times // blocks
        return np.add.reduceat(weighted * (residual[:, None] @ columns), starts, axis=2)

    return _solved(products, pairs, weighted @ columns.mT, weighted @ weighted.mT, scores)


@np.errstate(all="ignore")
def _solved(
    products: np.ndarray,
    pairs: np.ndarray,
    cross: np.ndarray,
    middle: np.ndarray,
    scores: Callable[[np.ndarray], np.ndarray],
) -> Coefficients:
    """`products` are those of (y, X), `cross` is X'K (y, X), and `middle` is X'K K X.

    `scores` gives X'K e within each block of time, (n, 3, blocks), for a residual's contrast.
    Where X'K X is singular, as at an island, the fit is an autoregression.
    """
    fit = regress(cross[:, :, 1:], 0, 3)
    regular = (fit.rank == 3)[:, None]
    own = products[:, 2, 2, None]
    autoregression = products[:, 0, 2, None] / own * [0, 1, 0]
    lambdas = np.where(regular, (fit.inverse @ cross[:, :, :1])[..., 0], autoregression)
    residual = np.column_stack([np.ones(len(own)), -lambdas])
    sigma2 = quadratic_form(products, residual) / pairs
    spread = np.where(regular, variances(fit.inverse, middle), [np.nan, 1, np.nan] / own)
    values = np.where(np.isnan(spread), np.nan, lambdas)
    bread = np.where(regular[..., None], fit.inverse, np.eye(3))
    return Coefficients(
        values, sigma2[:, None] * spread, sigma2, pairs, lambda: bread @ scores(residual)
    )
