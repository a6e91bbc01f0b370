"""The factors that set the width of a prediction interval.

Errors are larger in some months or hours (`seasonal_sizes`), after a volatile spell
(`recent_volatility`) and further ahead (`error_growth`). `filters.spreads` multiplies these, and
`trials` turns the product into an interval with `calibration`. A class is one value of a calendar,
such as March or 14:00, as numbered in `Clock.classes`.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from sdpd_dask.forecasting.kernels.anomalies import Clock
from sdpd_dask.forecasting.kernels.predictors import WINDOW
from sdpd_dask.kernels.compiled import compiled

#: With this many values in a class, a location's own variance weighs as much as the pooled one.
_OWN_VALUES = 10
#: A mean square under this share of the usual one is as good as none.
_NEGLIGIBLE = 1e-8
#: The weights of recent changes, by lag, and the power of their mean square that scales errors.
_FADING, _VOLATILITY_POWER = 0.88 ** np.arange(WINDOW - 1), 0.3


@compiled
def lag_one(z: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's AR(1) slope, clipped to ±1, and residual variance, from observed pairs."""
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


def _reliability(squares: np.ndarray, calendar: np.ndarray, classes: int) -> np.ndarray:
    """For each class, the share of its departure from the overall variance that is not chance.

    `squares` are (locations, times), with NaN where missing. Locations err together, so the times
    are the replicates, in a one-way analysis of variance of the log mean square. For a class with n
    times the result is n · between / (n · between + within).
    """
    counts = np.isfinite(squares).sum(axis=0)
    means = np.sum(squares, axis=0, where=np.isfinite(squares))[counts > 0] / counts[counts > 0]
    calendar = calendar[counts > 0]
    times = np.bincount(calendar, minlength=classes)
    if not means.any() or not 1 < (seen := np.count_nonzero(times)) < len(means):
        return np.zeros(classes)
    logs = np.log(means / means.mean() + _NEGLIGIBLE)
    fitted = (np.bincount(calendar, logs) / np.maximum(np.bincount(calendar), 1))[calendar]
    within = np.sum((logs - fitted) ** 2) / (len(logs) - seen)
    between = max(0, np.var(fitted) - within * (seen - 1) / len(logs))
    return times * between / (times * between + within + _NEGLIGIBLE)


def _relative_squares(z: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """z² over its row's mean, and zero where not observed."""
    squares = z * z * seen
    mean = squares.sum(axis=1) / np.maximum(seen.sum(axis=1), 1).astype(z.dtype)
    return squares / np.maximum(mean, 1e-30)[:, None]


def _by_class(values: np.ndarray, clock: Clock, classes: int) -> np.ndarray:
    """Each row's sums over the times of each class."""
    member, steps = np.zeros((values.shape[1], classes), np.float32), np.arange(values.shape[1])
    member[steps, clock.classes[:, steps]] = 1
    return values.astype(np.float32, copy=False) @ member


def usual_squares(z: np.ndarray, seen: np.ndarray, clock: Clock, classes: int) -> np.ndarray:
    """(2, classes): a sample's mean square by class over the overall one, raw and shrunk to 1."""
    squares = _relative_squares(z, seen)
    total, number = (_by_class(x, clock, classes).sum(axis=0, dtype=float) for x in (squares, seen))
    found = np.divide(total, number, out=np.ones(classes), where=number > 0) + _NEGLIGIBLE
    squares, calendars = np.where(seen, squares, np.nan), clock.classes[:, : z.shape[1]]
    return np.array([found, found ** sum(_reliability(squares, one, classes) for one in calendars)])


def seasonal_sizes(z: np.ndarray, seen: np.ndarray, clock: Clock, usual: np.ndarray) -> np.ndarray:
    """(n, classes): each row's relative standard deviation, shrunk towards `usual_squares`."""
    found, shrunk = usual
    if not len(found):
        return z[:, :0]
    sums, counts = (_by_class(x, clock, len(found)) for x in (_relative_squares(z, seen), seen))
    own = (sums / found + _OWN_VALUES) / (counts + _OWN_VALUES)
    return np.sqrt(own * shrunk).astype(np.float32)


def size_at(sizes: np.ndarray, clock: Clock, steps: np.ndarray) -> np.ndarray:
    """The relative size at some steps: the product of `sizes` for their month, hour and so on."""
    return sizes[..., clock.classes[:, steps]].prod(axis=-2)


def recent_volatility(
    z: np.ndarray, seen: np.ndarray, change: np.ndarray, sizes: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    """(n, origins): a factor for errors, from how much z changed just before each origin.

    It is a power of the recent squared changes over their expected value, which is `change` times
    the square of each step's `sizes`.
    """
    steps = origins[:, None] - np.arange(WINDOW - 1)
    weights, later = np.where(steps > 0, _FADING, 0), np.maximum(steps, 1) - 1
    both = seen[:, 1:] & seen[:, :-1]

    def recent(values: np.ndarray) -> np.ndarray:
        if len(origins) == 1:
            by_step = np.bincount(later[0], weights[0], both.shape[1]).astype(z.dtype)
            return values @ by_step[:, None]
        return np.vecdot(values[:, later], weights.astype(z.dtype))

    found, expected = recent((z[:, 1:] - z[:, :-1]) ** 2 * both), recent(sizes[:, 1:] ** 2 * both)
    return ((found / change + 0.1) / (expected + 0.1)) ** _VOLATILITY_POWER


def error_growth(
    memory: np.ndarray, known: int, detrend: bool, summed: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """How an AR(1)'s forecast error grows, horizon by horizon, given its slope `memory`.

    Yields the error variance in units of the one-step variance, and the squared response to an
    error in the value at the origin. The variance allows for a mean and a trend that were estimated
    from `known` steps. If `summed`, both are for the running sum of the forecasts.
    """
    total, response = np.zeros_like(memory), np.ones_like(memory)
    for h in itertools.count(1):
        total, response = total + response**2, summed + memory * response
        # In a sum, the error of the mean and the trend comes again at every step.
        leverage = (h if summed else 1) * (1 + detrend * 12 * (0.5 + h / known) ** 2) / known
        yield total * (1 + leverage), (response - summed) ** 2


def calibration(
    ratios: np.ndarray, classes: np.ndarray, count: int, level: float
) -> tuple[float, np.ndarray]:
    """The multiple of the spread that covers `level` of the errors, and a factor for each class.

    `ratios` (locations, times) are absolute errors over their spreads, with NaN where missing. A
    class's factor is its own quantile over the overall one, shrunk to 1 by `_reliability`.
    """

    def quantile(values: np.ndarray) -> float:
        values = values[np.isfinite(values)]
        return float(np.quantile(values, level)) if len(values) else np.nan

    factors = np.ones(count)
    for calendar in classes:
        # Clipping keeps a few huge or zero errors from deciding the reliability.
        overall = quantile(ratios)
        clipped = np.clip(ratios, 0.1 * overall, 2 * overall)
        reliability = _reliability(clipped**2, calendar, count)
        for one in np.flatnonzero(reliability):
            if overall > 0 and (own := quantile(ratios[:, calendar == one])) >= 0:
                factors[one] = np.clip(own / overall, 0.25, 4) ** reliability[one]
        ratios = ratios / factors[calendar]
    return quantile(ratios), factors
