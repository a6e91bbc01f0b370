"""Each location's limited-information likelihood for λ0 in the stationary model.

For a given λ0, let z = y − λ0 u. The likelihood is a function of the Anderson–Rubin statistic: the
squared residuals of z's autoregression, over what all the instruments leave of z. It is written in
δ = (λ0 − centre) / scale, where `centre` is the least-squares slope of y's innovation on u's. So δ
is of order one on any data.

A *profile* is the row of numbers from which that function follows at any δ. The efficient
estimator puts a prior on it, and `diagnose` tests the model's restriction with it.
"""

import numpy as np
from scipy.special import fdtrc

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.design import Column, Design, SeriesDesign
from sdpd_dask.kernels.least_squares import are_distinct, regress

# The columns of a profile:
#   CENTRE, SCALE   turn δ into λ0. SCALE is zero where λ0 is not identified.
#   UNIT            what the instruments leave of Σ z_t², at δ = 0.
#   PAIRS, RANK     the number of usable times, and of independent instruments.
#   LEAST           the smallest `misfit`.
#   NOW, CROSS and BEFORE each begin a quadratic in δ: Σ z_t², Σ z_t z_{t−1}, Σ z_{t−1}², in UNITs.
#   MODES           begins the place and the width of the best mode, and then of the second best.
CENTRE, SCALE, UNIT, PAIRS, RANK, LEAST = range(6)
NOW, CROSS, BEFORE, MODES, WIDTH = 6, 9, 12, 15, 19

_ANGLES = 24
_TANGENTS = np.tan((np.arange(_ANGLES) + 0.5) * np.pi / _ANGLES)


def profile_design(y: np.ndarray, u: np.ndarray, *others: np.ndarray) -> SeriesDesign:
    """y_t and u_t, and then the instruments: y, u and any `others`, all a step earlier."""
    lagged = [Column(k, 1) for k in range(2 + len(others))]
    return SeriesDesign(np.stack([y, u, *others]), [Column(0), Column(1), *lagged])


@np.errstate(all="ignore")
def profiles(design: Design) -> np.ndarray:
    """(n, WIDTH), from a design whose columns are as in `profile_design`."""
    products, pairs = design.products()
    instrumented = regress(products, 2, design.width, largest_rank=pairs - 4)
    left, rows = instrumented.residual, np.zeros((len(pairs), WIDTH))
    known = are_distinct(left, products) & (instrumented.rank >= 2)
    centre = np.where(known, left[:, 0, 1] / left[:, 1, 1], 0)
    unit = np.where(known, left[:, 0, 0] - centre * left[:, 0, 1], products[:, 0, 0])
    scale = np.where(known, np.sqrt(unit / left[:, 1, 1]), 0)
    rows[:, CENTRE], rows[:, SCALE], rows[:, UNIT] = centre, scale, unit
    rows[:, PAIRS], rows[:, RANK] = pairs, instrumented.rank
    for first, a, b in (NOW, 0, 0), (CROSS, 0, 2), (BEFORE, 2, 2):
        yy, uu = products[:, a, b], products[:, a + 1, b + 1]
        yu = products[:, a, b + 1] + products[:, a + 1, b]
        rows[:, first] = (yy - centre * (yu - centre * uu)) / unit
        rows[:, first + 1] = scale * (2 * centre * uu - yu) / unit
        rows[:, first + 2] = scale * scale * uu / unit
    _find_modes(rows)
    return rows


@compiled
def at(row: np.ndarray, first: int, delta: float) -> float:
    """The value at δ of the profile's quadratic that begins in the column `first`."""
    return row[first] + delta * (row[first + 1] + delta * row[first + 2])


@compiled
def misfit(row: np.ndarray, delta: float) -> float:
    """The squared residuals of z's autoregression, over what all the instruments leave: ≥ 1."""
    left = at(row, NOW, delta) - at(row, CROSS, delta) ** 2 / at(row, BEFORE, delta)
    return max(left / (1 + delta * delta), 1.0)


@compiled
def _find_modes(rows: np.ndarray) -> None:
    """Find the two best minima on a circle of angles, which reaches every δ, and refine them."""
    scores = np.empty(_ANGLES)
    for i in np.flatnonzero(rows[:, SCALE] > 0):
        row = rows[i]
        for k in range(_ANGLES):
            scores[k] = misfit(row, _TANGENTS[k])
        best = second = -1
        for k in range(_ANGLES):
            if scores[k] <= min(scores[k - 1], scores[(k + 1) % _ANGLES]):
                if best < 0 or scores[k] < scores[best]:
                    best, second = k, best
                elif second < 0 or scores[k] < scores[second]:
                    second = k
        row[LEAST] = scores[best]
        for slot, k in enumerate((best, second if second >= 0 else best)):
            delta, reach, curvature = _TANGENTS[k], np.tan(np.pi / _ANGLES), 0.0
            for _ in range(3):  # Parabolas through three angles, by the addition of tangents.
                low = misfit(row, (delta - reach) / (1 + delta * reach))
                high = misfit(row, (delta + reach) / (1 - delta * reach))
                curvature = max(low + high - 2 * misfit(row, delta), 1e-14) / reach**2
                step = min(max((low - high) / (2 * reach * curvature), -reach), reach)
                delta, reach = (delta + step) / (1 - delta * step), reach / 3
            width = (1 + delta * delta) * min(np.sqrt(2 / (row[PAIRS] * curvature)), 0.5)
            row[MODES + 2 * slot], row[MODES + 2 * slot + 1] = delta, width
            row[LEAST] = min(row[LEAST], misfit(row, delta))


def best_fit(rows: np.ndarray) -> np.ndarray:
    """(λ0, λ1, λ2) at the likelihood's higher mode, without any prior: (n, 3)."""
    powers = np.vander(rows[:, MODES], 3, increasing=True)
    cross, before = (np.vecdot(rows[:, k : k + 3], powers) for k in (CROSS, BEFORE))
    with np.errstate(invalid="ignore"):
        lambda0, lambda1 = rows[:, CENTRE] + rows[:, SCALE] * rows[:, MODES], cross / before
    return np.column_stack([lambda0, lambda1, -lambda0 * lambda1])


def overidentification(rows: np.ndarray, kept: float = 1.0) -> np.ndarray:
    """The p-value of the least Anderson–Rubin statistic: does any (λ0, λ1) fit all instruments?"""
    spare = np.where((rows[:, SCALE] > 0) & (rows[:, RANK] > 2), rows[:, RANK] - 2, np.nan)
    freedom = kept * rows[:, PAIRS] - rows[:, RANK]
    return fdtrc(spare, freedom, (rows[:, LEAST] - 1) * freedom / spare)
