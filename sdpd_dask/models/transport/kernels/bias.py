"""The small-sample bias of the transport model's memory, and its removal.

Least squares underestimates an AR(1) coefficient ρ, and more so the more is removed from the series
(Marriott and Pope 1954; Kendall 1954). To first order, with o_j from `Seasons.overlaps`,

    E ρ̂ − ρ = −[2ρ + (1 − ρ²) Σ_j ρ^(j−1) o_j] / (T − terms)

That is −(1 + 3ρ)/T with a mean, and −(2 + 4ρ)/T with a trend too. The bias comes from the errors'
echo in later values of y. So in a regression that explains more than the AR(1) does, it shrinks
with the errors' share of the variance.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from sdpd_dask.kernels.series import Seasons


class BiasTable(NamedTuple):
    """For a grid of true coefficients: the estimate to expect, and what must be added to it."""

    expected: np.ndarray
    correction: np.ndarray

    @classmethod
    def of(cls, seasons: Seasons) -> "BiasTable":
        steps, rho = len(seasons.of_step), np.linspace(-1, 1, 101)
        inner = rho.clip(max=max(0.5, 1 - 4 / steps))  # Nearer to one, the expansion fails.
        echo = polyval(inner, seasons.overlaps(min(steps - 1, 1000)))
        correction = (2 * inner + (1 - inner**2) * echo) / max(steps - seasons.terms - 3, 12)
        return cls(np.maximum.accumulate(rho - correction), correction)

    @np.errstate(all="ignore")
    def to_add(self, own_slope: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
        """From y_t's slope on y_{t−1}, and the errors' variance over that of y_{t−1}."""
        share = np.clip(unexplained / np.maximum(1 - own_slope**2, 1e-3), 0, 1)
        return share * np.interp(own_slope, self.expected, self.correction)

    def stretch(self, own_slope: np.ndarray) -> np.ndarray:
        """The factor by which the correction stretches an estimate's error."""
        return 1 / np.interp(own_slope, self.expected, 1 - np.gradient(self.correction, 0.02))
