"""The tests of `diagnose` at each location. Each gives p-values, or NaN for too little data."""

import functools

import numpy as np
from scipy import special

from sdpd_dask.kernels.compiled import compiled

#: A location needs this many pairs of consecutive times to be tested.
FEWEST_PAIRS = 20


def adjusted(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's q-values: rejecting all under x keeps false discoveries to x."""
    q, tested = np.full(len(p), np.nan), np.flatnonzero(~np.isnan(p))
    order = tested[np.argsort(-p[tested])]
    q[order] = np.minimum.accumulate(p[order] * len(order) / np.arange(len(order), 0, -1))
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
    """Hill's statistic, against its law for Student's t4, whose fourth moment is just infinite."""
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
    """λ1 is an eigenvalue of the Yule–Walker matrix of (y, u). At worst it is the smaller one."""
    z = np.random.default_rng(0).standard_normal((10_000, 2, steps)).cumsum(axis=2)
    basis = np.linalg.qr(np.vander(np.arange(steps), 1 + detrend))[0]
    z -= z @ basis @ basis.T
    roots = np.linalg.eigvals(np.linalg.solve(z @ z.mT, z[..., :-1] @ z[..., 1:].mT)).real
    return np.sort((steps - 1) * (roots.min(axis=1) * (steps - 1) / (steps - 2) - 1))


def predicted(y: np.ndarray, u: np.ndarray) -> np.ndarray:
    """What each y_t and u_t say of y_{t+1}, by least squares. Gaps count as zero."""
    x, target = np.nan_to_num(np.stack([y, u], axis=1)), np.nan_to_num(y[:, 1:, None])
    gram = x[:, :, :-1] @ x[:, :, :-1].mT
    gram[:, [0, 1], [0, 1]] *= 1 + 1e-10
    gram[:, [0, 1], [0, 1]] += gram[:, [0, 1], [0, 1]] == 0
    return (np.linalg.solve(gram, x[:, :, :-1] @ target).mT @ x)[:, 0]


@compiled
def residuals(y: np.ndarray, u: np.ndarray, lambdas: np.ndarray) -> np.ndarray:
    """y_t − λ0 u_t − λ1 y_{t−1} − λ2 u_{t−1}, for rows (λ0, λ1, λ2)."""
    out = np.empty((len(y), y.shape[1] - 1))
    for i in range(len(y)):
        lambda0, lambda1, lambda2 = lambdas[i]
        for t in range(out.shape[1]):
            out[i, t] = y[i, t + 1] - lambda0 * u[i, t + 1] - lambda1 * y[i, t] - lambda2 * u[i, t]
    return out
