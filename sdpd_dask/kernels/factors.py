"""Shocks that many locations share, such as El Niño or a business cycle: the option `factors`.

A shared shock that lasts makes every location's past predict every other's future, which a model
of neighbours takes for spillover. The shocks, or *factors*, are estimated by the leading principal
components of the standardised anomalies (Bai 2003). Each series then loses its regression on them,
at the same time and a step before and after. The extra two steps allow for a shock that enters a
location's own dynamics, and so echoes in it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sdpd_dask.kernels.least_squares import regress
from sdpd_dask.kernels.series import Seasons, Series, batches, unit_rows, zero_gaps

#: Rounds in which a sample's gaps are filled from the factors, and the factors found again.
_FILLING_ROUNDS = 4


def principal_components(y: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The first `count` of anomalies (n, T), each of unit variance, and all their eigenvalues."""
    is_gap = np.isnan(y)
    z = unit_rows(np.where(is_gap, 0, y)) * np.sqrt(np.mean(~is_gap, axis=1, keepdims=True))
    for _ in range(1 + _FILLING_ROUNDS * is_gap.any()):
        is_wide = len(z) < z.shape[1]
        values, vectors = scipy.linalg.eigh(z @ z.T if is_wide else z.T @ z)
        leading = vectors[:, ::-1][:, :count].T
        factors = unit_rows(leading @ z) if is_wide else leading
        loadings = z @ factors.T
        z[is_gap] = (loadings @ factors)[is_gap]
    signs = np.where(loadings.sum(axis=0) < 0, -1, 1)
    return factors * signs[:, None] * np.sqrt(z.shape[1]), np.maximum(values[::-1], 0)


def standing_out(eigenvalues: np.ndarray, most: int) -> int:
    """How many factors there are, from none to `most`, by Ahn and Horenstein's growth ratio."""
    most = min(most, len(eigenvalues) // 2, len(eigenvalues) - 3)
    if most < 1:
        return 0
    values = np.r_[eigenvalues.sum() / np.log(len(eigenvalues)), eigenvalues]
    rest = np.maximum(values[::-1].cumsum()[::-1], 1e-300)
    growth = np.log(rest[: most + 2] / rest[1 : most + 3])
    return int(np.argmax(growth[:-1] / np.maximum(growth[1:], 1e-300)))


def with_shocks(seasons: Seasons, factors: np.ndarray) -> Seasons:
    """`seasons` with the regressors: the factors, and then those a step before and after."""
    padded = np.pad(factors, [(0, 0), (1, 1)], mode="edge")
    shocks = Series.fit(np.vstack([factors, padded[:, :-2], padded[:, 2:]]), seasons)
    return seasons._replace(shocks=shocks.own(np.arange(3 * len(factors))))


def factors_of(shocks: np.ndarray) -> np.ndarray:
    """The factors themselves, among the regressors of `with_shocks`."""
    return shocks[: len(shocks) // 3]


def loadings_on(regressors: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The least-squares slopes (n, r) of each series on regressors (r, T), at its own times."""
    size, is_seen = len(regressors), ~np.isnan(y)
    products = np.zeros((len(y), size + 1, size + 1))
    products[:, :size, :size] = regressors @ regressors.T
    if (has_gaps := ~is_seen.all(axis=1)).any():
        for k, regressor in enumerate(regressors):
            products[has_gaps, k, :size] = is_seen[has_gaps] @ (regressors * regressor).T
    products[:, size, :size] = products[:, :size, size] = np.where(is_seen, y, 0) @ regressors.T
    return regress(products, 0, size).slopes[:, :size, size]


def less_shocks(series: Series) -> Series:
    """The series without their regression on `seasons.shocks`, if any. Changes their values."""
    if (shocks := series.seasons.shocks) is None:
        return series
    usable = np.flatnonzero(series.status == 0)
    for batch in batches(len(usable), max(shocks.shape[1], 4 * len(shocks) ** 2)):
        rows = usable[batch]
        series.values[rows] -= loadings_on(shocks, series.own(rows)) @ shocks
    return Series.fit(series.values, series.seasons)


def transition_of(factors: np.ndarray) -> np.ndarray:
    """Φ in f_t = Φ f_{t−1} + noise, by Yule–Walker, which makes it stable."""
    return factors[:, 1:] @ factors[:, :-1].T @ np.linalg.pinv(factors @ factors.T)


class SharedShocks(NamedTuple):
    """A fit's factors as its forecasts need them: y_t = L f_t + the model's own part."""

    loadings: np.ndarray  #: L, (p, N), which is zero where a location has no estimate.
    transition: np.ndarray  #: Φ, (N, N)

    def in_maps(self, y: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The factors (N, m) in some maps (p, m), by least squares across the locations seen."""
        found = []
        for one in y.T:
            weighted = self.loadings.T * (precision * ~np.isnan(one))
            found.append(
                np.linalg.pinv(weighted @ self.loadings) @ weighted @ zero_gaps(one.copy())
            )
        return np.transpose(found)
