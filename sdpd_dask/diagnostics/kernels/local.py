"""The tests of `diagnose` at each location. Each gives p-values, or NaN for too little data."""

import functools

import numpy as np
from scipy import special, stats

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.design import Column, SeriesDesign
from sdpd_dask.kernels.least_squares import regress

#: A location needs this many pairs of consecutive times to be tested.
FEWEST_PAIRS = 20


def adjusted(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's q-values, with NaN where there was no test."""
    q, tested = np.full(len(p), np.nan), ~np.isnan(p)
    q[tested] = stats.false_discovery_control(p[tested])
    return q


def serial_correlation(errors: np.ndarray, kept: float = 1.0) -> np.ndarray:
    """Ljung and Box's test, for residuals of a model with one lag. `kept` is `Seasons.kept`."""
    lags = max(2, min(8, errors.shape[1] // 10))
    statistic, counts = _portmanteau(errors, lags)
    return np.where(counts >= FEWEST_PAIRS, special.chdtrc(lags - 1, kept * statistic), np.nan)


@compiled
def _portmanteau(errors: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Each autocovariance is set against its own variance, so uneven variance does no harm."""
    n, steps = errors.shape
    statistic, counts, e = np.zeros(n), np.zeros(n), np.empty(steps)
    for i in range(n):
        count = 0.0
        for t in range(steps):
            count += 0.0 if np.isnan(errors[i, t]) else 1.0
            e[t] = 0.0 if np.isnan(errors[i, t]) else errors[i, t]
        e /= np.abs(e).max()
        for lag in range(1, lags + 1):
            total = squares = 0.0
            later = e[lag:]
            for t in range(steps - lag):
                total += e[t] * later[t]
                squares += (e[t] * later[t]) ** 2
            statistic[i] += total * total / squares
        counts[i] = count
    return statistic, counts


def heavy_tails(errors: np.ndarray) -> np.ndarray:
    """A test of a finite fourth moment: Hill's tail statistic, against its law for Student's t4."""
    steps, sizes = errors.shape[1], np.nan_to_num(np.abs(errors), copy=False)
    k, counts = max(2, steps // 25), np.count_nonzero(sizes, axis=1)
    sizes.partition(steps - k - 1, axis=1)
    enough = counts >= max(FEWEST_PAIRS, 4 * k)
    total = np.log(sizes[enough, -k:] / sizes[enough, -k - 1, None]).sum(axis=1)
    shares, which = np.unique((k + 1) / counts[enough] / 2, return_inverse=True)
    beyond = special.stdtrit(4, shares[:, None] * (np.arange(200) + 0.5) / 200)
    usual = np.log(beyond / special.stdtrit(4, shares)[:, None]).mean(axis=1)
    p = np.full(len(errors), np.nan)
    p[enough] = special.gammaincc(k, total / usual[which])
    return p


def unit_root(lambda1: np.ndarray, pairs: np.ndarray, steps: int, detrend: bool) -> np.ndarray:
    """A test of |λ1| = 1 in the manner of Dickey and Fuller, with a simulated law."""
    null = _random_walks(min(steps, 200), detrend)
    statistic = pairs * (np.abs(lambda1) - 1)
    p = (1 + np.searchsorted(null, statistic)) / (1 + len(null))
    return np.where(np.isnan(statistic), np.nan, p)


@functools.cache
def _random_walks(steps: int, detrend: bool) -> np.ndarray:
    """The statistic's sorted values on pairs of random walks, which stand for y and u.

    λ1 is an eigenvalue of their Yule–Walker matrix. The smaller one makes the test conservative.
    """
    z = np.random.default_rng(0).standard_normal((10_000, 2, steps)).cumsum(axis=2)
    basis = np.linalg.qr(np.vander(np.arange(steps), 1 + detrend))[0]
    z -= z @ basis @ basis.T
    roots = np.linalg.eigvals(np.linalg.solve(z @ z.mT, z[..., :-1] @ z[..., 1:].mT)).real
    return np.sort((steps - 1) * (roots.min(axis=1) * (steps - 1) / (steps - 2) - 1))


def predicted(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """What each y_t and u_t say of y_{t+1}, by least squares. Gaps count as zero."""
    x = np.nan_to_num([y, u])
    products, _ = SeriesDesign(x, [Column(0), Column(0, 1), Column(1, 1)]).products()
    return np.einsum("nk,knt->nt", regress(products, 1, 3).slopes[:, 1:, 0], x)
