"""The transport model as it is stepped forward: (1 − φ L)(y_t − A y_{t−1} − x_t'β) = ε_t.

The free fit of `regression` is unstable, since smooth data never excite the finest patterns. So A
is fitted again, with weights for the location and its sides that are not negative and sum to under
one. φ comes from Cochrane and Orcutt's iteration. Forecasts and residuals use this form.

The series are y, the K differences d and the q covariates, as (1 + K + q, n, T). They are in the
data's own units, and are never blurred.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.design import Column, SeriesDesign
from sdpd_dask.kernels.least_squares import regress
from sdpd_dask.kernels.series import zero_gaps
from sdpd_dask.kernels.status import fewest_pairs

#: The most that a location's weights may sum to, and the rounds of the iteration for φ.
_TOTAL, _ROUNDS = 0.999, 3
#: A cell whose differences are over this many times its own size gets less weight in the pool.
_LOPSIDED = 5.0


@np.errstate(all="ignore")
def autoregression(y: np.ndarray) -> np.ndarray:
    """Each series' AR(1) as (n, 3): its slope, its errors' variance, and the pairs behind them."""
    products, pairs = SeriesDesign(y[None], [Column(0), Column(0, 1)]).products()
    fit = regress(products, 1, 2)
    return np.column_stack([fit.slopes[:, 1, 0], fit.residual[:, 0, 0] / pairs, pairs])


@np.errstate(all="ignore")
def packed_products(series: np.ndarray, sides: int, variance: np.ndarray) -> np.ndarray:
    """What is pooled: the number of usable times, and the lower triangle of the weighted products.

    The columns are y_t, then y and the d at t − 1, then at t − 2, with the covariates taken out.
    A location's weight is one over its AR(1)'s `variance`.
    """
    lagged = [Column(0), *(Column(row, lag) for lag in (1, 2) for row in range(1 + sides))]
    covariates = [Column(row, lag) for row in range(1 + sides, len(series)) for lag in (0, 1)]
    (products, count), d = SeriesDesign(series, lagged + covariates).products(), len(lagged)
    own, *differences = products.diagonal(0, 1, 2).T[1 : 2 + sides]
    weight = np.minimum(1, _LOPSIDED**2 * own / np.mean(differences, axis=0)) / variance
    weight[~(variance * count > 1e-13 * own) | ~(own > 0)] = 0
    if covariates:
        products = regress(products, d, products.shape[1]).residual
    triangle = products[:, *np.tril_indices(d)] * weight[:, None]
    return np.column_stack([count * (weight > 0), triangle]).astype(np.float32)


def stable_fit(packed: np.ndarray, sides: int, slope: np.ndarray, steps: int) -> np.ndarray:
    """Rows of the location's own weight, each side's, and φ.

    Where too few times have two earlier ones, it is the AR(1) with the given `slope`.
    """
    found, short = _fit(packed, 1 + sides), packed[:, 0] < max(fewest_pairs(steps), 2 * (2 + sides))
    found[short] = 0
    found[short, 0] = np.clip(np.nan_to_num(slope[short]), 0, _TOTAL)
    return found


@compiled
def residuals(series: np.ndarray, sides: int, fit: np.ndarray, beta: np.ndarray) -> np.ndarray:
    """ε_2 … ε_T. Unless φ is zero, the first needs a time that is not there."""
    out, errors = np.empty((len(fit), series.shape[2] - 1)), np.empty(series.shape[2] - 1)
    for i in range(len(fit)):
        own, phi, y, found = fit[i, :-1].sum(), fit[i, -1], series[0, i], out[i]
        for t in range(len(errors)):
            errors[t] = y[np.uint64(t + 1)] - own * y[t]
        for k in range(1, len(series)):
            slope = fit[i, k] if k <= sides else beta[i, k - sides - 1]
            regressor = series[k, i, int(k > sides) :]
            for t in range(len(errors)):
                errors[t] -= slope * regressor[t]
        found[0] = np.nan if phi else errors[0]
        for t in range(1, len(errors)):
            found[np.uint64(t)] = errors[np.uint64(t)] - (
                phi * errors[np.uint64(t - 1)] if phi else 0.0
            )
    return out


@np.errstate(invalid="ignore")
def variance(errors: np.ndarray, own_fit: np.ndarray) -> np.ndarray:
    """Of the residuals, which it overwrites. Where too few are seen, `autoregression` stands in."""
    counts = errors.shape[1] - np.count_nonzero(np.isnan(errors), axis=1)
    are_few = counts < np.minimum(fewest_pairs(errors.shape[1] + 1), own_fit[:, 2] - 1)
    return np.where(
        are_few | (counts == 0), own_fit[:, 1], np.vecdot(zero_gaps(errors), errors) / counts
    )


@compiled
def _fit(packed: np.ndarray, k: int) -> np.ndarray:
    d = 1 + 2 * k
    out, products = np.zeros((len(packed), k + 1)), np.empty((d, d))
    filtered, residual, work = np.empty((k + 1, k + 1)), np.ones(k + 1), np.empty((k + 3, k))
    now, before = np.arange(k + 1), np.arange(k + 1) + k
    before[0] = 1
    free = np.zeros(k, np.bool_)
    for i in range(len(packed)):
        count, at = packed[i, 0], 1
        for a in range(d):
            for b in range(a + 1):
                products[a, b] = products[b, a] = packed[i, at]
                at += 1
            products[a, a] = products[a, a] * (1 + 1e-6) + 1e-7 * count  # Beyond the rounding.
        for own in (1, 1 + k):  # From the differences to the sides' own means.
            for side in range(own + 1, own + k):
                for a in range(d):
                    products[side, a] += products[own, a]
                for a in range(d):
                    products[a, side] += products[a, own]
        weights, phi = out[i, :k], 0.0
        free[:] = False
        for turn in range(_ROUNDS + 1 if count > 0 else 0):
            if turn:
                cross = square = 0.0
                for a in range(k):
                    residual[1 + a] = -weights[a]
                for a in range(k + 1):
                    for b in range(k + 1):
                        cross += residual[a] * residual[b] * products[now[a], before[b]]
                        square += residual[a] * residual[b] * products[before[a], before[b]]
                phi = min(max(cross / square, -0.99), 0.99)
                # A φ within its own standard error of zero would only add noise to forecasts.
                phi = phi * (1 - 1 / (count * phi**2)) if count * phi**2 > 1 else 0.0
            for a in range(k + 1):
                for b in range(k + 1):
                    mixed = products[now[a], before[b]] + products[before[a], now[b]]
                    filtered[a, b] = products[now[a], now[b]] - phi * (
                        mixed - phi * products[before[a], before[b]]
                    )
            _on_simplex(filtered, weights, free, work)
        out[i, k] = phi
    return out


@compiled
def _on_simplex(products: np.ndarray, a: np.ndarray, free: np.ndarray, work: np.ndarray) -> None:
    """Least squares of column 0 on the others, with weights a ≥ 0 that sum to at most `_TOTAL`.

    By Lawson and Hanson's active sets, from a feasible `a` whose positive entries are `free`.
    """
    k, target = len(a), work[-1]
    for _ in range(8 * k):
        price, step, blocking = _on_face(products, free, work), 1.0, -1
        for j in range(k):
            if free[j] and target[j] <= 0 and a[j] <= step * (a[j] - target[j]):
                step, blocking = a[j] / (a[j] - target[j] + 1e-300), j
        for j in range(k):
            a[j] = max(a[j] + step * (target[j] - a[j]), 0.0)
        if blocking >= 0:
            a[blocking], free[blocking] = 0.0, False
            continue
        best, gain = -1, 1e-12 * products[0, 0]
        for j in range(k):
            slope = products[1 + j, 0] - price
            for b in range(k):
                slope -= products[1 + j, 1 + b] * a[b]
            if not free[j] and slope > gain:
                best, gain = j, slope
        if best < 0:
            return
        free[best] = True


@compiled
def _on_face(products: np.ndarray, free: np.ndarray, work: np.ndarray) -> float:
    """The best free weights of any sign, into work's last row. Returns the bound's multiplier."""
    k = len(free)
    for a in range(k):  # Row a of `work` is column a of the system, and two right sides follow.
        for b in range(k):
            work[a, b] = products[1 + a, 1 + b] if free[a] and free[b] else 1.0 * (a == b)
        work[k, a], work[k + 1, a] = products[1 + a, 0] * free[a], 1.0 * free[a]
    for pivot in range(k):  # Gauss–Jordan
        for c in range(pivot + 1, k + 2 if free[pivot] else 0):
            value = work[c, pivot] / work[pivot, pivot]
            for r in range(k):
                work[c, r] -= value * work[pivot, r]
            work[c, pivot] = value
    total = spread = 0.0
    for a in range(k):
        total, spread = total + work[k, a], spread + work[k + 1, a]
    price = (total - _TOTAL) / spread if total > _TOTAL else 0.0
    for a in range(k):
        work[k + 2, a] = work[k, a] - price * work[k + 1, a]
    return price
