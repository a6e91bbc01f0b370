"""The quadratic's sums and standard errors, from the entrywise covariances of y and u."""

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.estimation.entrywise import Covariances
from sdpd_dask.kernels.estimation.entrywise_design import CLEAR
from sdpd_dask.kernels.estimation.moments import Roots

#: The series outside a neighbourhood count as so many. With more, correlated errors would mislead.
_OTHERS = 10.0


def moments(found: Covariances) -> tuple[np.ndarray, np.ndarray]:
    """The seven sums of `moments.moments`, and whether u clearly has a variance beyond y's.

    Entries from different times can make that variance negative. It is raised to its own standard
    error where it is less, which keeps every variance that follows from the sums positive.
    """
    return _moments(found.means, found.pulls, found.widening, CLEAR)


@compiled
def _moments(
    means: np.ndarray, pulls: np.ndarray, widening: np.ndarray, clear: float
) -> tuple[np.ndarray, np.ndarray]:
    sums, is_clear = np.empty((len(means), 7)), np.empty(len(means), np.bool_)
    for i in range(len(means)):
        yy, yu, uu = means[i, 0, 0, 0], means[i, 0, 0, 1], means[i, 0, 1, 1]
        y1y, y1u, u1y, u1u = (
            means[i, 1, 0, 0],
            means[i, 1, 0, 1],
            means[i, 1, 1, 0],
            means[i, 1, 1, 1],
        )
        b, squares = yu / yy, 0.0
        for run in range(pulls.shape[-1]):
            squares += (_pull(pulls, i, 0, run, -b, 1.0, -b, 1.0) / yy) ** 2
        left, error = uu - b * yu, np.sqrt(squares) * yy * widening[i]
        is_clear[i] = left > clear * error
        sums[i, 0], sums[i, 1], sums[i, 2] = yy, y1y, u1y - y1u
        sums[i, 3], sums[i, 4] = -2 * yu, -(u1y + y1u)
        sums[i, 5], sums[i, 6] = b * yu + max(left, error), u1u
    return sums, is_clear


@compiled
def _pull(
    pulls: np.ndarray, i: int, lag: int, run: int, y1: float, u1: float, y0: float, u0: float
) -> float:
    """A run's pull on the covariance of y1 y + u1 u with y0 y + u0 u, `lag` steps earlier."""
    of_y = y0 * pulls[i, lag, 0, 0, run] + u0 * pulls[i, lag, 0, 1, run]
    return y1 * of_y + u1 * (y0 * pulls[i, lag, 1, 0, run] + u0 * pulls[i, lag, 1, 1, run])


def smaller_v(
    found: Covariances, sums: np.ndarray, candidates: Roots
) -> tuple[np.ndarray, np.ndarray]:
    """λ0 and λ1 of the candidate with the smaller ‖v‖², as far as a neighbourhood can tell it.

    v holds the covariances of the candidate's errors with every series a step earlier. Those with
    the basis are known. Chance makes each of the others' squares about the errors' variance over T.
    """
    lambda0, lambda1 = candidates.lambda0, candidates.lambda1
    scores = _scores(found.maps, found.entries, found.pairs, sums, lambda0, lambda1)
    chosen = 2 * np.arange(len(scores)) + (scores[:, 1] < scores[:, 0])
    return lambda0.take(chosen), lambda1.take(chosen)


@compiled
def _scores(
    maps: np.ndarray,
    entries: np.ndarray,
    pairs: np.ndarray,
    sums: np.ndarray,
    lambda0: np.ndarray,
    lambda1: np.ndarray,
) -> np.ndarray:
    scores = np.empty(lambda0.shape)
    for i in range(len(scores)):
        for j in range(2):
            spatial, temporal, near = lambda0[i, j], lambda1[i, j], 0.0
            for b in range(maps.shape[2]):
                v = 0.0
                for a in range(maps.shape[2]):
                    z = maps[i, 0, a] - spatial * maps[i, 1, a]
                    v += z * (entries[i, 1, a, b] - temporal * entries[i, 0, a, b])
                near += v * v / entries[i, 0, b, b] if entries[i, 0, b, b] > 0 else 0.0
            zz = sums[i, 0] + spatial * (sums[i, 3] + spatial * sums[i, 5])
            zz *= entries[i, 0, 0, 0] / sums[i, 0]  # In the unit of the entries.
            scores[i, j] = pairs[i] * near + _OTHERS * zz * abs(1 - temporal**2)
    return scores


def standard_errors(
    found: Covariances,
    sums: np.ndarray,
    lambda0: np.ndarray,
    lambda1: np.ndarray,
    regular: np.ndarray,
) -> np.ndarray:
    """As `standard_errors.standard_errors`, with each run's pull in the place of each time's score.

    The first-stage F is the squared determinant of Z'X over its variance.
    """
    return _standard_errors(found.pulls, found.widening, sums, lambda0, lambda1, regular)


@compiled
def _standard_errors(
    pulls: np.ndarray,
    widening: np.ndarray,
    sums: np.ndarray,
    lambda0: np.ndarray,
    lambda1: np.ndarray,
    regular: np.ndarray,
) -> np.ndarray:
    out = np.full((4, len(sums)), np.nan)
    for i in range(len(sums)):
        a0, a2, b0, b1, c0, c1 = (
            sums[i, 0],
            sums[i, 2],
            sums[i, 3],
            sums[i, 4],
            sums[i, 5],
            sums[i, 6],
        )
        spatial, temporal = lambda0[i], lambda1[i]
        zz = a0 + spatial * (b0 + spatial * c0)
        zu = (-b0 / 2 - spatial * c0) / zz  # These are in units of var z.
        zx = ((a2 - b1) / 2 - spatial * c1) / zz - temporal * zu
        ux = (c1 - temporal * c0) / zz
        determinant, uu = ux - zx * zu, c0 / zz
        # The instruments are z and v = u − zu z, which are uncorrelated. So is x − zx z − π v.
        vy, vu, pi = -zu, 1 + zu * spatial, determinant / (uu - zu * zu)
        fitted_y, fitted_u = zx + pi * vy, temporal - zx * spatial + pi * vu
        of_lambda0 = of_lambda1 = of_z = of_first_stage = 0.0
        for run in range(pulls.shape[-1]):
            ez = _pull(pulls, i, 1, run, 1.0, -spatial, 1.0, -spatial)
            ez -= temporal * _pull(pulls, i, 0, run, 1.0, -spatial, 1.0, -spatial)
            ev = _pull(pulls, i, 1, run, 1.0, -spatial, vy, vu)
            ev -= temporal * _pull(pulls, i, 0, run, 1.0, -spatial, vy, vu)
            xv = _pull(pulls, i, 1, run, 0.0, 1.0, vy, vu)
            xv -= _pull(pulls, i, 0, run, fitted_y, fitted_u, vy, vu)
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
