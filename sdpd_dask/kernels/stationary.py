"""The stationary SDPD estimator, start to finish, for a batch of locations."""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.inference import WEAK_F, inference
from sdpd_dask.kernels.quadratic import moments, roots
from sdpd_dask.kernels.selection import Selector, residuals
from sdpd_dask.kernels.status import Status, fewest_pairs


class Estimates(NamedTuple):
    """One value a location in each field."""

    lambda0: np.ndarray
    lambda1: np.ndarray
    lambda0_se: np.ndarray
    lambda1_se: np.ndarray
    sigma2: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray


def estimate(y: np.ndarray, u: np.ndarray, island: np.ndarray, selector: Selector) -> Estimates:
    """Fit z_t = λ1 z_{t−1} + ε_t, z = y − λ0 u, to each row of the anomalies y and u: (n, T)."""
    n, steps = y.shape
    sums, pairs = moments(y, u)
    complete, enough = pairs == steps - 1, pairs >= fewest_pairs(steps)
    candidates = roots(sums)

    choice = np.zeros(n, np.intp)
    open_rows = np.flatnonzero(enough & (candidates.lambda0[:, 0] != candidates.lambda0[:, 1]))
    rho = candidates.lambda1 * np.where(complete, (steps - 2) / (steps - 1), 1.0)[:, None]
    choice[open_rows] = selector.prefers_second(residuals(y, u, open_rows, candidates.lambda0, rho))
    lambda0 = candidates.lambda0[np.arange(n), choice]
    lambda1 = candidates.lambda1[np.arange(n), choice]

    regular = candidates.identified & ~candidates.complex
    lambda0_se, lambda1_se, sigma2, strength = inference(y, u, lambda0, lambda1, regular)
    lambda0[~candidates.identified] = np.nan

    enough &= np.isfinite(lambda1)
    numbers = (lambda0, lambda1, lambda0_se, lambda1_se, sigma2)
    for values in numbers:
        values[~enough] = np.nan
    status = (
        Status.ESTIMATED.where(enough)
        | Status.TOO_SHORT.where(~enough)
        | Status.GAPS.where(~complete)
        | Status.ISLAND.where(island)
        | Status.COMPLEX_ROOTS.where(enough & candidates.complex)
        | Status.WEAK.where(enough & ~island & ~(regular & (strength >= WEAK_F)))
        | Status.NONSTATIONARY.where(np.abs(lambda1) >= 1)
    )
    return Estimates(*numbers, pairs.astype(np.int32), status)
