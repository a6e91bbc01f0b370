"""The stationary model with covariates: z_t = λ1 z_{t−1} + x_t'β + ε_t, where z = y − λ0 u.

No quadratic solves it. The columns are y_t, u_t, y_{t−1}, u_{t−1}, the covariates, and the
excluded instruments. With the covariates taken out, the residual is the contrast
w = (1, −λ0, −λ1, λ0 λ1) of the first four. The estimate minimises the share of it that the
instruments explain, as limited-information maximum likelihood does, with Fuller's correction.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sdpd_dask.kernels.estimation.regression import (
    Design,
    inverse_within,
    padded,
    quadratic_form,
    relative_eigenvalues,
    times,
    variances,
)
from sdpd_dask.kernels.estimation.standard_errors import WEAK_F
from sdpd_dask.kernels.status import REJECTION_LEVEL, Status, estimated_where, fewest_pairs

_SPACING = 0.02
_LAMBDA1 = np.arange(-1.2, 1.21, _SPACING)
#: A second solution is ruled out if its statistic is higher by this much: χ²(1) at 1%.
_RULED_OUT = 6.63


class Estimates(NamedTuple):
    lambda0: np.ndarray
    lambda1: np.ndarray
    lambda0_se: np.ndarray
    lambda1_se: np.ndarray
    sigma2: np.ndarray
    overid_p: np.ndarray
    beta: np.ndarray
    beta_se: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray


@np.errstate(all="ignore")
def estimate(
    design: Design, terms: int, island: np.ndarray, kept: float, possible: int
) -> Estimates:
    (products, pairs), x = design.products(), slice(4, 4 + terms)
    inverse, x_rank = inverse_within(products, x.start, x.stop)
    whole, rank = inverse_within(products, 2, design.width)
    slopes, fitted = inverse @ products[..., :4], whole @ products[..., :4]
    total, left = (products[:, :4, :4] - products[:, :4] @ c for c in (slopes, fitted))
    explained, freedom, instruments = total - left, kept * pairs - 1 - rank, rank - x_rank
    b = left[:, :2, :2]
    regular = (b[:, 1, 1] > 1e-11 * products[:, 1, 1]) & (instruments >= 2) & (freedom >= 3)
    regular &= b[:, 0, 0] - b[:, 0, 1] / b[:, 1, 1] * b[:, 0, 1] > 1e-13 * products[:, 0, 0]

    lambda1, least, second = _two_best(explained, b)
    criterion = explained - (least - 1 / freedom)[:, None, None] * left
    filtered = _filtered(criterion, lambda1[:, None])[:, 0]
    theta = np.column_stack([filtered[:, 0, 1] / filtered[:, 1, 1], lambda1])
    for _ in range(8):  # Gauss–Newton
        w, jacobian = _contrasts(theta)
        bread = _inverse(jacobian @ criterion @ jacobian.mT)
        theta += np.clip(times(bread @ jacobian, times(criterion, w)), -0.1, 0.1)
    regular &= np.isfinite(theta).all(axis=1)
    theta[~regular] = np.column_stack([0 * pairs, total[:, 0, 2] / total[:, 2, 2]])[~regular]

    # Where λ0 is not identified it is held at zero, which leaves an autoregression.
    w, jacobian = _contrasts(theta)
    bread = _inverse(jacobian @ criterion @ jacobian.mT)
    squares, residual = quadratic_form(total, w), padded(w, design.width) - times(slopes, w)
    purged = jacobian - (times(jacobian @ total, w) / squares[:, None])[..., None] * w[:, None]
    on_lambdas = bread @ purged @ (fitted - slopes).mT
    on_lambdas[~regular, 0] = 0
    on_lambdas[~regular, 1] = ((fitted - slopes)[..., 2] / total[:, 2, 2, None])[~regular]
    on_beta = (inverse - slopes @ jacobian.mT @ on_lambdas)[:, x]
    found = variances(np.hstack([on_lambdas, on_beta]), design.weighted_products(residual))
    errors = np.sqrt(found * (pairs / (freedom + instruments - 2))[:, None])

    gain = 1 / _inverse(jacobian @ explained @ jacobian.mT)[:, 0, 0]
    strength = gain / (instruments - 1) / (b[:, 1, 1] / freedom)
    strong = regular & (strength >= WEAK_F) & ~((second - least) * freedom < _RULED_OUT)
    spare = np.where(regular & (instruments > 2), instruments - 2, np.nan)
    overid_p = special.fdtrc(spare, freedom, np.maximum(least, 0) * freedom / spare)

    enough = (pairs >= fewest_pairs(design.series.shape[2]) + terms) & np.isfinite(theta[:, 1])
    theta[~regular, 0] = errors[~regular, 0] = np.nan
    numbers = np.array([*theta.T, *errors.T[:2], squares / pairs, overid_p])
    betas = np.array([times(slopes, w)[:, x], errors[:, 2:]])
    betas[:, inverse.diagonal(0, 1, 2)[:, x] == 0] = np.nan
    numbers[:, ~enough] = betas[:, ~enough] = np.nan
    status = (
        estimated_where(enough, pairs < possible, island)
        | Status.WEAK.where(enough & ~island & ~strong)
        | Status.REJECTED.where(numbers[5] < REJECTION_LEVEL)
        | Status.NONSTATIONARY.where(np.abs(numbers[1]) >= 1)
    )
    return Estimates._make([*numbers, *betas, pairs.astype(np.int32), status])


def _contrasts(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w, and less its derivatives by λ0 and λ1 as (n, 2, 4)."""
    (lambda0, lambda1), one, zero = theta.T, np.ones(len(theta)), np.zeros(len(theta))
    jacobian = np.array([[zero, one, zero, -lambda1], [zero, zero, one, -lambda0]])
    return np.column_stack([one, -lambda0, -lambda1, lambda0 * lambda1]), jacobian.transpose(
        2, 0, 1
    )


def _inverse(m: np.ndarray) -> np.ndarray:
    """Of symmetric 2 × 2 matrices; not finite where they are singular."""
    size = m[:, :1, :1]
    m = m / size
    determinant = m[:, 0, 0] * m[:, 1, 1] - m[:, 0, 1] ** 2
    return m[:, ::-1, ::-1] * [[1, -1], [-1, 1]] / determinant[:, None, None] / size


def _filtered(products: np.ndarray, lambda1: np.ndarray) -> np.ndarray:
    """The products of (y, u)_t − λ1 (y, u)_{t−1}, as (n, values of λ1, 2, 2)."""
    m, slope = products[:, None], lambda1[..., None, None]
    return m[..., :2, :2] - slope * (m[..., :2, 2:] + m[..., 2:, :2] - slope * m[..., 2:, 2:])


def _two_best(explained: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best λ1, its ratio of explained to unexplained, and that of any other local minimum.

    Like the quadratic, the criterion may have two minima. Given λ1, it is an eigenvalue.
    """

    def ratios(lambda1: np.ndarray) -> np.ndarray:
        found = relative_eigenvalues(_filtered(explained, lambda1), b[:, None])[0]
        return np.where(np.isnan(found), np.inf, found)

    coarse, rows = ratios(_LAMBDA1[None]), np.arange(len(b))
    around = np.pad(coarse, [(0, 0), (1, 1)], constant_values=np.inf)
    coarse[(coarse > around[:, :-2]) | (coarse >= around[:, 2:])] = np.inf
    places, minima = [], []
    for start in np.argsort(coarse, axis=1).T[:2]:
        lambda1 = _LAMBDA1[start]
        for zoom in (4, 16, 64):
            nearby = lambda1[:, None] + np.arange(-4, 5) * _SPACING / zoom
            fine = ratios(nearby)
            lambda1 = nearby[rows, fine.argmin(axis=1)]
        places.append(lambda1)
        minima.append(np.where(np.isfinite(coarse[rows, start]), fine.min(axis=1), np.inf))
    return np.where(minima[0] <= minima[1], *places), np.minimum(*minima), np.maximum(*minima)
