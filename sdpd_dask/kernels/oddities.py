"""Faults in the data that a fit warns of: times far out of line, and a cycle that was left in.

Both are looked for in a small sample of anomalies.
"""

import numpy as np

from sdpd_dask.kernels.series import unit_rows

#: Odd times lie this many typical deviations out, and this many times as far as any other time.
_FAR, _APART = 10, 5
#: A series needs this many values to show a cycle.
_FEWEST_VALUES = 20


def odd_times(y: np.ndarray) -> np.ndarray:
    """The times at which most of the anomalies (n, T) are far out of line, the furthest first.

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


def shared_period(y: np.ndarray) -> float | None:
    """The length in steps of a cycle that stands out in a third of the series (n, T), if any.

    It must hold a tenth of their variance, and more than each one's AR(1) would give it by chance.
    """
    counts = np.sum(~np.isnan(y), axis=1)
    is_long = counts >= _FEWEST_VALUES
    y, counts = unit_rows(np.nan_to_num(y[is_long])), counts[is_long]
    if not len(y):
        return None
    length = 4 * y.shape[1]  # Padding keeps a cycle from falling between two frequencies.
    angles = 2 * np.pi * np.fft.rfftfreq(length)[10:]
    shares = 2 * np.abs(np.fft.rfft(y, length)[:, 10:]) ** 2 / counts[:, None]
    slope = np.vecdot(y[:, 1:], y[:, :-1])[:, None]
    red_noise = 2 / counts[:, None] * (1 - slope**2) / (1 - 2 * slope * np.cos(angles) + slope**2)
    stands_out = (shares > 0.1) & (shares > (np.log(y.shape[1]) + 7) * red_noise)
    scores = np.where(stands_out.mean(axis=0) >= 1 / 3, shares.mean(axis=0), 0)
    return float(2 * np.pi / angles[scores.argmax()]) if scores.any() else None
