"""The stationary model with covariates: z_t = λ1 z_{t−1} + x_t'β + ε_t, where z = y − λ0 W y.

Parrella's model has no covariates, and her quadratic for λ0 does not carry over. The design's
columns are y_t, u_t = (W y)_t, y_{t−1}, u_{t−1}, the covariates, and the excluded instruments of
`protocol.instrumented`. With the covariates taken out, the residual is the contrast
w = (1, −λ0, −λ1, λ0 λ1) of the first four. The estimate minimises

    w'E w / v'B v,    v = (1, −λ0)

where E holds what the instruments explain of those four columns' products, and B what they leave of
(y_t, u_t). That is limited-information maximum likelihood, here with Fuller's (1977) correction.
"""

import numpy as np
from scipy import special

from sdpd_dask.kernels.design import Design, named_influence
from sdpd_dask.kernels.least_squares import (
    WEAK_F,
    are_distinct,
    padded,
    quadratic_form,
    regress,
    relative_eigenvalues,
    times,
    variances,
)
from sdpd_dask.kernels.status import REJECTION_LEVEL, Estimates, Status, fewest_pairs, with_status

#: The grid on which λ1 is searched first.
_SPACING = 0.02
_LAMBDA1 = np.arange(-1.2, 1.21, _SPACING)
#: A second solution is ruled out if its statistic is higher by this much: χ²(1) at 1%.
_RULED_OUT = 6.63


@np.errstate(all="ignore")
def estimate(
    design: Design, terms: int, island: np.ndarray, kept: float, possible: int, with_influence: bool
) -> Estimates:
    """`terms` counts the covariates' columns, and a location without gaps has `possible` times.

    `kept` is the share of a series' degrees of freedom that removing its baseline leaves.
    """
    (products, pairs), x = design.products(), slice(4, 4 + terms)
    on_x, on_all = regress(products, x.start, x.stop), regress(products, 2, design.width)
    slopes, fitted = on_x.slopes[..., :4], on_all.slopes[..., :4]
    total, left = on_x.residual[:, :4, :4], on_all.residual[:, :4, :4]
    explained, b = total - left, left[:, :2, :2]
    freedom, instruments = kept * pairs - 1 - on_all.rank, on_all.rank - on_x.rank
    regular = are_distinct(left, products) & (instruments >= 2) & (freedom >= 3)

    lambda1, least, second = _two_best(explained, b)
    criterion = explained - (least - 1 / freedom)[:, None, None] * left
    filtered = _filtered(criterion, lambda1[:, None])[:, 0]
    theta = np.column_stack([filtered[:, 0, 1] / filtered[:, 1, 1], lambda1])
    for _ in range(8):  # Gauss–Newton
        w, jacobian = contrasts_of(theta)
        bread = _inverse(jacobian @ criterion @ jacobian.mT)
        theta += np.clip(times(bread @ jacobian, times(criterion, w)), -0.1, 0.1)
    regular &= np.isfinite(theta).all(axis=1)
    # Where λ0 is not identified it is taken as zero, which leaves an autoregression.
    theta[~regular] = np.column_stack([0 * pairs, total[:, 0, 2] / total[:, 2, 2]])[~regular]

    w, jacobian = contrasts_of(theta)
    bread = _inverse(jacobian @ criterion @ jacobian.mT)
    squares, residual = quadratic_form(total, w), padded(w, design.width) - times(slopes, w)
    # The sandwich of Bekker (1994): time t's influence on λ is e_t times the instruments' fit of
    # the derivatives, once those are `purged` of their regression on e_t. β inherits from λ.
    purged = jacobian - (times(jacobian @ total, w) / squares[:, None])[..., None] * w[:, None]
    on_lambdas = bread @ purged @ (fitted - slopes).mT
    on_lambdas[~regular, 0] = 0
    on_lambdas[~regular, 1] = ((fitted - slopes)[..., 2] / total[:, 2, 2, None])[~regular]
    on_beta = (on_x.inverse - slopes @ jacobian.mT @ on_lambdas)[:, x]
    contrasts = np.hstack([on_lambdas, on_beta])
    found = variances(contrasts, design.weighted_products(residual))
    errors = np.sqrt(found * (pairs / (freedom + instruments - 2))[:, None])

    # The first-stage F of λ0: what the instruments explain of its derivative, beyond λ1's.
    gain = 1 / _inverse(jacobian @ explained @ jacobian.mT)[:, 0, 0]
    strength = gain / (instruments - 1) / (b[:, 1, 1] / freedom)
    strong = regular & (strength >= WEAK_F) & ~((second - least) * freedom < _RULED_OUT)
    spare = np.where(regular & (instruments > 2), instruments - 2, np.nan)
    overid_p = special.fdtrc(spare, freedom, np.maximum(least, 0) * freedom / spare)

    numbers = {
        "lambda0": np.where(regular, theta[:, 0], np.nan),
        "lambda1": theta[:, 1],
        "lambda0_se": np.where(regular, errors[:, 0], np.nan),
        "lambda1_se": errors[:, 1],
        "sigma2": squares / pairs,
        "overid_p": overid_p,
        "beta": np.where(on_x.is_left_out, np.nan, times(slopes, w))[:, x],
        "beta_se": np.where(on_x.is_left_out[:, x], np.nan, errors[:, 2:]),
    }
    return with_status(
        numbers,
        named_influence(design.influence(residual, contrasts), 2) if with_influence else None,
        pairs=pairs,
        enough=(pairs >= fewest_pairs(design.steps) + terms) & np.isfinite(theta[:, 1]),
        has_gaps=pairs < possible,
        island=island,
        flags=Status.WEAK.where(~strong)
        | Status.REJECTED.where(overid_p < REJECTION_LEVEL)
        | Status.NONSTATIONARY.where(np.abs(theta[:, 1]) >= 1),
    )


def contrasts_of(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """w for rows (λ0, λ1), and the negative of its derivatives by those two as (n, 2, 4)."""
    (lambda0, lambda1), one, zero = theta.T, np.ones(len(theta)), np.zeros(len(theta))
    jacobian = np.array([[zero, one, zero, -lambda1], [zero, zero, one, -lambda0]])
    w = np.column_stack([one, -lambda0, -lambda1, lambda0 * lambda1])
    return w, jacobian.transpose(2, 0, 1)


def _inverse(m: np.ndarray) -> np.ndarray:
    """Of symmetric 2 × 2 matrices, which may be indefinite. Not finite where they are singular."""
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
