"""The tests of `diagnose` that pool a sample of locations. Each gives one p-value, or NaN.

Their null distributions come from a wild bootstrap. It flips the signs of whole time steps, which
keeps whatever correlation there is across locations. Removing a cycle shrinks the residuals but
not the statistics, so the draws are scaled up by the share of the degrees of freedom `kept`.
"""

import numpy as np
import scipy.linalg

from sdpd_dask.diagnostics.kernels.local import FEWEST_PAIRS
from sdpd_dask.kernels.design import Column, SeriesDesign
from sdpd_dask.kernels.least_squares import regress
from sdpd_dask.kernels.profiles import PAIRS, RANK, best_fit, profiles
from sdpd_dask.kernels.series import unit_rows

_DRAWS = 499
_MOST_SHOCKS = 5
#: Residuals at a wrong mode are predictable and taint the shocks, which would make the test reject
#: too often. Each round puts more of the modes right.
_ROUNDS = 4


def paired(y: np.ndarray, u: np.ndarray, third: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """y and u at t, then y, u and a third instrument at t − 1, as (n, 5, T − 1).

    The covariates' `terms` (n, q, T) at t are taken out of all five. Unusable times are NaN.
    """
    pairs = np.stack([y[:, 1:], u[:, 1:], y[:, :-1], u[:, :-1], third[:, :-1]], axis=1)
    gaps = np.isnan(pairs[:, :4].sum(axis=1) + terms[..., 1:].sum(axis=1))[:, None]
    if terms.shape[1]:
        x, pairs = np.where(gaps, 0, terms[..., 1:]), np.where(gaps, 0, pairs)
        pairs -= pairs @ x.mT @ regress(x @ x.mT, 0, x.shape[1]).inverse @ x
    return np.where(gaps, np.nan, pairs)


def same_everywhere(pairs: np.ndarray, k: int, kept: float) -> float:
    """Whether one linear relation ties y (k = 1), or y and u, to their own lags at all locations.

    The relation is fitted by limited information. Its residuals must be uncorrelated with the
    lags at every location. `pairs` is as `paired` gives it.
    """
    enough = np.sum(~np.isnan(pairs[:, 0]), axis=1) >= FEWEST_PAIRS
    if enough.sum() < 3:
        return np.nan
    both = np.nan_to_num(pairs[enough][:, np.r_[:k, 2 : 2 + k]])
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


def restriction_overall(pairs: np.ndarray, kept: float) -> float:
    """The sum over locations of the restriction's statistics, from what `paired` gives.

    Shocks that the locations share are controlled for. Left in, they would be noise in every
    statistic, and noise that does not average out in the sum.
    """
    rows = profiles_of(pairs)
    tested = (rows[:, PAIRS] >= FEWEST_PAIRS) & (rows[:, RANK] == 3)
    if tested.sum() < 3:
        return np.nan
    lambdas, gaps = best_fit(rows[tested]), np.isnan(pairs[tested, :1])
    pairs = np.nan_to_num(pairs[tested])
    controlled = pairs
    for _ in range(_ROUNDS):
        shocks = _common_shocks(_errors(pairs, lambdas))
        if not len(shocks):
            break
        seen = np.linalg.qr((shocks * ~gaps).mT)[0]
        controlled = pairs - pairs @ seen @ seen.mT
        lambdas = best_fit(profiles_of(np.where(gaps, np.nan, controlled)))
    errors, basis = _errors(controlled, lambdas)[..., None], np.linalg.qr(controlled[:, 2:].mT)[0]
    # At the best fit, the instruments explain the errors in just the one direction that is spare.
    scores = unit_rows((basis @ (basis.mT @ errors) * errors)[..., 0])
    return _rank_among(scores.sum(axis=1), scores @ _signs(scores.shape[1]) / kept**0.5)


def _errors(pairs: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """Residuals of unit length. `pairs` holds y and u at t, then the instruments at t − 1."""
    return unit_rows(pairs[:, 0] - (np.nan_to_num(lambdas)[:, None] @ pairs[:, 1:4])[:, 0])


def profiles_of(pairs: np.ndarray) -> np.ndarray:
    """Each location's likelihood for λ0, from what `paired` gives."""
    return profiles(SeriesDesign(pairs.swapaxes(0, 1), [*map(Column, range(pairs.shape[1]))]))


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
    """The bootstrap p-value of the squared length of `observed`, among the columns of `drawn`."""
    return float(1 + np.sum((drawn**2).sum(axis=0) >= observed @ observed)) / (1 + _DRAWS)
