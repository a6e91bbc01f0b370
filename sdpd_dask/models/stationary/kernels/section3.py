"""The paper's estimator of the stationary SDPD model, step by step (Parrella, section 3).

    y_t − D(λ0) W y_t = D(λ1) [y_{t−1} − D(λ0) W y_{t−1}] + ε_t

Row i of the Yule–Walker equations is p equations in the two unknowns λ0_i and λ1_i:

    v_i = (e_i − λ0_i w_i)' Σ1 − λ1_i (e_i − λ0_i w_i)' Σ0 = 0

Their projections on e_i and w_i need only the covariances of the location's own series y and its
spatial lag u = W y. Those may come from the series, from entries that were estimated through gaps,
or from given matrices. Each of these sources is a `Moments`, and `estimate` serves them all.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.status import Estimates, Status, with_status

#: If 1 − corr(y, u)² is below this, the two series are one and the quadratic is rounding noise.
_COLLINEAR = 1e-13


class LagCovariances(NamedTuple):
    """The covariances of y and u at n locations. `y1u` is that of y_t with u_{t−1}, and so on."""

    yy: np.ndarray
    yu: np.ndarray
    uu: np.ndarray
    y1y: np.ndarray
    y1u: np.ndarray
    u1y: np.ndarray
    u1u: np.ndarray

    def of_z(self, lambda0: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance of z = y − λ0 u, and its covariance with its own lag."""
        variance = self.yy - lambda0 * (2 * self.yu - lambda0 * self.uu)
        return variance, self.y1y - lambda0 * (self.y1u + self.u1y - lambda0 * self.u1u)


class Roots(NamedTuple):
    """The two candidates at each location. Where there is only one, it stands twice."""

    lambda0: np.ndarray  #: (n, 2); zero where not `identified`.
    lambda1: np.ndarray  #: (n, 2)
    complex: np.ndarray  #: (n,) whether the candidate is the real part of complex roots.
    identified: np.ndarray  #: (n,) false where u is zero or a multiple of y.


class Precision(NamedTuple):
    lambda0_se: np.ndarray
    lambda1_se: np.ndarray
    sigma2: np.ndarray
    is_strong: np.ndarray  #: Whether λ0 is identified well enough for its standard error to hold.


class Moments(ABC):
    """What section 3 needs to know of the data at n locations."""

    covariances: LagCovariances
    pairs: np.ndarray  #: The number of pairs of consecutive times behind them.
    enough: np.ndarray  #: Whether those are enough for an estimate.
    has_gaps: np.ndarray
    #: The size to which λ1 is cut back, once it has been flagged.
    largest_lambda1 = np.inf

    @abstractmethod
    def second_fits_better(self, candidates: Roots) -> np.ndarray:
        """Where the second candidate leaves the smaller ‖v‖²."""

    @abstractmethod
    def precision(self, lambda0: np.ndarray, lambda1: np.ndarray, regular: np.ndarray) -> Precision:
        """That of these estimates. They are `regular` where λ0 is identified and a real root."""


@np.errstate(all="ignore")
def estimate(moments: Moments, island: np.ndarray) -> Estimates:
    # Steps 1 and 2: the two roots of the quadratic, each with the λ1 that it implies.
    candidates = roots(moments.covariances)

    # Step 3: the root that leaves the smaller ‖v‖² in all p equations.
    is_second = moments.second_fits_better(candidates)
    lambda0 = np.where(is_second, candidates.lambda0[:, 1], candidates.lambda0[:, 0])
    lambda1 = np.where(is_second, candidates.lambda1[:, 1], candidates.lambda1[:, 0])

    # Theorem 3 gives the standard errors, and the first-stage F says whether to believe them.
    regular = candidates.identified & ~candidates.complex
    precision = moments.precision(lambda0, lambda1, regular)

    numbers = {
        "lambda0": np.where(candidates.identified, lambda0, np.nan),
        "lambda1": np.clip(lambda1, -moments.largest_lambda1, moments.largest_lambda1),
        "lambda0_se": precision.lambda0_se,
        "lambda1_se": precision.lambda1_se,
        "sigma2": precision.sigma2,
    }
    return with_status(
        numbers,
        pairs=moments.pairs,
        enough=moments.enough & np.isfinite(lambda1),
        has_gaps=moments.has_gaps,
        island=island,
        flags=Status.COMPLEX_ROOTS.where(candidates.complex)
        | Status.WEAK.where(~(regular & precision.is_strong))
        | Status.NONSTATIONARY.where(np.abs(lambda1) >= 1),
    )


@np.errstate(all="ignore")
def roots(covariances: LagCovariances) -> Roots:
    """Solve t0 + t1 λ0 + t2 λ0² = 0 at each location, and give each root its λ1."""
    # The paper's sums, in units of a0 = var y. That keeps the discriminant, an eighth power of the
    # data, within the range of floats.
    scaled = LagCovariances._make(value / covariances.yy for value in covariances)
    a1, a2 = scaled.y1y, scaled.u1y - scaled.y1u
    b0, b1 = -2 * scaled.yu, -(scaled.u1y + scaled.y1u)
    c0, c1 = scaled.uu, scaled.u1u

    t0 = b1 - b0 * a1 + a2
    t1 = 2 * (c1 - c0 * a1) + a2 * b0
    t2 = c1 * b0 - c0 * b1 + a2 * c0
    discriminant = t1**2 - 4 * t0 * t2
    identified = (c0 - b0**2 / 4 > _COLLINEAR * c0) & ((t1 != 0) | (t2 != 0))

    # This form of the quadratic formula never subtracts near-equal numbers.
    q = -(t1 + np.copysign(np.sqrt(discriminant), t1)) / 2
    both = np.array([t0 / q, np.where(t2 != 0, q / t2, t0 / q)])
    lambda0 = np.where(identified, np.where(discriminant > 0, both, -t1 / (2 * t2)), 0.0)
    variance, lagged = scaled.of_z(lambda0)
    lambda1 = lagged / variance
    return Roots(lambda0.T.copy(), lambda1.T.copy(), identified & (discriminant < 0), identified)
