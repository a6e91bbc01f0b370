"""The benchmark forecasters of a backtest, and confidence intervals for differences in RMSE.

A forecast's error means little alone, so `backtest` also scores climatology, persistence, an AR(1),
a linear inverse model (a VAR(1) of the leading principal components) and an AR(p).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.fft import dct
from scipy.special import stdtrit

from sdpd_dask.forecasting.kernels.anomalies import Clock, Removal, ScaledAnomalies
from sdpd_dask.forecasting.kernels.predictors import MODES, Modes
from sdpd_dask.forecasting.kernels.spreads import lag_one

PEERS = ("climatology", "persistence", "ar1", "lim", "arp")
_ORDERS = (1, 2, 4, 8, 14)


class Peers(NamedTuple):
    """What the benchmarks learn from a sample of locations. They forecast a fit's anomalies."""

    removal: Removal
    known: int  #: The number of training times.
    order: int  #: The p of AR(p).
    components: np.ndarray  #: (modes, T), orthonormal over the known times.
    propagator: np.ndarray  #: (modes, modes): one step of the linear inverse model.

    @classmethod
    def of(cls, sample: np.ndarray, known: int, clock: Clock, removal: Removal) -> "Peers":
        """The order of AR(p) is that which does best on the last quarter of the known times."""
        _, _, scale, z = ScaledAnomalies.of(sample, known, clock, removal)
        modes, early = Modes.of(np.nan_to_num(z[:, :known]), scale, MODES), 3 * known // 4
        y = (z * scale[:, None])[:: max(1, z.size >> 18), :known]

        def error(order: int) -> float:
            ahead = next(_autoregression(y, early, order, np.arange(early - 1, known - 1)))
            return float(np.nansum((ahead - y[:, early:]) ** 2))

        order = min((order for order in _ORDERS if 3 * order <= early), key=error)
        components = modes.projection @ np.nan_to_num(z)
        return cls(removal, known, order, components, modes.propagator(len(components)))

    def forecasts(self, y: np.ndarray, origins: np.ndarray) -> Iterator[list[np.ndarray]]:
        """Each benchmark's forecasts (n, origins) of anomalies y (n, T), horizon by horizon."""
        known, seen, whole = self.known, ~np.isnan(y[:, : self.known], order="C"), np.nan_to_num(y)
        share = np.maximum(seen.mean(axis=1, keepdims=True), 1e-9)
        loadings = whole[:, :known] @ self.components[:, :known].T / share
        slope = lag_one(whole[:, :known].astype(np.float32, order="C"), seen)[0][:, None]
        state = y[:, origins]
        components = self.components[:, origins]
        for h, ahead in enumerate(_autoregression(y, known, self.order, origins), 1):
            components = self.propagator @ components
            yield [np.zeros_like(state), state, slope**h * state, loadings @ components, ahead]


def _autoregression(
    y: np.ndarray, known: int, order: int, origins: np.ndarray
) -> Iterator[np.ndarray]:
    """Each row's least-squares AR(order), stepped forward. A missing lag counts as zero."""
    lags = sliding_window_view(np.pad(np.nan_to_num(y), [(0, 0), (order - 1, 0)]), order, axis=1)
    usable = ~np.isnan(y[:, order:known] + y[:, order - 1 : known - 1])
    x = lags[:, order - 1 : known - 1] * usable[..., None]
    gram = x.mT @ x
    ridge = np.where(usable.sum(axis=1) < 2 * order, 0.1, 1e-10)  # For series that are mostly gaps.
    gram += (ridge * np.trace(gram.T) + 1e-300)[:, None, None] * np.eye(order)
    weights = np.linalg.solve(gram, x.mT @ np.nan_to_num(y[:, order:known, None]))
    state = lags[:, origins]
    for _ in itertools.count():
        ahead = state @ weights
        state = np.concatenate([state[..., 1:], ahead], axis=2)
        yield ahead[..., 0]


def margins(squares: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Half-widths of 95% intervals for each forecaster's RMSE less the first forecaster's.

    `squares` (forecasters, origins) are squared errors summed over locations, and `counts` the
    number in each sum. Summing first allows any correlation between locations. For correlation in
    time, the variance is the equal-weighted cosine estimate, with 0.4 n^(2/3) cosines and Student's
    t (Lazarus, Lewis, Stock and Watson, 2018). With under 8 origins the result is NaN.
    """
    squares, counts = squares[:, counts > 0], counts[counts > 0]
    if len(counts) < 8:
        return np.full(len(squares), np.nan)
    mean = squares.sum(axis=1, keepdims=True) / counts.sum()
    influence = (squares - mean * counts) / (2 * np.sqrt(np.maximum(mean, 1e-300)) * counts.mean())
    freedom = max(2, int(0.4 * len(counts) ** (2 / 3)))
    slow = np.asarray(dct(influence - influence[0], norm="ortho"))[:, 1 : 1 + freedom]
    return stdtrit(freedom, 0.975) * np.sqrt(np.mean(slow**2, axis=1) / len(counts))
