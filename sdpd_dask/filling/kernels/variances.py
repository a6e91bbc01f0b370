"""How the errors' variance changes with the season, and from time to time and place to place."""

import numpy as np
from scipy.ndimage import correlate1d
from scipy.sparse import csr_array

#: A Gaussian curve of 1.5 steps.
_BLUR = np.exp(-((np.arange(-3, 4) / 1.5) ** 2) / 2)
_BLUR /= _BLUR.sum()


class Variances:
    """Variances relative to each location's mean one, as (p, N), from squared residuals.

    Each is a product of factors. A factor is the mean, over some observed values, of the squares
    over the factors before it, with a few made-up ratios of one to steady it.
    """

    def __init__(self, seen: np.ndarray, season: np.ndarray, nearby: csr_array) -> None:
        """`seen` holds ones and zeros, and `nearby` averages over a location and its neighbours."""
        self._seen, self._season, self._nearby = seen, season, nearby
        times = np.arange(len(season))
        self._member = csr_array((np.ones(len(times), np.float32), (times, season)))
        self._by_season, self._lately = seen @ self._member, correlate1d(seen, _BLUR)
        self._lately_nearby = nearby @ self._lately

    def of(self, squares: np.ndarray, volatile: bool) -> np.ndarray:
        """By season and location. If `volatile`, also by what happened near each value."""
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
