"""Section 3's moments straight from the series y and u, at the times when both are seen.

This is the main path of the default fit, so it has two fused loops of its own: one for the
covariances, and one for the standard errors.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.gram import Gram
from sdpd_dask.kernels.least_squares import WEAK_F
from sdpd_dask.kernels.status import fewest_pairs
from sdpd_dask.models.stationary.kernels.root_choice import RootResiduals, second_scores_lower
from sdpd_dask.models.stationary.kernels.section3 import LagCovariances, Moments, Precision, Roots


class SeriesMoments(Moments):
    def __init__(self, y: np.ndarray, u: np.ndarray, gram: Gram) -> None:
        """y and u are (n, T). `gram` is that of the whole panel, by which the root is chosen."""
        self.y, self.u, self.gram, self.steps = y, u, gram, y.shape[1]
        sums, self.pairs = np.empty((7, len(y))), np.empty(len(y), np.int64)
        _covariances(sums, self.pairs, y, u)
        self.covariances = LagCovariances(*sums)
        self.enough = self.pairs >= fewest_pairs(self.steps)
        self.has_gaps = self.pairs < self.steps - 1

    def second_fits_better(self, candidates: Roots) -> np.ndarray:
        lambda0, is_second = candidates.lambda0, np.zeros(len(self.y), bool)
        rows = np.flatnonzero(self.enough & (lambda0[:, 0] != lambda0[:, 1]))
        divisors = np.where(self.has_gaps, 1.0, (self.steps - 2) / (self.steps - 1))
        rho = candidates.lambda1 * divisors[:, None]
        residuals = RootResiduals(self.y, self.u, rows, lambda0, rho)
        is_second[rows] = second_scores_lower(residuals, self.gram)
        return is_second

    def precision(self, lambda0: np.ndarray, lambda1: np.ndarray, regular: np.ndarray) -> Precision:
        """Theorem 3. With real roots the estimator is just-identified IV, up to end terms:

            residual     e_t = z_t − λ1 z_{t−1},  z = y − λ0 u
            derivative   X_t = (x_t, z_{t−1}),    x_t = u_t − λ1 u_{t−1}
            instruments  Z_t = (z_{t−1}, u_{t−1}), which span (y_{t−1}, u_{t−1})
            variance     (Z'X)⁻¹ (Σ e_t² Z_t Z_t') (X'Z)⁻¹

        Where not `regular` (complex roots, islands) Z'X is singular. λ0 then has no standard
        error, and λ1 has that of an autoregression of z. The first-stage F tests u_{t−1} in the
        regression of x_t on Z_t.
        """
        lambda0_se, lambda1_se, sigma2, first_stage_f = out = np.empty((4, len(lambda0)))
        _sandwich(out, self.y, self.u, lambda0, lambda1, regular)
        return Precision(lambda0_se, lambda1_se, sigma2, first_stage_f >= WEAK_F)


@compiled
def _covariances(out: np.ndarray, counts: np.ndarray, y: np.ndarray, u: np.ndarray) -> None:
    """The fields of `LagCovariances` as (7, n), and the number of usable pairs (t−1, t).

    Complete series give Σ0 = Σ y_t y_t' / (T−1) and Σ1 = Σ y_t y_{t−1}' / (T−2). With gaps, every
    sum is over the same pairs: those at which y and u are both observed.
    """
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
        out[0, i], out[1, i], out[2, i] = yy * lag0, yu * lag0, uu * lag0
        out[3, i], out[4, i], out[5, i], out[6, i] = y1y * lag1, y1u * lag1, u1y * lag1, u1u * lag1
        counts[i] = pairs


@compiled
def _sandwich(
    out: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
    lambda0: np.ndarray,
    lambda1: np.ndarray,
    regular: np.ndarray,
) -> None:
    n, steps = y.shape
    for i in range(n):
        y_now, y_before, u_now, u_before = y[i, 1:], y[i, :-1], u[i, 1:], u[i, :-1]
        spatial, temporal = lambda0[i], lambda1[i]
        zz = zu = uu = zx = ux = xx = ee = eezz = eezu = eeuu = pairs = 0.0
        for t in range(steps - 1):
            u0 = u_before[t]
            z0 = y_before[t] - spatial * u0
            x = u_now[t] - temporal * u0
            e = y_now[t] - spatial * u_now[t] - temporal * z0
            usable = not np.isnan(e)
            u0, z0 = (u0 if usable else 0.0), (z0 if usable else 0.0)
            x, e = (x if usable else 0.0), (e if usable else 0.0)
            pairs += 1.0 if usable else 0.0
            zz += z0 * z0
            zu += z0 * u0
            uu += u0 * u0
            zx += z0 * x
            ux += u0 * x
            xx += x * x
            ee += e * e
            eezz += (e * z0) * (e * z0)
            eezu += (e * z0) * (e * u0)
            eeuu += (e * u0) * (e * u0)
        out[2, i] = ee / pairs

        # In units of Σz², so that the data's scale cannot overflow the products below.
        zu, uu, zx, ux, xx = zu / zz, uu / zz, zx / zz, ux / zz, xx / zz
        eezz, eezu, eeuu = eezz / zz / zz, eezu / zz / zz, eeuu / zz / zz
        determinant = abs(ux - zx * zu)
        explained = determinant * determinant / (uu - zu * zu)
        out[3, i] = (pairs - 2) * explained / (xx - zx * zx - explained)
        if regular[i]:
            out[0, i] = np.sqrt(zu * zu * eezz - 2 * zu * eezu + eeuu) / determinant
            out[1, i] = np.sqrt(ux * ux * eezz - 2 * ux * zx * eezu + zx * zx * eeuu) / determinant
        else:
            out[0, i], out[1, i] = np.nan, np.sqrt(eezz)
