"""The tests of `diagnose` that pool a sample of locations. Each gives one p-value, or NaN.

Their laws come from flipping the signs of whole time steps, which keeps whatever correlation there
is across locations. Removing a cycle shrinks the residuals but not the statistics, so the draws are
scaled up by the share of the degrees of freedom that was `kept`.
"""

import numpy as np
import scipy.linalg

from sdpd_dask.kernels.estimation import efficient
from sdpd_dask.kernels.estimation.covariances import unit_rows
from sdpd_dask.kernels.hypotheses.local import FEWEST_PAIRS

_DRAWS = 499
_MOST_SHOCKS = 5
#: Residuals at a wrong mode are predictable and taint the shocks, which would make the test reject
#: too often. Each round puts more of the modes right.
_ROUNDS = 4


def same_everywhere(series: np.ndarray, kept: float) -> float:
    """Whether one linear relation ties all locations' series (n, k, T) to their own lags.

    The relation is fitted by limited information. Its residuals must be uncorrelated with the
    lags at every location.
    """
    usable = ~np.isnan(series[:, :, 1:] + series[:, :, :-1]).any(axis=1, keepdims=True)
    enough, k = usable.sum(axis=(1, 2)) >= FEWEST_PAIRS, series.shape[1]
    if enough.sum() < 3:
        return np.nan
    both = np.where(usable, np.concatenate([series[:, :, 1:], series[:, :, :-1]], 1), 0)[enough]
    basis = np.linalg.qr(both[:, k:].mT)[0].mT
    left = both[:, :k] - both[:, :k] @ basis.mT @ basis
    scale = np.maximum(np.linalg.norm(left[:, 0], axis=1), 1e-300)[:, None, None]
    both, left = both / scale, left / scale
    moments = (basis @ both.mT).reshape(-1, 2 * k)
    on_lags = np.linalg.lstsq(moments[:, k:], moments[:, :k])[0]
    rest, noise = moments[:, :k] - moments[:, k:] @ on_lags, (left @ left.mT).sum(axis=0)
    noise += 1e-12 * np.diag(noise.diagonal())
    contrast = scipy.linalg.eigh(rest.T @ rest, noise)[1][:, 0]
    scores = basis * (np.r_[contrast, -on_lags @ contrast] @ both)[:, None]
    drawn = scores.reshape(len(moments), -1) @ _signs(scores.shape[2])
    drawn -= moments[:, k:] @ np.linalg.lstsq(moments[:, k:], drawn)[0]
    return _rank_among(rest @ contrast, drawn / kept**0.5)


def restriction_overall(series: np.ndarray, kept: float) -> float:
    """The sum over locations of the restriction's statistics, from (y, u, a third instrument).

    Shocks that the locations share are controlled for. Left in, they would be noise in every
    statistic, and noise that does not average out in the sum.
    """
    y, u, third = np.ascontiguousarray(series.swapaxes(0, 1))
    rows = efficient.profiles(y, u, y, third)
    tested = (rows[:, efficient.PAIRS] >= FEWEST_PAIRS) & (rows[:, efficient.RANK] == 3)
    if tested.sum() < 3:
        return np.nan
    series, lambdas = series[tested], efficient.best_fit(rows[tested])
    gaps = np.isnan(series[:, :2, 1:] + series[:, :2, :-1]).any(axis=1, keepdims=True)
    pairs = np.where(gaps, 0, np.concatenate([series[:, :2, 1:], series[:, :, :-1]], axis=1))
    controlled = pairs
    for _ in range(_ROUNDS):
        shocks = _common_shocks(_errors(pairs, lambdas))
        if not len(shocks):
            break
        seen = np.linalg.qr((shocks * ~gaps).mT)[0]
        controlled = pairs - pairs @ seen @ seen.mT
        lambdas = efficient.best_fit(_profiles(np.where(gaps, np.nan, controlled)))
    errors, basis = _errors(controlled, lambdas)[..., None], np.linalg.qr(controlled[:, 2:].mT)[0]
    # At the best fit, the instruments explain the errors in just the one direction that is spare.
    scores = unit_rows((basis @ (basis.mT @ errors) * errors)[..., 0])
    return _rank_among(scores.sum(axis=1), scores @ _signs(scores.shape[1]) / kept**0.5)


def _errors(pairs: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """Residuals of unit length. `pairs` holds y and u at t, then the instruments at t − 1."""
    return unit_rows(pairs[:, 0] - (np.nan_to_num(lambdas)[:, None] @ pairs[:, 1:4])[:, 0])


def _profiles(pairs: np.ndarray) -> np.ndarray:
    padded = np.pad(pairs.swapaxes(0, 1), [(0, 0), (0, 0), (1, 1)])
    y, u, third = np.ascontiguousarray(padded[2:, :, 1:])
    return efficient.paired_profiles(y, u, y, third, *np.ascontiguousarray(padded[:2, :, :-1]))


def _common_shocks(errors: np.ndarray) -> np.ndarray:
    """The principal components that stand clear of Marchenko and Pastur's bound for noise."""
    size, steps = errors.shape
    most = min(_MOST_SHOCKS, size // 20, steps // 50)
    if not most:
        return errors[:0]
    values, vectors = scipy.linalg.eigh(errors @ errors.T, subset_by_index=(size - most, size - 1))
    return vectors[:, values > 1.2 * (1 + np.sqrt(size / steps)) ** 2].T @ errors


def _signs(steps: int) -> np.ndarray:
    return np.random.default_rng(0).choice([-1.0, 1.0], (steps, _DRAWS))


def _rank_among(observed: np.ndarray, drawn: np.ndarray) -> float:
    return float(1 + np.sum((drawn**2).sum(axis=0) >= observed @ observed)) / (1 + _DRAWS)
