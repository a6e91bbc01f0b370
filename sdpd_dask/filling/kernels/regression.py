"""The careful filling method's regressions of each location on its parents, by empirical Bayes.

A location has some thirty coefficients and may have few observed values, so least squares alone
would be noisy. The coefficients get a multivariate Student prior, whose mean and covariance are
learnt from all the patch's locations. `chain` calls `cross_products` and then `Prior.coefficients`
in every sweep.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: The Student prior's degrees of freedom. Its heavy tails shrink an unusual location less.
_FREEDOM = 10


@compiled
def cross_products(
    y: np.ndarray, weights: np.ndarray, parents: np.ndarray, lags: np.ndarray, calendar: np.ndarray
) -> np.ndarray:
    """(p, n + 1, n + 1): the weighted Gram matrix of a location's parents, the calendar and itself.

    Only the lower triangle is set. `y` and `weights` are (p, N), `calendar` (q, N).
    """
    (size, columns), terms = y.shape, len(lags)
    n, flat = terms + len(calendar), y.ravel()
    grams, rows = np.empty((size, n + 1, n + 1)), np.zeros((n + 3, columns + 8))
    times, roots = np.empty(columns + 8, np.uint64), np.empty(columns + 8)
    gram = np.empty((n + 3, n + 3))
    for i in range(size):
        count = 0
        for t in range(columns):
            times[count], roots[count] = t, np.sqrt(weights[i, t])
            count += weights[i, t] > 0
        while count % 8:  # Whole vectors are added up faster.
            times[count], roots[count], count = times[0], 0.0, count + 1
        for k in range(n + 1):
            if terms <= k < n:
                for t in range(count):
                    rows[k, t] = roots[t] * calendar[k - terms, times[t]]
            elif k < terms and parents[i, k] < 0:
                for t in range(count):
                    rows[k, t] = 0
            else:
                start = np.uint64(i * columns if k == n else parents[i, k] * columns - lags[k])
                for t in range(count):
                    rows[k, t] = roots[t] * flat[start + times[t]]
        _lower_gram(rows, count, gram)
        for a in range(n + 1):
            for b in range(a + 1):
                grams[i, a, b] = gram[a, b]
    return grams


@compiled
def _lower_gram(rows: np.ndarray, count: int, gram: np.ndarray) -> None:
    """The lower triangle of rows · rows', three by three, which at this size beats BLAS."""
    for a in range(0, len(rows) - 2, 3):
        for b in range(0, a + 1, 3):
            xu = xv = xw = yu = yv = yw = zu = zv = zw = 0.0
            for t in range(count):
                x, y, z = rows[a, t], rows[a + 1, t], rows[a + 2, t]
                u, v, w = rows[b, t], rows[b + 1, t], rows[b + 2, t]
                xu, xv, xw = xu + x * u, xv + x * v, xw + x * w
                yu, yv, yw = yu + y * u, yv + y * v, yw + y * w
                zu, zv, zw = zu + z * u, zv + z * v, zw + z * w
            gram[a, b], gram[a, b + 1], gram[a, b + 2] = xu, xv, xw
            gram[a + 1, b], gram[a + 1, b + 1], gram[a + 1, b + 2] = yu, yv, yw
            gram[a + 2, b], gram[a + 2, b + 1], gram[a + 2, b + 2] = zu, zv, zw


class Prior:
    """The mean and covariance of the coefficients over locations, improved at each use.

    The calendar's coefficients are in units of each location's residuals, so that a location
    which its parents explain well is also left little cycle of its own.
    """

    def __init__(self, terms: int, calendar: int) -> None:
        self._terms, self._mean = terms, np.zeros(terms + calendar)
        self._covariance = np.diag(np.r_[np.full(terms, 0.05), np.ones(calendar)])

    def coefficients(
        self,
        grams: np.ndarray,
        counts: np.ndarray,
        typical: np.ndarray,
        rounds: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The posterior means (p, n), after updating the prior `rounds` times.

        `grams` are from `cross_products`, and `counts` are each regression's observations. The
        prior is weaker for a location that is not `typical`, because it comes too early in the
        order to have all its parents.
        """
        size, n = len(grams), len(self._mean)
        ones = np.ones((size, n + 1))
        vague = 1e-3 * np.eye(n), np.zeros(n), ones[:, 0].copy()
        squares = _posteriors(grams, ones, *vague, np.zeros((size, 0, n)))[1].clip(1e-5)
        # σ comes from plain least squares, with three pseudo-values of the median variance.
        free = np.maximum(counts - n, 0)
        sigma = np.sqrt((squares + 3 * np.median(squares / free.clip(1))) / (free + 3))[:, None]
        units = np.where((np.arange(n + 1) < self._terms) | (np.arange(n + 1) == n), 1 / sigma, 1)
        strength = np.where(typical, 1, 0.1)
        for _ in range(rounds):
            precision = np.linalg.inv(self._covariance)
            deviations = rng.standard_normal((size, 2, n))
            shift = precision @ self._mean
            means = _posteriors(grams, units, precision, shift, strength, deviations)[0]
            strength = self._learn(means, deviations, precision)
        return means * units[:, :n] * sigma

    def _learn(
        self, means: np.ndarray, deviations: np.ndarray, precision: np.ndarray
    ) -> np.ndarray:
        """A step of EM. Returns the weight that each location has in the Student prior."""
        size, n = means.shape
        draws = ((means - self._mean)[:, None] + deviations).reshape(-1, n)
        distances = np.vecdot(draws @ precision, draws).reshape(size, -1).mean(axis=1)
        strength = (_FREEDOM + n) / (_FREEDOM + distances)
        self._mean = (share := strength / strength.sum()) @ means
        between = (means - self._mean) * np.sqrt(share)[:, None]
        within = (deviations * np.sqrt(share / 2)[:, None, None]).reshape(-1, n)
        scatter = between.T @ between + within.T @ within
        shrinkage = ((20 + n) / (20 + n + size)) ** 2  # Few locations say little of correlations.
        self._covariance = scatter * (1 - shrinkage + shrinkage * np.eye(n))
        return strength


@compiled
def _posteriors(
    grams: np.ndarray,
    units: np.ndarray,
    precision: np.ndarray,
    shift: np.ndarray,
    strength: np.ndarray,
    noise: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each location's posterior mean (p, n) and residual sum of squares, by Cholesky's method.

        (X'X + strength · precision) mean = X'y + strength · shift

    X'X and X'y are from `grams`, scaled by `units`. Standard normal `noise` (p, k, n) is
    overwritten with deviations drawn from the posterior. The response is the last row of the
    factor, which does the forward substitution in passing.
    """
    size, n = len(grams), len(shift)
    means, squares, factor = np.empty((size, n)), np.empty(size), np.empty((n + 1, n + 1))
    inverse = np.empty(n + 1)
    for i in range(size):
        for a in range(n + 1):
            for b in range(a + 1):
                factor[a, b] = grams[i, a, b] * units[i, a] * units[i, b]
            for b in range(min(a + 1, n)):
                factor[a, b] += strength[i] * (precision[a, b] if a < n else shift[b])
        for b in range(n + 1):
            least = 1e-13 * factor[b, b] + 1e-300
            for a in range(b, n + 1):
                total = 0.0
                for c in range(b):
                    total += factor[a, c] * factor[b, c]
                if a == b:
                    squares[i] = max(factor[b, b] - total, least)
                    inverse[b] = 1 / np.sqrt(squares[i])
                else:
                    factor[a, b] = (factor[a, b] - total) * inverse[b]
        for a in range(n):
            means[i, a] = factor[n, a]
        for k in range(-1, noise.shape[1]):
            vector = means[i] if k < 0 else noise[i, k]
            for a in range(n - 1, -1, -1):
                vector[a] = value = vector[a] * inverse[a]
                for b in range(a):
                    vector[b] -= factor[a, b] * value
    return means, squares
