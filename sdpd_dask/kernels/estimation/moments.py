"""The paper's quadratic for λ0 (section 3, steps 1 and 2)."""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: If 1 − corr(y, u)² is below this, the two series are one and the quadratic is rounding noise.
_COLLINEAR = 1e-13


class Estimates(NamedTuple):
    """The stationary model's estimates, with one value a location in each field."""

    lambda0: np.ndarray
    lambda1: np.ndarray
    lambda0_se: np.ndarray
    lambda1_se: np.ndarray
    sigma2: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray


class Roots(NamedTuple):
    """The two candidates at each location. Where there is only one, it stands twice."""

    lambda0: np.ndarray  #: (n, 2); zero where not `identified`.
    lambda1: np.ndarray  #: (n, 2)
    complex: np.ndarray  #: (n,) whether the candidate is the real part of complex roots.
    identified: np.ndarray  #: (n,) false where u is zero or a multiple of y.


def moments(y: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The paper's (a0, a1, a2, b0, b1, c0, c1) as (n, 7), and the number of usable pairs.

    For complete series these are the projections on e_i and w_i of
    Σ0 = Σ y_t y_t' / (T−1) and Σ1 = Σ y_t y_{t−1}' / (T−2). With gaps, every sum runs over the
    same pairs (t−1, t): those at which y and u are both observed.
    """
    sums, counts = np.empty((len(y), 7)), np.empty(len(y), np.int64)
    _moments(sums, counts, y, u)
    return sums, counts


@compiled
def _moments(out: np.ndarray, counts: np.ndarray, y: np.ndarray, u: np.ndarray) -> None:
    n, steps = y.shape
    for i in range(n):
        y_now, y_before, u_now, u_before = y[i, 1:], y[i, :-1], u[i, 1:], u[i, :-1]
        yy = yu = uu = y1y = y1u = u1y = u1u = pairs = 0.0
        for t in range(steps - 1):
            y1, y0, u1, u0 = y_now[t], y_before[t], u_now[t], u_before[t]
            usable = not np.isnan(y1 + y0 + u1 + u0)
            y1, y0 = (y1 if usable else 0.0), (y0 if usable else 0.0)
            u1, u0 = (u1 if usable else 0.0), (u0 if usable else 0.0)
            pairs += 1.0 if usable else 0.0
            yy += y0 * y0
            yu += y0 * u0
            uu += u0 * u0
            y1y += y1 * y0
            y1u += y1 * u0
            u1y += u1 * y0
            u1u += u1 * u0
        lag0 = lag1 = 1 / pairs
        if pairs == steps - 1:
            yy += y[i, -1] * y[i, -1]
            yu += y[i, -1] * u[i, -1]
            uu += u[i, -1] * u[i, -1]
            lag1 = 1 / (steps - 2)
        out[i, 0], out[i, 1], out[i, 2] = yy * lag0, y1y * lag1, (u1y - y1u) * lag1
        out[i, 3], out[i, 4] = -2 * yu * lag0, -(u1y + y1u) * lag1
        out[i, 5], out[i, 6] = uu * lag0, u1u * lag1
        counts[i] = pairs


def roots(sums: np.ndarray) -> Roots:
    """Solve t0 + t1 λ0 + t2 λ0² = 0 for each row of `moments`, and give each root its λ1."""
    n = len(sums)
    found = Roots(np.zeros((n, 2)), np.empty((n, 2)), np.zeros(n, bool), np.zeros(n, bool))
    _roots(sums, *found)
    return found


@compiled
def _roots(
    sums: np.ndarray,
    lambda0: np.ndarray,
    lambda1: np.ndarray,
    is_complex: np.ndarray,
    identified: np.ndarray,
) -> None:
    for i in range(len(sums)):
        a0 = sums[i, 0]  # Dividing by it keeps the discriminant, an eighth power, in range.
        a1, a2, b0 = sums[i, 1] / a0, sums[i, 2] / a0, sums[i, 3] / a0
        b1, c0, c1 = sums[i, 4] / a0, sums[i, 5] / a0, sums[i, 6] / a0
        t0 = b1 - b0 * a1 + a2
        t1 = 2 * (c1 - c0 * a1) + a2 * b0
        t2 = c1 * b0 - c0 * b1 + a2 * c0
        discriminant = t1 * t1 - 4 * t0 * t2
        if c0 - b0 * b0 / 4 > _COLLINEAR * c0 and (t1 != 0 or t2 != 0):
            identified[i] = True
            is_complex[i] = discriminant < 0
            if discriminant <= 0:
                lambda0[i, 0] = lambda0[i, 1] = -t1 / (2 * t2)
            else:  # The form of the formula that never subtracts near-equal numbers.
                q = -(t1 + np.copysign(np.sqrt(discriminant), t1)) / 2
                lambda0[i, 0] = t0 / q
                lambda0[i, 1] = q / t2 if t2 != 0 else t0 / q
        for j in range(2):
            x = lambda0[i, j]
            lambda1[i, j] = (a1 + x * (b1 + x * c1)) / (1 + x * (b0 + x * c0))
