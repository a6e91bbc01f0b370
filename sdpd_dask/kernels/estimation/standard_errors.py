"""Standard errors (Theorem 3), and how well λ0 is identified."""

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: The usual rule of thumb for a weak instrument: a first-stage F statistic below 10.
WEAK_F = 10.0


def standard_errors(
    y: np.ndarray, u: np.ndarray, lambda0: np.ndarray, lambda1: np.ndarray, regular: np.ndarray
) -> np.ndarray:
    """Rows se(λ0), se(λ1), σ² and the first-stage F, as (4, n).

    With real roots the estimator is just-identified IV, up to end terms:

        residual     e_t = z_t − λ1 z_{t−1},  z = y − λ0 u
        derivative   X_t = (x_t, z_{t−1}),    x_t = u_t − λ1 u_{t−1}
        instruments  Z_t = (z_{t−1}, u_{t−1}), which span (y_{t−1}, u_{t−1})
        variance     (Z'X)⁻¹ (Σ e_t² Z_t Z_t') (X'Z)⁻¹

    Where not `regular` (complex roots, islands) Z'X is singular. λ0 then has no standard error,
    and λ1 has that of an autoregression of z. F tests u_{t−1} in the regression of x_t on Z_t.
    """
    out = np.empty((4, len(y)))
    _sandwich(out, y, u, lambda0, lambda1, regular)
    return out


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
