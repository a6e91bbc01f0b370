"""The generalized SDPD model: y_t = λ0 u_t + λ1 y_{t−1} + λ2 u_{t−1} + ε_t at each location.

Both estimators solve X'K X λ = X'K y for the three regressors X. With all Yule–Walker equations,
K is the Gram matrix of the lagged panel. With local ones it projects on a few lagged series.
"""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.estimation.root_choice import Selector
from sdpd_dask.kernels.estimation.standard_errors import WEAK_F
from sdpd_dask.kernels.estimation.weak_instruments import Instrumented
from sdpd_dask.kernels.status import REJECTION_LEVEL, Status, estimated_where, fewest_pairs


class Estimates(NamedTuple):
    lambda0: np.ndarray
    lambda1: np.ndarray
    lambda2: np.ndarray
    lambda0_se: np.ndarray
    lambda1_se: np.ndarray
    lambda2_se: np.ndarray
    sigma2: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray
    lambda0_lower: np.ndarray | None = None
    lambda0_upper: np.ndarray | None = None
    overid_p: np.ndarray | None = None
    beta: np.ndarray | None = None
    beta_se: np.ndarray | None = None


@compiled
def _regressors(y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X as (n, 3, T) and y_t as (n, T), both at the place of t−1 and zero where unusable."""
    n, steps = y.shape
    x, target, pairs = np.zeros((n, 3, steps)), np.zeros((n, steps)), np.zeros(n, np.int32)
    for i in range(n):
        for t in range(steps - 1):
            if not np.isnan(y[i, t] + u[i, t] + y[i, t + 1] + u[i, t + 1]):
                x[i, 0, t], x[i, 1, t], x[i, 2, t] = u[i, t + 1], y[i, t], u[i, t]
                target[i, t] = y[i, t + 1]
                pairs[i] += 1
    return x, target, pairs


def all_equations(
    y: np.ndarray, u: np.ndarray, island: np.ndarray, instruments: Selector
) -> Estimates:
    x, target, pairs = _regressors(y, u)
    weighted = instruments.times_gram(x.reshape(-1, x.shape[2])).reshape(x.shape)
    return _solved(x, weighted, target, pairs, island)


def local_equations(
    y: np.ndarray, u: np.ndarray, island: np.ndarray, others: np.ndarray
) -> Estimates:
    """Two-stage least squares on the lags of y, u and the series `others`: (n, k, T)."""
    x, target, pairs = _regressors(y, u)
    usable = (x != 0).any(axis=1, keepdims=True)
    z = np.concatenate([x[:, 1:], np.nan_to_num(others, copy=False) * usable], axis=1)
    return _solved(x, _projected(x, z), target, pairs, island)


@compiled
def _projected(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Each x on the span of its z, which Gram–Schmidt overwrites. Repeats in z drop out."""
    n, k, steps = z.shape
    out = np.zeros_like(x)
    for i in range(n):
        for a in range(k):
            row, before = z[i, a], _dot(z[i, a], z[i, a])
            for b in range(a):
                share = _dot(row, z[i, b])
                for t in range(steps):
                    row[t] -= share * z[i, b, t]
            after = _dot(row, row)
            row *= after**-0.5 if after > 1e-12 * before else 0.0
            for j in range(3):
                share = _dot(row, x[i, j])
                for t in range(steps):
                    out[i, j, t] += share * row[t]
    return out


@compiled
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


def _solved(
    x: np.ndarray, weighted: np.ndarray, target: np.ndarray, pairs: np.ndarray, island: np.ndarray
) -> Estimates:
    steps = x.shape[2]
    return as_estimates(*_solve(x, weighted, target, pairs), pairs, island, steps, steps - 1)


def as_estimates(
    values: np.ndarray,
    errors: np.ndarray,
    sigma2: np.ndarray,
    pairs: np.ndarray,
    island: np.ndarray,
    steps: int,
    possible: int,
) -> Estimates:
    """From rows λ0, λ1, λ2 and any β, with `pairs` of the `possible` times.

    Without `with_interval`, nothing bounds λ0, and so it is weak.
    """
    enough = (pairs >= max(1 + len(values), fewest_pairs(steps))) & np.isfinite(values[1])
    values[:, ~enough] = errors[:, ~enough] = sigma2[~enough] = np.nan
    status = (
        estimated_where(enough, pairs < possible, island)
        | Status.WEAK.where(enough & ~island)
        | Status.NONSTATIONARY.where(np.abs(values[1]) >= 1)
    )
    endless = np.where(enough & ~island, np.inf, np.nan)
    betas = (values[3:].T, errors[3:].T) if len(values) > 3 else (None, None)
    counts = (pairs.astype(np.int32), status)
    return Estimates._make(
        [*values[:3], *errors[:3], sigma2, *counts, -endless, endless, None, *betas]
    )


@np.errstate(all="ignore")
def with_covariates(
    local: Instrumented, terms: int, island: np.ndarray, possible: int
) -> Estimates:
    values, variances, sigma2 = local.fuller()
    return from_columns(local, values, variances, sigma2, terms, island, possible)


def from_columns(
    local: Instrumented,
    values: np.ndarray,
    variances: np.ndarray,
    sigma2: np.ndarray,
    terms: int,
    island: np.ndarray,
    possible: int,
) -> Estimates:
    """From coefficients by column of the design. One whose column is dependent is not known."""
    unknown = local.inverse.diagonal(0, 1, 2) == 0
    unknown[:, 1] = ~local.regular
    both = np.where(unknown, np.nan, [values, np.sqrt(variances)]).swapaxes(1, 2)[:, 1 : 4 + terms]
    steps = local.design.steps
    return as_estimates(both[0], both[1], sigma2, local.pairs, island, steps, possible)


@np.errstate(all="ignore")
def with_interval(
    estimates: Estimates,
    local: Instrumented,
    overid_p: np.ndarray | None = None,
) -> Estimates:
    """With the interval and the flags that the local instruments give.

    `overid_p` stands in for their test of over-identification.
    """
    linked = estimates.status & (Status.ESTIMATED | Status.ISLAND) == Status.ESTIMATED
    strong = local.first_stage_f >= WEAK_F
    overid_p = local.overidentification() if overid_p is None else overid_p
    lower, upper, overid_p = np.where(linked, [*local.interval(), overid_p], np.nan)
    status = estimates.status & ~Status.WEAK.where(strong & np.isfinite(estimates.lambda0))
    status |= Status.OUTSIDE_INTERVAL.where(
        (estimates.lambda0 < lower) | (estimates.lambda0 > upper)
    )
    status |= Status.REJECTED.where(overid_p < REJECTION_LEVEL)
    return estimates._replace(
        status=status, lambda0_lower=lower, lambda0_upper=upper, overid_p=overid_p
    )


@compiled
def _solve(
    x: np.ndarray, weighted: np.ndarray, target: np.ndarray, pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """λ and its errors from σ² (X'KX)⁻¹ X'KKX (X'KX)⁻¹; an autoregression if that is singular."""
    n, _, steps = x.shape
    values, errors = np.full((3, n), np.nan), np.full((3, n), np.nan)
    sigma2 = np.empty(n)
    bread, meat, inverse = np.empty((3, 3)), np.empty((3, 3)), np.empty((3, 3))
    size, right, found = np.empty(3), np.empty(3), np.empty(3)
    for i in range(n):
        own = _dot(x[i, 1], x[i, 1])
        for t in range(steps):
            if x[i, 0, t] == 0 and x[i, 1, t] == 0 and target[i, t] == 0:
                weighted[i, :, t] = 0.0
        for a in range(3):
            size[a] = np.sqrt(_dot(x[i, a], weighted[i, a]))
        for a in range(3):
            right[a] = _dot(weighted[i, a], target[i]) / size[a]
            for b in range(a + 1):
                bread[a, b] = bread[b, a] = _dot(weighted[i, a], x[i, b]) / size[a] / size[b]
                meat[a, b] = meat[b, a] = _dot(weighted[i, a], weighted[i, b]) / size[a] / size[b]
        for a in range(3):
            for b in range(3):
                p, q, r, s = (a + 1) % 3, (a + 2) % 3, (b + 1) % 3, (b + 2) % 3
                inverse[a, b] = bread[p, r] * bread[q, s] - bread[p, s] * bread[q, r]
        determinant = _dot(bread[0], inverse[0])
        regular = determinant > 1e-14
        for a in range(3):
            found[a] = _dot(inverse[a], right) / determinant / size[a] if regular else 0.0
        if not regular:
            found[1] = _dot(x[i, 1], target[i]) / own
        squares = 0.0
        for t in range(steps):
            fitted = found[0] * x[i, 0, t] + found[1] * x[i, 1, t] + found[2] * x[i, 2, t]
            squares += (target[i, t] - fitted) ** 2
        sigma2[i] = squares / pairs[i]
        values[1, i], errors[1, i] = found[1], np.sqrt(sigma2[i] / own)
        for a in range(3 if regular else 0):
            spread = 0.0
            for b in range(3):
                spread += inverse[a, b] * _dot(meat[b], inverse[a])
            values[a, i] = found[a]
            errors[a, i] = np.sqrt(sigma2[i] * spread) / determinant / size[a]
    return values, errors, sigma2
