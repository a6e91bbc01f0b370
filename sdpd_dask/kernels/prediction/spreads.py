"""How wide prediction intervals are: by location, horizon and season, and by forward trials."""

import itertools
from collections.abc import Iterator

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.prediction.anomalies import Clock
from sdpd_dask.kernels.prediction.predictors import WINDOW

#: A location's own size in a season counts half once it rests on so many values.
_OWN_VALUES = 10
#: A season's own quantile of the trials' errors counts half once it rests on so many times.
_OWN_TIMES = 4
#: The weights of the last changes, and the power of their mean square that errors go with.
_FADING, _UNREST = 0.88 ** np.arange(WINDOW - 1), 0.3


@compiled
def lag_one(z: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's AR(1) slope, within ±1, and the mean square of what that leaves."""
    slope, variance = np.zeros(len(z)), np.zeros(len(z))
    for i in range(len(z)):
        pairs = xx = xy = yy = 0.0
        for t in range(z.shape[1] - 1):
            both = np.float64(seen[i, t] & seen[i, t + 1])
            x, y = both * z[i, t], both * z[i, t + 1]
            pairs, xx, xy, yy = pairs + both, xx + x * x, xy + x * y, yy + y * y
        if xx > 0:
            slope[i] = min(max(xy / xx, -1.0), 1.0)
            variance[i] = max(yy - slope[i] * (2 * xy - slope[i] * xx), 0.0) / pairs
    return slope, variance


def class_sums(
    z: np.ndarray, seen: np.ndarray, clock: Clock, classes: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each row and class: the sum of its squares over their mean, and how many there are."""
    if not classes:
        return np.zeros((len(z), 0)), np.zeros((len(z), 0))
    member, steps = np.zeros((z.shape[1], classes), np.float32), np.arange(z.shape[1])
    member[steps, clock.classes[:, steps]] = 1
    squares, counts = (z * z * seen) @ member, seen.astype(np.float32) @ member
    mean = squares.sum(axis=1) / np.maximum(counts.sum(axis=1), 1)
    return squares / np.maximum(mean, 1e-30)[:, None], counts


def seasonal_sizes(z: np.ndarray, seen: np.ndarray, clock: Clock, usual: np.ndarray) -> np.ndarray:
    """The anomalies' size in each class over that at all times, drawn towards the `usual`²."""
    sums, counts = class_sums(z, seen, clock, len(usual))
    return np.sqrt((sums + _OWN_VALUES * usual) / (counts + _OWN_VALUES)).astype(np.float32)


def size_at(sizes: np.ndarray, clock: Clock, steps: np.ndarray) -> np.ndarray:
    """The product of the calendars' factors, with the steps along the last axis."""
    return sizes[..., clock.classes[:, steps]].prod(axis=-2)


def unrest(
    z: np.ndarray, seen: np.ndarray, change: np.ndarray, sizes: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """A factor for errors, from how much z has changed just before each origin.

    Its changes usually have the mean square `change`, times the square of each step's `sizes`.
    """
    steps = origins[:, None] - np.arange(WINDOW - 1)
    weights, later = np.where(steps > 0, _FADING, 0), np.maximum(steps, 1) - 1
    both = seen[:, 1:] & seen[:, :-1]

    def recent(values: np.ndarray) -> np.ndarray:
        if len(origins) == 1:
            return (
                values @ np.bincount(later[0], weights[0], both.shape[1]).astype(z.dtype)[:, None]
            )
        return np.vecdot(values[:, later], weights.astype(z.dtype))

    found, expected = recent((z[:, 1:] - z[:, :-1]) ** 2 * both), recent(sizes[:, 1:] ** 2 * both)
    return ((found / change + 0.1) / (expected + 0.1)) ** _UNREST


def error_growth(
    memory: np.ndarray, known: int, detrend: bool, summed: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """An AR(1)'s error variance at each horizon, and the weight in it of an error at the origin.

    The first is in units of its one-step errors', and allows for a mean and a trend that were
    fitted to `known` steps. If `summed`, both are for the sum of the errors so far.
    """
    total, echo = np.zeros_like(memory), np.ones_like(memory)
    for h in itertools.count(1):
        total, echo = total + echo**2, summed + memory * echo
        # In a sum, the error of the mean and the trend comes again at every step.
        leverage = (h if summed else 1) * (1 + detrend * 12 * (0.5 + h / known) ** 2) / known
        yield total * (1 + leverage), (echo - summed) ** 2


def calibration(
    ratios: np.ndarray, classes: np.ndarray, count: int, level: float
) -> tuple[float, np.ndarray]:
    """How many spreads hold a share of the errors, and a factor for each of `count` classes.

    `ratios` are the errors' sizes over their spreads as (locations, times), with NaN for none.
    """

    def quantile(values: np.ndarray) -> float:
        values = values[np.isfinite(values)]
        return float(np.quantile(values, level)) if len(values) else np.nan

    factors = np.ones(count)
    for calendar in classes:
        overall = quantile(ratios)
        for one, times in zip(*np.unique(calendar, return_counts=True), strict=True):
            if overall > 0 and (own := quantile(ratios[:, calendar == one])) >= 0:
                factors[one] = np.clip(own / overall, 0.25, 4) ** (times / (times + _OWN_TIMES))
        ratios = ratios / factors[calendar]
    return quantile(ratios), factors
