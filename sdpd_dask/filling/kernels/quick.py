"""The quick gap-filling method: a gap is filled from its neighbours and its own adjacent times.

With y a location's anomalies and u its neighbours' weighted mean, a missing y is λ0 u + z, where z
= y − λ0 u is interpolated across the gap as an AR(1). The fitted model's λ0 is the effect of u on
y, but u also reflects y's own shock, so another value predicts better. Both coefficients are
therefore estimated again here, by least squares. The careful method starts from this imputation.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.seasons import interpolate_unobserved
from sdpd_dask.kernels.series import Series


class Imputation(NamedTuple):
    """Either method's estimates for some series, as (rows, T). Only those at gaps mean anything."""

    mean: np.ndarray
    #: The method's estimate of its squared error, before calibration.
    variance: np.ndarray
    #: Whether nothing nearby was observed at that time. Such guesses are calibrated apart.
    unaided: np.ndarray

    def at(self, where: np.ndarray) -> "Imputation":
        """Only some entries, as flat arrays."""
        return Imputation(*(part[where] for part in self))


class QuickFiller:
    """The quick method, ready to impute any rows of some series."""

    def __init__(self, series: Series, usable: np.ndarray, weights: csr_array) -> None:
        """`weights` has the rows that may be asked for, and a column for each of the series."""
        self._series, self._weights = series, weights
        self.anomalies = series.own(np.arange(len(usable)))
        self.anomalies[~usable] = np.nan
        self._lows = np.fmin.reduce(series.values, axis=1)
        self._highs = np.fmax.reduce(series.values, axis=1)

    def guess(self, rows: np.ndarray) -> Imputation:
        """Impute some rows, within the range observed at each location and its neighbours."""
        links, seasons = self._weights[rows], self._series.seasons
        starts, columns = links.indptr.astype(int), links.indices.astype(int)
        mean, variance, unaided = _guess(self.anomalies, rows, starts, columns, links.data)
        mean += self.baselines(rows)
        owners = np.repeat(np.arange(len(rows)), np.diff(starts))
        lows, highs = self._lows[rows], self._highs[rows]
        np.fmin.at(lows, owners, self._lows[columns])
        np.fmax.at(highs, owners, self._highs[columns])
        _allow_for_volatility(variance, self.anomalies, rows, seasons.of_step, seasons.number)
        return Imputation(mean.clip(lows[:, None], highs[:, None], mean), variance, unaided)

    def baselines(self, rows: np.ndarray) -> np.ndarray:
        """The mean, cycle and trend of some rows at every time, as (rows, T)."""
        series, steps = self._series, self.anomalies.shape[1]
        level = interpolate_unobserved(series.level[rows])
        clock = np.arange(steps) - (steps - 1) / 2
        return level.take(series.seasons.of_step, axis=1) + series.slope[rows, None] * clock


@compiled
def _allow_for_volatility(
    variance: np.ndarray, y: np.ndarray, own: np.ndarray, season: np.ndarray, seasons: int
) -> None:
    """Scale each variance, in place, by its series' volatility in that season and near that time.

    Each factor is a mean of squared changes over their usual size, shrunk by two pseudo-values of
    1.
    """
    steps = y.shape[1]
    moves, near = np.zeros((2, steps)), np.empty((2, steps))
    for k, i in enumerate(own):
        by_season, total, count = np.zeros((2, seasons)), 1e-300, 0.0
        for t in range(1, steps):
            square = np.float64(y[i, t] - y[i, t - 1]) ** 2
            moves[0, t], moves[1, t] = (0.0, 0.0) if np.isnan(square) else (square, 1.0)
            total, count = total + moves[0, t], count + moves[1, t]
            for end in (season[t - 1], season[t]):
                by_season[0, end] += moves[0, t] / 2
                by_season[1, end] += moves[1, t] / 2
        for s in range(seasons):
            by_season[0, s] = (by_season[0, s] / total * count + 2) / (by_season[1, s] + 2)
        for t in range(steps):
            moves[0, t] *= count / (total * by_season[0, season[t]])
        for part in range(2):  # Sums in which each step further away counts for 0.8.
            earlier = later = 0.0
            for t in range(steps):
                near[part, t] = earlier = moves[part, t] + 0.8 * earlier
            for t in range(steps - 1, 0, -1):
                later = moves[part, t] + 0.8 * later
                near[part, t - 1] += later
        for t in range(steps):
            variance[k, t] *= by_season[0, season[t]] * (near[0, t] + 2) / (near[1, t] + 2)


@compiled
def _guess(
    y: np.ndarray, own: np.ndarray, starts: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """An `Imputation`'s fields for the rows `own` of the anomalies y, given their CSR rows of W."""
    shape = len(own), y.shape[1]
    mean, variance, unaided = np.empty(shape), np.empty(shape), np.empty(shape, np.bool_)
    for k, i in enumerate(own):
        links = slice(starts[k], starts[k + 1])
        u, u_variance, seen = _neighbours(y, columns[links], weights[links])
        lambda0 = _slope(y[i], u, seen)
        z, z_variance = _bridged(y[i] - lambda0 * u)
        for t in range(y.shape[1]):
            mean[k, t] = lambda0 * u[t] + z[t]
            variance[k, t] = lambda0**2 * u_variance[t] + z_variance[t]
            unaided[k, t] = not seen[t]
    return mean, variance, unaided


@compiled
def _neighbours(
    y: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The neighbours' weighted mean at every time, its variance, and whether any was observed.

    A missing neighbour keeps the distance from the others that it has at nearby times.
    """
    steps = y.shape[1]
    # `imputed` is the variance that imputing missing neighbours adds to their mean.
    total, mass, imputed = np.zeros(steps), np.zeros(steps), np.zeros(steps)
    for j, weight in zip(columns, weights):  # noqa: B905 (Numba's zip takes no keyword)
        for t in range(steps):
            if not np.isnan(y[j, t]):
                total[t] += weight * y[j, t]
                mass[t] += abs(weight)
    mean, whole, distance = total / mass, np.abs(weights).sum(), np.empty(steps)
    for j, weight in zip(columns, weights):  # noqa: B905
        if not np.isnan(y[j].sum()):
            continue
        for t in range(steps):
            others = mass[t] - abs(weight)
            distance[t] = np.nan
            if others > 1e-9 * whole:
                rest = (mean[t] * mass[t] - weight * y[j, t]) / others
                distance[t] = np.sign(weight) * y[j, t] - rest
        bridge, variance = _bridged(distance)
        for t in range(steps):
            if np.isnan(y[j, t]):
                total[t] += abs(weight) * (mean[t] + bridge[t])
                imputed[t] += (weight / whole) ** 2 * variance[t]
    u, variance = _bridged(total / whole)
    return u, variance + imputed, mass > 0


@compiled
def _slope(y: np.ndarray, u: np.ndarray, seen: np.ndarray) -> float:
    """λ0 of y_t − λ0 u_t = λ1 (y_{t−1} − λ0 u_{t−1}) + e_t, by alternating least squares."""
    sums, v, pairs = np.zeros((4, 4)), np.empty(4), 0
    for t in range(1, len(y)):
        if seen[t] and seen[t - 1] and not np.isnan(y[t] + y[t - 1]):
            v[0], v[1], v[2], v[3] = y[t], u[t], y[t - 1], u[t - 1]
            pairs += 1
            for a in range(4):
                for b in range(a, 4):
                    sums[a, b] += v[a] * v[b]
    lambda0 = lambda1 = 0.0
    for _ in range(8 if pairs >= 8 else 0):
        cross = sums[0, 1] - lambda1 * (sums[0, 3] + sums[1, 2] - lambda1 * sums[2, 3])
        lambda0 = cross / (sums[1, 1] - lambda1 * (2 * sums[1, 3] - lambda1 * sums[3, 3]))
        cross = sums[0, 2] - lambda0 * (sums[0, 3] + sums[1, 2] - lambda0 * sums[1, 3])
        squares = sums[2, 2] - lambda0 * (2 * sums[2, 3] - lambda0 * sums[3, 3])
        lambda1 = cross / squares if squares > 1e-12 * sums[2, 2] else 0.0
    return lambda0 if np.isfinite(lambda0) else 0.0


@compiled
def _bridged(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """z with each gap's mean given both its ends, and the variances, under an AR(1) fit to z."""
    cross = squares = total = count = 0.0
    for t in range(len(z)):
        if not np.isnan(z[t]):
            total, count = total + z[t] ** 2, count + 1
    for t in range(1, len(z)):
        if not np.isnan(z[t] + z[t - 1]):
            cross += z[t] * z[t - 1]
            squares += (z[t] ** 2 + z[t - 1] ** 2) / 2
    rho = min(max(cross / squares, -0.9999), 0.9999) if squares > 0 else 0.0
    spread, powers = total / max(count, 1), np.zeros(len(z) + 1)
    powers[0] = 1
    for k in range(len(z)):
        if abs(powers[k]) < 1e-9:
            break
        powers[k + 1] = rho * powers[k]
    out, variance, last = z.copy(), np.zeros(len(z)), -1
    for end in range(len(z) + 1):
        if end < len(z) and np.isnan(z[end]):
            continue
        for t in range(last + 1, end):
            back, left = (powers[t - last], z[last]) if last >= 0 else (0.0, 0.0)
            ahead, right = (powers[end - t], z[end]) if end < len(z) else (0.0, 0.0)
            scale = 1 / (1 - (back * ahead) ** 2)
            out[t] = scale * (back * (1 - ahead**2) * left + ahead * (1 - back**2) * right)
            variance[t] = scale * (1 - back**2) * (1 - ahead**2) * spread
        last = end
    return out, variance
