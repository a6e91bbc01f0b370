"""How wide prediction intervals are: by location, horizon and season, and by forward trials."""

import itertools
from collections.abc import Iterator

import numpy as np

from sdpd_dask.forecasting.kernels.anomalies import Clock
from sdpd_dask.forecasting.kernels.predictors import WINDOW
from sdpd_dask.kernels.compiled import compiled

#: A location's own size in a season counts half once it rests on so many values.
_OWN_VALUES = 10
#: A mean square under this share of the usual one is as good as none.
_NEGLIGIBLE = 1e-8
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


def _trust(squares: np.ndarray, calendar: np.ndarray, classes: int) -> np.ndarray:
    """The share of each class's departure from the others that is more than chance.

    `squares` are (locations, times), with NaN for none. Locations err together, so it is the times
    that count as draws, in an analysis of variance of the logarithm of their mean square.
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
    """Over their row's mean, and zero where not seen."""
    squares = z * z * seen
    mean = squares.sum(axis=1) / np.maximum(seen.sum(axis=1), 1).astype(z.dtype)
    return squares / np.maximum(mean, 1e-30)[:, None]


def _by_class(values: np.ndarray, clock: Clock, classes: int) -> np.ndarray:
    """Each row's sums over the times of each class."""
    member, steps = np.zeros((values.shape[1], classes), np.float32), np.arange(values.shape[1])
    member[steps, clock.classes[:, steps]] = 1
    return values.astype(np.float32, copy=False) @ member


def usual_squares(z: np.ndarray, seen: np.ndarray, clock: Clock, classes: int) -> np.ndarray:
    """A sample's mean square in each class over that at all times: as found, and as trusted."""
    squares = _relative_squares(z, seen)
    total, number = (_by_class(x, clock, classes).sum(axis=0, dtype=float) for x in (squares, seen))
    found = np.divide(total, number, out=np.ones(classes), where=number > 0) + _NEGLIGIBLE
    squares, calendars = np.where(seen, squares, np.nan), clock.classes[:, : z.shape[1]]
    return np.array([found, found ** sum(_trust(squares, one, classes) for one in calendars)])


def seasonal_sizes(z: np.ndarray, seen: np.ndarray, clock: Clock, usual: np.ndarray) -> np.ndarray:
    """Each row's size in each class over that at all times, drawn towards `usual_squares`."""
    found, trusted = usual
    if not len(found):
        return z[:, :0]
    sums, counts = (_by_class(x, clock, len(found)) for x in (_relative_squares(z, seen), seen))
    own = (sums / found + _OWN_VALUES) / (counts + _OWN_VALUES)
    return np.sqrt(own * trusted).astype(np.float32)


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
        # The cap keeps a few wild errors, and the floor a few exact ones, from deciding the trust.
        overall = quantile(ratios)
        trust = _trust(np.clip(ratios, 0.1 * overall, 2 * overall) ** 2, calendar, count)
        for one in np.flatnonzero(trust):
            if overall > 0 and (own := quantile(ratios[:, calendar == one])) >= 0:
                factors[one] = np.clip(own / overall, 0.25, 4) ** trust[one]
        ratios = ratios / factors[calendar]
    return quantile(ratios), factors
