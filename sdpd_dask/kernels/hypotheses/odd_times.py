"""Finding the times at which most of a panel's values are far out of line with the rest."""

import numpy as np

#: Such times lie this many typical deviations out, and this many times as far as any other time.
_FAR, _APART = 10, 5


def odd_times(y: np.ndarray) -> np.ndarray:
    """For a sample of anomalies (n, T): those times, the furthest out first.

    A storm or a crisis is the end of a long tail, with lesser ones before it. Values in other units
    stand apart. A season's mean that they have spoilt makes that season's other times look odd
    too, so only the times that lie at least 0.6 as far out as the furthest are named.
    """
    if not len(y) or y.shape[1] < 8:
        return np.empty(0, int)
    deviations = np.abs(y - _quantile(y, 0.5)[:, None])
    typical = _quantile(deviations, 0.66)
    varying = typical > 1e-9 * np.fmax.reduce(deviations, axis=1)
    if not varying.any():
        return np.empty(0, int)
    sizes = _quantile((deviations[varying] / typical[varying, None]).T, 0.5)
    order = np.argsort(-sizes)[: np.count_nonzero(~np.isnan(sizes))]
    falling = sizes[order[: len(order) // 3 + 1]]
    breaks = np.flatnonzero((falling[:-1] > _FAR) & (falling[:-1] > _APART * falling[1:]))
    if not len(breaks):
        return np.empty(0, int)
    return order[: min(breaks[-1] + 1, np.count_nonzero(falling >= 0.6 * falling[0]))]


def _quantile(rows: np.ndarray, share: float) -> np.ndarray:
    """Of each row's values, less its gaps. Several times as fast as NumPy's `nanquantile`."""
    last = np.maximum(np.count_nonzero(~np.isnan(rows), axis=1) - 1, 0)
    return np.sort(rows, axis=1)[np.arange(len(rows)), (share * last).astype(int)]
