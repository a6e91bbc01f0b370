"""The usual ways to fill gaps, as our own transcriptions. Panels are (T, p), with NaN for gaps."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

Filler = Callable[[np.ndarray], np.ndarray]


def calendar(steps: int, period: int = 0, trend: bool = False) -> np.ndarray:
    """(T, q): a constant, perhaps a trend, and six harmonics of the cycle, or twelve for hours."""
    t = np.arange(steps)
    orders = np.arange(1, min(period // 2, 12 if period == 24 else 6) + 1)
    angles = 2 * np.pi * np.outer(t, orders) / max(period, 1)
    columns = np.c_[np.ones(steps), trend * (t - t.mean()), np.cos(angles), np.sin(angles)]
    sizes = np.sqrt(np.mean(columns**2, axis=0))
    return columns[:, sizes > 1e-6] / sizes[sizes > 1e-6]


def climatology(y: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Each series' regression on the calendar, with a light ridge for seasons seldom seen."""
    ridge, fitted = np.diag(np.r_[1e-9, np.full(terms.shape[1] - 1, 0.5)]), np.empty_like(y)
    for i, seen in enumerate(~np.isnan(y.T)):
        x = terms[seen]
        fitted[:, i] = terms @ np.linalg.solve(x.T @ x + ridge, x.T @ y[seen, i])
    return fitted


def baselines(terms: np.ndarray) -> list[np.ndarray]:
    """The terms for centred values, and those for anomalies if these are another thing."""
    return [terms[:, :count] for count in sorted({1, terms.shape[1]})]


def about_baselines(method: Filler, y: np.ndarray, terms: np.ndarray) -> Iterator[np.ndarray]:
    for some in baselines(terms):
        baseline = climatology(y, some)
        yield baseline + method(y - baseline)


def line_in_time(y: np.ndarray) -> np.ndarray:
    return pd.DataFrame(y).interpolate(limit_direction="both").to_numpy()


def _held_out(seen: np.ndarray) -> np.ndarray:
    """4% of the observed values, under the gaps of other times, for choosing a setting."""
    rng = np.random.default_rng(0)
    times = rng.permutation(len(seen))
    covered = seen[times] & ~seen[rng.permutation(len(seen))]
    covered[covered.sum(axis=1) == seen[times].sum(axis=1)] = False
    enough = np.searchsorted(np.cumsum(covered.sum(axis=1)), 0.04 * seen.sum()) + 1
    held = np.zeros_like(seen)
    held[times[:enough]] = covered[:enough]
    return held


def dineof(y: np.ndarray) -> np.ndarray:
    """Beckers and Rixen (2003): iterate a truncated SVD, adding modes while held-out values gain.

    There are at most 100 modes, and past ten they grow by a fifth at a time.
    """
    seen, rng = ~np.isnan(y), np.random.default_rng(0)
    held, data = _held_out(seen), np.nan_to_num(y).astype(np.float32)
    small = 1e-3 * data[seen].std()

    def settled(field: np.ndarray, modes: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, ...]:
        field, mask = field.copy(), free.astype(np.float32)
        for iteration in range(100):  # One step of subspace iteration keeps up with the SVD.
            modes = np.linalg.qr(field @ (field.T @ modes))[0]
            change = (modes @ (modes.T @ field) - field) * mask
            field += change
            if iteration > 2 and np.vdot(change, change) < small**2 * mask.sum():
                break
        return field, modes

    field, modes, trials = data * ~held, np.empty((len(y), 0), np.float32), []
    while (rank := modes.shape[1] + max(1, modes.shape[1] // 5)) <= min(100, min(y.shape) - 1):
        modes = np.c_[modes, rng.standard_normal((len(y), rank - modes.shape[1]), np.float32)]
        for _ in range(3):
            modes = np.linalg.qr(field @ (field.T @ modes))[0]
        field, modes = settled(field, modes, held | ~seen)
        trials.append((np.mean((field - data)[held] ** 2), field, modes))
        if np.argmin([trial[0] for trial in trials]) < len(trials) - 3:
            break
    _, field, modes = min(trials, key=lambda trial: trial[0])
    return settled(np.where(seen, data, field), modes, ~seen)[0]


def soft_impute(y: np.ndarray) -> np.ndarray:
    """Mazumder, Hastie and Tibshirani (2010), with momentum. Held-out values set the threshold."""
    seen, data = ~np.isnan(y), np.nan_to_num(y)
    held = _held_out(seen)

    def shrunk(matrix: np.ndarray, threshold: float) -> np.ndarray:
        if len(matrix) < matrix.shape[1]:
            return shrunk(matrix.T, threshold).T
        squares, vectors = np.linalg.eigh(matrix.T @ matrix)
        vectors, sizes = vectors[:, squares > threshold**2], squares[squares > threshold**2] ** 0.5
        return (matrix @ vectors * (1 - threshold / sizes)) @ vectors.T

    def settled(field: np.ndarray, known: np.ndarray, threshold: float) -> np.ndarray:
        earlier = field
        for k in range(12):
            ahead = field + (field - earlier) * k / (k + 3)
            earlier, field = field, shrunk(np.where(known, data, ahead), threshold)
        return field

    field, least, threshold = np.zeros_like(data), np.inf, 0.4 * np.linalg.norm(data, 2)
    for _ in range(8):
        lower = settled(field, seen & ~held, 0.4 * threshold)
        if (error := np.mean((lower - data)[held] ** 2)) > least:
            break
        field, least, threshold = lower, error, 0.4 * threshold
    return settled(field, seen, threshold)


def _conditional(precision: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, tuple]:
    """The Gaussian mean of one time's gaps, and the Cholesky factor of their precision."""
    gap = np.isnan(z)
    factor = cho_factor(precision[gap][:, gap], check_finite=False)
    return -cho_solve(factor, precision[gap] @ np.nan_to_num(z), check_finite=False), factor


def gaussian_em(y: np.ndarray) -> np.ndarray:
    """Ten steps of EM for a full covariance that is shrunk to its diagonal, as in RegEM."""
    gaps, field, steps = np.isnan(y), np.nan_to_num(y), len(y)
    unseen = np.diag(gaps.sum(axis=0) * np.nanvar(y, axis=0))
    for _ in range(10):
        mean = field.mean(axis=0)
        scatter = (field - mean).T @ (field - mean) + unseen
        prior = np.diag(scatter.diagonal() / steps + 1e-9)
        precision, unseen = np.linalg.inv((scatter + 10 * prior) / (steps + 10)), 0 * unseen
        for t in np.flatnonzero(gaps.any(axis=1)):
            expected, factor = _conditional(precision, y[t] - mean)
            field[t, gaps[t]] = mean[gaps[t]] + expected
            unseen[np.ix_(gaps[t], gaps[t])] += cho_solve(factor, np.eye(len(expected)))
    return field


def _matern(places: np.ndarray, logs: np.ndarray, smoothness: int) -> np.ndarray:
    """Of order 1/2, 3/2 or 5/2. `logs` are of the range along each axis, and of the nugget."""
    scaled = places / np.exp(logs[:2])
    d = cdist(scaled, scaled)
    polynomial = np.polyval([1 / 3, 1, 1][2 - smoothness :], d)
    return polynomial * np.exp(-d) + (np.exp(logs[2]) + 1e-7) * np.eye(len(d))


def _likeliest_matern(
    z: np.ndarray, places: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, int]:
    """Its settings by maximum likelihood, on the 100 most central locations at 30 times."""
    central = np.argsort(cdist(places, places.mean(axis=0)[None])[:, 0])[:100]
    maps = [row for row in np.random.default_rng(0).permutation(z[:, central]) if _count(row) > 3]
    count = sum(map(_count, maps[:30]))

    def deviance(logs: np.ndarray, smoothness: int) -> float:
        covariance, squares, determinant = _matern(places[central], logs, smoothness), 1e-300, 0.0
        for row in maps[:30]:
            seen = ~np.isnan(row)
            factor = cho_factor(covariance[seen][:, seen], check_finite=False)
            squares += row[seen] @ cho_solve(factor, row[seen], check_finite=False)
            determinant += 2 * np.log(factor[0].diagonal()).sum()
        return np.log(squares / count) + determinant / count

    limits = [*((log - 5, log + 5) for log in np.log(places.std(axis=0))), (-14, 3)]
    fits = [
        minimize(deviance, start, (k,), bounds=limits, options={"maxfun": 50}) for k in range(3)
    ]
    best = int(np.argmin([fit.fun for fit in fits]))
    return fits[best].x, best


def _count(row: np.ndarray) -> int:
    return int(np.isfinite(row).sum())


def kriging(y: np.ndarray, places: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Kriging of each time's standardised anomalies, in four passes that renew the climatology."""
    field, gaps, logs = y, np.isnan(y), np.r_[np.log(places.std(axis=0)), -3]
    for number in range(4):
        baseline = climatology(field, terms)
        variance = np.nanvar(field - baseline, axis=0)
        spread = np.sqrt(variance + 0.01 * variance.mean())
        z = (y - baseline) / spread
        if number % 2 == 0:
            logs, smoothness = _likeliest_matern(z, places, logs)
            precision = np.linalg.inv(_matern(places, logs, smoothness) + 0.1)
        for t in np.flatnonzero(gaps.any(axis=1)):
            z[t, gaps[t]] = _conditional(precision, z[t])[0]
        field = baseline + spread * z
    return field
