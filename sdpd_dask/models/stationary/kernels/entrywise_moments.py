"""Section 3's moments at locations with many gaps around them.

The covariances of y and u were estimated entry by entry (see `kernels.gaps`). Standard errors come
from each time block's influence on those covariances.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.gaps.design import CLEAR
from sdpd_dask.kernels.gaps.entrywise import EntrywiseCovariances
from sdpd_dask.kernels.least_squares import WEAK_F
from sdpd_dask.models.stationary.kernels.section3 import LagCovariances, Moments, Precision, Roots

#: ‖v‖² has a term for every series of the panel, but only a neighbourhood's terms are known here.
#: All others together are taken for this many independent series. A larger number would choose
#: the wrong root where errors are correlated across locations.
_OTHER_SERIES = 10.0


class EntrywiseMoments(Moments):
    #: Entries from different times can give an autocorrelation beyond one by chance.
    largest_lambda1 = 1.0

    @np.errstate(all="ignore")
    def __init__(self, found: EntrywiseCovariances) -> None:
        self.found, self.pairs = found, found.pairs
        self.enough = self.has_gaps = np.ones(len(found.pairs), bool)
        ((yy, yu), (_, uu)), ((y1y, y1u), (u1y, u1u)) = found.means.transpose(1, 2, 3, 0)

        # They can also make the variance of u − b y negative, where b is the slope of u on y. It
        # is raised to its own standard error, which keeps every variance that follows positive.
        b, of = (yu / yy)[:, None], found.influence[:, 0]
        influence = (of[:, 1, 1] - b * (2 * of[:, 0, 1] - b * of[:, 0, 0])) / yy[:, None]
        error = np.sqrt(np.vecdot(influence, influence)) * yy * found.widening
        explained = yu / yy * yu
        self._has_clear_variance = uu - explained > CLEAR * error
        uu = explained + np.fmax(uu - explained, error)
        self.covariances = LagCovariances(yy, yu, uu, y1y, y1u, u1y, u1u)

    def second_fits_better(self, candidates: Roots) -> np.ndarray:
        """v holds the covariances of a candidate's errors with every series a step earlier.

        Those with the neighbourhood's series are known. Chance makes the square of each other one
        about the errors' variance over T.
        """
        maps, (now, lagged) = self.found.maps, self.found.entries.swapaxes(0, 1)
        lambda0, lambda1 = candidates.lambda0, candidates.lambda1
        z = maps[:, :1] - lambda0[..., None] * maps[:, 1:]
        v, variances = z @ lagged - lambda1[..., None] * (z @ now), now.diagonal(0, 1, 2)
        near = np.vecdot(v**2, np.where(variances > 0, 1 / variances, 0)[:, None])
        # In the entries' unit, which is not the data's.
        zz = (self.covariances.of_z(lambda0.T)[0] * variances[:, 0] / self.covariances.yy).T
        scores = self.pairs[:, None] * near + _OTHER_SERIES * zz * np.abs(1 - lambda1**2)
        return scores[:, 1] < scores[:, 0]

    def precision(self, lambda0: np.ndarray, lambda1: np.ndarray, regular: np.ndarray) -> Precision:
        """As `SeriesMoments.precision`, with each block's influence for each time's score.

        The first-stage F is the squared determinant of Z'X over its variance.
        """
        found, covariances = self.found, np.array(self.covariances)
        lambda0_se, lambda1_se, sigma2, first_stage_f = _sandwich(
            found.influence, found.widening, covariances, lambda0, lambda1, regular
        )
        fades_clearly = 1 - np.abs(lambda1) > lambda1_se
        is_strong = (first_stage_f >= WEAK_F) & self._has_clear_variance & fades_clearly
        return Precision(lambda0_se, lambda1_se, sigma2, is_strong)


@compiled
def _on(influence: np.ndarray, i: int, lag: int, block: int, a: tuple, b: tuple) -> float:
    """A block's influence on the covariance of the contrast a of (y, u) with b, `lag` earlier."""
    of_y = b[0] * influence[i, lag, 0, 0, block] + b[1] * influence[i, lag, 0, 1, block]
    of_u = b[0] * influence[i, lag, 1, 0, block] + b[1] * influence[i, lag, 1, 1, block]
    return a[0] * of_y + a[1] * of_u


@compiled
def _sandwich(
    influence: np.ndarray,
    widening: np.ndarray,
    covariances: np.ndarray,
    lambda0: np.ndarray,
    lambda1: np.ndarray,
    regular: np.ndarray,
) -> np.ndarray:
    out = np.full((4, len(lambda0)), np.nan)
    for i in range(len(lambda0)):
        yy, yu, uu, _, _, u1y, u1u = covariances[:, i]
        spatial, temporal = lambda0[i], lambda1[i]
        zz = yy - spatial * (2 * yu - spatial * uu)
        zu = (yu - spatial * uu) / zz  # These are in units of var z.
        zx = (u1y - spatial * u1u) / zz - temporal * zu
        determinant = (u1u - temporal * uu) / zz - zx * zu
        # The instruments are z and v = u − zu z, which are uncorrelated. The first stage fits x_t
        # by zx z + π v, and so u_t by `fitted`.
        z, v, pi = (1.0, -spatial), (-zu, 1 + zu * spatial), determinant / (uu / zz - zu * zu)
        fitted = (zx + pi * v[0], temporal - zx * spatial + pi * v[1])
        of_lambda0 = of_lambda1 = of_z = of_first_stage = 0.0
        for k in range(influence.shape[-1]):
            ez = _on(influence, i, 1, k, z, z) - temporal * _on(influence, i, 0, k, z, z)
            ev = _on(influence, i, 1, k, z, v) - temporal * _on(influence, i, 0, k, z, v)
            xv = _on(influence, i, 1, k, (0.0, 1.0), v) - _on(influence, i, 0, k, fitted, v)
            of_lambda0 += (ev / zz) ** 2
            of_lambda1 += ((ez - zx / determinant * ev) / zz) ** 2
            of_z += (ez / zz) ** 2
            of_first_stage += (xv / zz) ** 2
        if regular[i]:
            out[0, i] = widening[i] * np.sqrt(of_lambda0) / abs(determinant)
        out[1, i] = widening[i] * np.sqrt(of_lambda1 if regular[i] else of_z)
        out[2, i] = zz * max(1 - temporal**2, min(np.sqrt(of_z), 1.0))
        out[3, i] = determinant**2 / (of_first_stage * widening[i] ** 2)
    return out
