"""Choosing between the quadratic's two roots (Parrella, section 3, step 3) with no p × p matrix.

The paper takes the root whose p Yule–Walker equations leave the smaller ‖v‖². With the panel Y
(p × T) and the root's residual series r, v is proportional to Y r. So a root's *score* is r'G r,
where G = Y'Y is the T × T Gram matrix.
"""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled, inlined
from sdpd_dask.kernels.gram import Eigenpairs, Gram, GramFactor, GramMatrix

UNDECIDED = 2
#: Scores in float32 must differ by this share of the most that they could be: 100 times its error.
_ROUNDING = 1e-5


class RootResiduals(NamedTuple):
    """r_t = z_{t+1} − ρ z_t with z = y − λ0 u, for both candidates at some `rows` of y and u.

    Pairs that touch a gap give zero. The last value takes z_{T+1} = 0 for a complete series, whose
    Σ0 includes the last step, and is zero for any other. The series are made only where needed.
    """

    y: np.ndarray  #: (n, T)
    u: np.ndarray  #: (n, T)
    rows: np.ndarray
    lambda0: np.ndarray  #: (n, 2)
    rho: np.ndarray  #: (n, 2): λ1, times the ratio of the divisors of Σ1 and Σ0.

    def among(self, chosen: np.ndarray) -> "RootResiduals":
        return self._replace(rows=self.rows[chosen])

    def series(self, dtype: type = np.float64) -> np.ndarray:
        """As (len(rows), 2, T)."""
        r: np.ndarray = np.empty((len(self.rows), 2, self.y.shape[1]), dtype)
        _residuals(r, self)
        return r


def second_scores_lower(residuals: RootResiduals, gram: Gram) -> np.ndarray:
    """Whether the second candidate has the lower score, at each of the residuals' rows."""
    choices = quick_choices(residuals, gram)
    if len(close := np.flatnonzero(choices == UNDECIDED)):
        r = residuals.among(close).series()
        if isinstance(gram, GramMatrix):
            # r1'G r1 − r2'G r2 = (r1 − r2)'G (r1 + r2): one product, not two.
            choices[close] = np.vecdot(gram.times(r[:, 0] - r[:, 1]), r[:, 0] + r[:, 1]) > 0
        else:
            first, second = _scores(r, gram)
            choices[close] = second < first
    return choices == 1


def quick_choices(residuals: RootResiduals, gram: Gram) -> np.ndarray:
    """The better candidate, 0 or 1, where single precision is sure of it. Else `UNDECIDED`."""
    choices = np.full(len(residuals.rows), UNDECIDED, np.int8)
    if isinstance(gram, GramMatrix) and gram.eigenpairs:
        work = np.empty((2, len(gram.matrix)), np.float32)
        _bound(choices, work, residuals, gram.eigenpairs)
    elif isinstance(gram, GramFactor) and gram.is_sketch:
        with np.errstate(over="ignore", invalid="ignore"):
            first, second = _scores(residuals.series(np.float32), gram)
            is_clear = (np.abs(first - second) > 1e-3 * (first + second)) & (first + second > 1e-50)
        choices[is_clear] = (second < first)[is_clear]
    return choices


def _scores(r: np.ndarray, gram: GramFactor) -> np.ndarray:
    """‖B r‖² of both candidates as (2, n), with the products in r's own precision."""
    scores = np.zeros(2 * len(r))
    for strip in gram.strips():
        v = (r.reshape(-1, r.shape[2]) @ strip.T.astype(r.dtype, copy=False)).astype(float)
        scores += np.vecdot(v, v)
    return scores.reshape(-1, 2).T


@inlined
def _residual_pair(r: np.ndarray, residuals: RootResiduals, k: int) -> None:
    """Both candidates' series at the k-th of the rows, in one sweep."""
    y, u, rows, lambda0, rho = residuals
    i = rows[k]
    spatial, temporal = (lambda0[i, 0], lambda0[i, 1]), (rho[i, 0], rho[i, 1])
    last, one, gaps = np.uint64(y.shape[1] - 1), np.uint64(1), 0.0
    for t in range(last):
        y1, u1, y0, u0 = y[i, t + one], u[i, t + one], y[i, t], u[i, t]
        first = y1 - spatial[0] * u1 - temporal[0] * (y0 - spatial[0] * u0)
        other = y1 - spatial[1] * u1 - temporal[1] * (y0 - spatial[1] * u0)
        r[0, t], r[1, t] = first if first == first else 0.0, other if other == other else 0.0
        gaps += 0.0 if first == first else 1.0
    for j in range(2):
        r[j, last] = 0.0 if gaps else -temporal[j] * (y[i, last] - spatial[j] * u[i, last])


@compiled
def _residuals(r: np.ndarray, residuals: RootResiduals) -> None:
    for k in range(len(r)):
        _residual_pair(r[k], residuals, k)


@compiled
def _bound(choices: np.ndarray, r: np.ndarray, residuals: RootResiduals, of: Eigenpairs) -> None:
    """Set `choices` where bounds from G's eigenpairs show which candidate scores lower."""
    vectors, values, rest = of
    for row in range(len(choices)):
        _residual_pair(r, residuals, row)
        first = other = np.float32(0)
        for t in range(r.shape[1]):
            first, other = first + r[0, t] * r[0, t], other + r[1, t] * r[1, t]
        # Of each candidate: its score so far, and what is left of its ‖r‖².
        known, left = (0.0, 0.0), (np.float64(first), np.float64(other))
        rounding = _ROUNDING * rest[0, 1] * (left[0] + left[1])
        for k in range(len(values) if 1e-25 < left[0] + left[1] < 1e35 else 0):  # Float32's range.
            first = other = np.float32(0)
            for t in range(r.shape[1]):
                first, other = first + r[0, t] * vectors[k, t], other + r[1, t] * vectors[k, t]
            squares, (low, high) = (np.float64(first) ** 2, np.float64(other) ** 2), rest[k + 1]
            known = known[0] + values[k] * squares[0], known[1] + values[k] * squares[1]
            left = left[0] - squares[0], left[1] - squares[1]
            least = known[0] + low * left[0], known[1] + low * left[1]
            most = known[0] + high * left[0], known[1] + high * left[1]
            if least[1] > most[0] + rounding or least[0] > most[1] + rounding:
                choices[row] = least[0] > least[1]
                break
