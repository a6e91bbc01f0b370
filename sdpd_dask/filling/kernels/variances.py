"""The error variances of the careful filling model, by location, season and time.

`chain` weights each equation by the inverse of its variance. Without that, a stormy season or a
local burst would dominate the regressions and get intervals that are too narrow.
"""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array

#: Weights for smoothing in time: a Gaussian with a standard deviation of 1.5 steps.
_BLUR = np.exp(-((np.arange(-3, 4) / 1.5) ** 2) / 2)
_BLUR /= _BLUR.sum()


class Variances:
    """Estimates variances relative to each location's mean variance, as (p, N).

    A variance is a product of factors. Each factor is the mean, over some observed values, of the
    squared residuals divided by the earlier factors, shrunk towards one by a few pseudo-values.
    """

    def __init__(self, seen: np.ndarray, season: np.ndarray, nearby: csr_array) -> None:
        """`seen` holds ones and zeros, and `nearby` averages over a location and its neighbours."""
        self._seen, self._season, self._nearby = seen, season, nearby
        times = np.arange(len(season))
        self._member = csr_array((np.ones(len(times), np.float32), (times, season)))
        self._by_season, self._lately = seen @ self._member, correlate1d(seen, _BLUR)
        self._lately_nearby = nearby @ self._lately

    def of(self, squares: np.ndarray, volatile: bool) -> np.ndarray:
        """Factors for the season and, if `volatile`, for the time, the vicinity and the value."""
        seen, season = self._seen, self._season
        ratios = squares * seen
        ratios *= seen.sum(axis=1, keepdims=True) / (ratios.sum(axis=1, keepdims=True) + 1e-12)
        sums, counts = ratios @ self._member, self._by_season
        shared = (sums.sum(axis=0) + 1e-3) / (counts.sum(axis=0) + 1e-3) + 1e-3
        variance = (shared * (sums / shared + 10) / (counts + 10)).take(season, axis=1)
        if volatile:
            variance *= ((ratios / variance).sum(axis=0) + 20) / (seen.sum(axis=0) + 20)
            around = self._nearby @ correlate1d(ratios / variance, _BLUR)
            variance *= (around + 0.6) / (self._lately_nearby + 0.6)
            variance *= (correlate1d(ratios / variance, _BLUR) + 1.5) / (self._lately + 1.5)
            variance = (ratios + 6 * variance) / (seen + 6)
        return np.maximum(variance / variance.mean(axis=1, keepdims=True), 1e-3, order="C")
