"""The paper's estimator of the stationary SDPD model, step by step as in its section 3.

    y_t − D(λ0) W y_t = D(λ1) [y_{t−1} − D(λ0) W y_{t−1}] + ε_t

Row i of the Yule–Walker equations is p equations in the two unknowns λ0_i and λ1_i:

    v_i = (e_i − λ0_i w_i)' Σ1 − λ1_i (e_i − λ0_i w_i)' Σ0 = 0

Their projections on e_i and w_i need only the location's own series y and its spatial lag u = W y.
"""

import numpy as np

from sdpd_dask.kernels.estimation.moments import Estimates, moments, roots
from sdpd_dask.kernels.estimation.root_choice import Chooser, smaller_v
from sdpd_dask.kernels.estimation.standard_errors import WEAK_F, standard_errors
from sdpd_dask.kernels.status import Status, estimated_where, fewest_pairs


def estimate(y: np.ndarray, u: np.ndarray, island: np.ndarray, chooser: Chooser) -> Estimates:
    """Fit each row of the anomalies y and their spatial lags u, both (locations, T)."""
    # Step 1. The seven sums a0, a1, a2, b0, b1, c0 and c1 of each location.
    sums, pairs = moments(y, u)

    # Step 2. The two roots of t0 + t1 λ0 + t2 λ0² = 0, each with the λ1 that it implies.
    candidates = roots(sums)

    # Step 3. The root that leaves the smaller ‖v‖² in all p equations.
    lambda0, lambda1 = smaller_v(y, u, candidates, pairs, chooser)

    # Theorem 3 gives the standard errors, and the first-stage F says whether to believe them.
    regular = candidates.identified & ~candidates.complex
    lambda0_se, lambda1_se, sigma2, strength = standard_errors(y, u, lambda0, lambda1, regular)
    lambda0[~candidates.identified] = np.nan

    numbers = np.array([lambda0, lambda1, lambda0_se, lambda1_se, sigma2])
    enough = (pairs >= fewest_pairs(y.shape[1])) & np.isfinite(lambda1)
    numbers[:, ~enough] = np.nan
    status = (
        estimated_where(enough, pairs < y.shape[1] - 1, island)
        | Status.COMPLEX_ROOTS.where(enough & candidates.complex)
        | Status.WEAK.where(enough & ~island & ~(regular & (strength >= WEAK_F)))
        | Status.NONSTATIONARY.where(enough & (np.abs(lambda1) >= 1))
    )
    return Estimates._make([*numbers, pairs.astype(np.int32), status])
