"""Learning and applying the forecasts: one linear filter for each location and horizon.

    z[i, t + h] ≈ filter[i, h] · (predictors[i, t], principal components[t])

A record is too short to estimate all those coefficients freely at each location. So the filter is a
weighted mean of the filters of a few simple forecasters, the `MEMBERS`, with weights that `trials`
chooses. `Members` learns the filters, `Learnt` holds them, and `forecasts` and `spreads` apply
them. An origin is the time from which a forecast is made.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from sdpd_dask.forecasting.kernels.anomalies import Baseline, Clock, ScaledAnomalies, mean_square
from sdpd_dask.forecasting.kernels.predictors import LAGS, LAST, MODES, RECENT, Field, Modes
from sdpd_dask.forecasting.kernels.spreads import (
    error_growth,
    lag_one,
    recent_volatility,
    seasonal_sizes,
    size_at,
    usual_squares,
)
from sdpd_dask.kernels.compiled import compiled

MEMBERS = (
    "climatology",
    "persistence",
    "recent mean",
    "pooled regression",
    "local regression",
    "AR(1)",
    "own lags",
    "few modes",
    "many modes",
    "dozens of modes",
)
#: The penalties of the two regressions, as shares of each predictor's sum of squares.
_POOLED_RIDGE, _LOCAL_RIDGE = 1e-3, 0.1
#: Where a season's anomalies are under this share of their usual size, forecasts shrink with them.
_QUIET = 0.3


class TrainingRows(NamedTuple):
    """Some locations' baselines, scales and predictors over the training times."""

    level: np.ndarray
    slope: np.ndarray
    scale: np.ndarray
    x: np.ndarray  #: (n, predictors, T)
    seen: np.ndarray  #: (n, T): whether the value was observed.

    @classmethod
    def of(cls, anomalies: ScaledAnomalies, field: Field, rows: np.ndarray, clock: Clock) -> Self:
        level, slope, scale = (part[rows] for part in anomalies[:3])
        return cls(level, slope, scale, field.predictors(rows, clock.waves), field.seen[rows])

    def before(self, stop: int) -> Self:
        return self._replace(x=self.x[..., :stop].copy(), seen=self.seen[:, :stop].copy())

    @property
    def importance(self) -> np.ndarray:
        """Each location's weight in a pooled loss: its scale, capped at the upper quartile.

        Errors then count as in the data's units, but a few large locations cannot decide all.
        """
        scale = np.nan_to_num(self.scale)
        return np.minimum(scale / np.quantile(scale[scale > 0], 0.75), 1) if scale.any() else scale

    def targets(self, horizons: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """By horizon, as (n, origins): the anomaly ahead, and whether the pair is usable."""
        for h in range(1, horizons + 1):
            target, usable = np.zeros(self.seen.shape, np.float32), np.zeros_like(self.seen)
            target[:, :-h] = self.x[:, LAST, h:]
            usable[:, 2:-h] = self.seen[:, 2:-h] & self.seen[:, 2 + h :]
            yield target, usable


class PooledFit(NamedTuple):
    """What is learnt once, from a sample of locations, and used by every location's filters."""

    pooled: np.ndarray  #: (horizons, predictors): the pooled regression's coefficients.
    typical: np.ndarray  #: Each predictor's mean square.
    components: np.ndarray  #: (k, T): the principal components, `Modes.series`.
    #: (3, horizons, k, k): the matrices that step the principal components h steps ahead, for a
    #: VAR(1) of the leading 5, 15 and 40 of them, or of fewer if the record is short.
    propagators: np.ndarray
    seasonal: np.ndarray  #: (2, classes): relative variance by month or hour, from `usual_squares`.

    @classmethod
    def of(
        cls, rows: TrainingRows, modes: Modes, horizons: int, clock: Clock, classes: int
    ) -> Self:
        """The pooled regression is one ridge regression for each horizon, over all the rows."""
        x, weight = rows.x, rows.importance
        pooled = np.empty((horizons, x.shape[1]), np.float32)
        for h, (target, usable) in enumerate(rows.targets(horizons)):
            weighted = x * (usable * weight[:, None] ** 2).astype(np.float32)[:, None]
            gram = (weighted @ x.mT).sum(axis=0, dtype=float)
            ridge = np.diag(_POOLED_RIDGE * gram.diagonal() + 1e-6 * gram[0, 0] + 1e-30)
            cross = (weighted @ target[..., None]).sum(axis=0, dtype=float)[:, 0]
            pooled[h] = np.linalg.solve(gram + ridge, cross)
        count = len(modes.series)
        propagators = np.zeros((3, horizons, count, count), np.float32)
        for powers, rank in zip(propagators, _ranks(count), strict=True):
            step = modes.propagator(rank)
            for h in range(horizons):
                powers[h, :rank, :rank] = np.linalg.matrix_power(step, h + 1)
        seasonal = usual_squares(x[:, LAST], rows.seen, clock, classes)
        typical = np.mean(x**2, axis=(0, 2))
        return cls(pooled, typical, modes.series.astype(np.float32), propagators, seasonal)

    def for_mix(self, mix: np.ndarray) -> Self:
        """Without the components that only a member of no weight uses, to keep filters short."""
        count = len(self.components) if mix[:, -1].any() else MODES
        propagators = self.propagators[..., :count, :count]
        return self._replace(components=self.components[:count], propagators=propagators)


def _ranks(count: int) -> tuple[int, int, int]:
    """How many of `count` principal components each of the last three `MEMBERS` uses."""
    many = min(count, MODES)
    return -(-many // 3), many, count


class Learnt(NamedTuple):
    """Everything that n locations' forecasts need, as tables with a row for each location."""

    level: np.ndarray  #: (n, seasons)
    #: (n, 4): the trend's slope, the scale, and the slope and error variance of an AR(1).
    numbers: np.ndarray
    sizes: np.ndarray  #: (n, classes): see `seasonal_sizes`.
    filters: np.ndarray  #: (n, horizons × (predictors + modes))
    #: (n, horizons): the filters' RMSE on the training times, in units of the scale.
    errors: np.ndarray

    @property
    def baseline(self) -> Baseline:
        return Baseline(self.level, self.numbers[:, 0])

    @property
    def scale(self) -> np.ndarray:
        return self.numbers[:, 1]

    def part(self, rows: slice) -> "Learnt":
        return Learnt(*(field[rows] for field in self))


class Members:
    """The simple forecasters of `MEMBERS`, learnt at some locations and mixed into one filter.

    With `summed`, errors are those of the forecasts' running sum, as differenced data need.
    """

    def __init__(self, rows: TrainingRows, shared: PooledFit, clock: Clock, summed: bool) -> None:
        self.clock, self.summed = clock, summed
        self.rows, self.shared, self.z = rows, shared, np.ascontiguousarray(rows.x[:, LAST])
        self.memory, self.variance = lag_one(self.z, rows.seen)
        self.sizes = seasonal_sizes(self.z, rows.seen, clock, shared.seasonal)

    def mixed(self, mix: np.ndarray) -> tuple[Learnt, np.ndarray]:
        """The filters for weights (horizons, members), and in-sample errors (n, horizons, T)."""
        learnt, x = self.without_errors(mix), self.rows.x
        errors, steps = _filtered(learnt, x, self.shared.components), np.arange(x.shape[2])
        for h, (target, usable) in enumerate(self.rows.targets(len(mix))):
            ahead = errors[:, h] * _damping(self.sizes, self.clock, steps + h + 1)
            errors[:, h] = np.where(usable, ahead - target, np.nan)
        errors = errors.cumsum(axis=1) if self.summed else errors
        squares = [mean_square(errors[:, h, 2 : -h - 1]) for h in range(len(mix))]
        return learnt._replace(errors=np.sqrt(np.column_stack(squares))), errors

    def without_errors(self, mix: np.ndarray) -> Learnt:
        """The mixed filters, with `Learnt.errors` left empty. Members of no weight are skipped."""
        (size, count, _), shared = self.rows.x.shape, self.shared
        _, last, recent, pooled, local, alone, lags, *with_modes = mix.T.astype(np.float32)
        filters = np.zeros((size, len(mix), count + len(shared.components)), np.float32)
        powers = np.arange(1, len(mix) + 1)
        filters[..., :count] = (pooled + local)[:, None] * shared.pooled
        if local.any():
            filters[..., :count] += local[:, None] * self._departures(shared.pooled, count)
        if lags.any():
            persisting = np.eye(LAGS)[[LAST] * len(mix)]
            filters[..., :LAGS] += lags[:, None] * self._departures(persisting, LAGS)
        filters[..., LAST] += last + recent + lags + alone * self.memory[:, None] ** powers
        filters[..., RECENT] += recent
        ranks = _ranks(len(shared.components))
        for weight, rank, steps in zip(with_modes, ranks, shared.propagators, strict=True):
            if weight.any():  # The modes step forward together, and the rest is an AR(1).
                loadings = self.z @ shared.components[:rank].T
                rest = loadings @ -shared.components[:rank]
                rest += self.z
                fading = lag_one(rest, self.rows.seen)[0][:, None] ** powers
                ahead = (loadings @ steps[:, :rank, :rank]).transpose(1, 0, 2)
                ahead -= fading[..., None] * loadings[:, None]
                filters[..., LAST] += weight * fading
                filters[..., count : count + rank] += weight[:, None] * ahead
        numbers = np.column_stack([self.rows.slope, self.rows.scale, self.memory, self.variance])
        no_errors = self.z[:, :0]
        return Learnt(self.rows.level, numbers, self.sizes, filters.reshape(size, -1), no_errors)

    def _departures(self, centre: np.ndarray, count: int) -> np.ndarray:
        """Each location's ridge correction (n, horizons, count) to the common filters `centre`.

        Their errors are regressed on the first `count` predictors.
        """
        x, seen = np.ascontiguousarray(self.rows.x[:, :count]), self.rows.seen
        left = centre[:, :count].astype(np.float32) @ x
        for h, (target, usable) in enumerate(self.rows.targets(len(centre))):
            left[:, h] = (target - left[:, h]) * usable
        floor = _LOCAL_RIDGE * x.shape[2] * (0.1 * self.shared.typical[:count].astype(float) + 1e-6)
        return _ridge(x if seen.all() else x * seen[:, None], left, floor)


@compiled
def _ridge(x: np.ndarray, y: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Ridge regressions of y (n, targets, T) on x (n, predictors, T), by Cholesky's method.

        (x x' + diag(_LOCAL_RIDGE · diag(x x') + floor)) b = x y'

    Returns b as (n, targets, predictors). At these sizes numpy.linalg takes about twice as long.
    """
    size, count, steps = x.shape
    found, root = np.empty((size, y.shape[1], count)), np.empty((count + y.shape[1], count))
    for i in range(size):
        for j in range(len(root)):  # In the targets' rows, this is forward substitution.
            row = x[i, j] if j < count else y[i, j - count]
            for k in range(min(j + 1, count)):
                product, other = np.float32(0), x[i, k]
                for t in range(steps):
                    product += row[t] * other[t]
                rest = np.float64(product) + (_LOCAL_RIDGE * product + floor[k] if j == k else 0)
                for m in range(k):
                    rest -= root[j, m] * root[k, m]
                root[j, k] = 1 / np.sqrt(rest) if j == k else rest * root[k, k]
        for h in range(y.shape[1]):
            for k in range(count - 1, -1, -1):
                rest = root[count + h, k]
                for m in range(k + 1, count):
                    rest -= root[m, k] * found[i, h, m]
                found[i, h, k] = rest * root[k, k]
    return found


class Origins(NamedTuple):
    """The times from which n locations are forecast, and what is known at those times."""

    steps: np.ndarray  #: Their indices on the clock.
    x: np.ndarray  #: (n, predictors, origins)
    components: np.ndarray  #: (modes, origins)
    #: (n, times): the anomalies, and which were observed, up to the last origin.
    z: np.ndarray
    seen: np.ndarray


def _filtered(learnt: Learnt, x: np.ndarray, components: np.ndarray) -> np.ndarray:
    """The anomalies ahead, as (n, horizons, origins)."""
    size, count, origins = x.shape
    filters = learnt.filters.reshape(size, -1, count + len(components))
    large = filters.reshape(-1, filters.shape[2])[:, count:] @ components.astype(np.float32)
    if origins == 1:  # A product of matrices for each location would be slow.
        local = np.einsum("ihk,ik->ih", filters[..., :count], x[..., 0])
        return local[..., None] + large.reshape(size, -1, 1)
    return filters[..., :count] @ x + large.reshape(size, -1, origins)


def _damping(sizes: np.ndarray, clock: Clock, targets: np.ndarray) -> np.ndarray | float:
    """A factor that shrinks the forecast anomaly in seasons with almost no variance."""
    return np.minimum(size_at(sizes, clock, targets) / _QUIET, 1) if sizes.shape[1] else 1.0


def forecasts(learnt: Learnt, origins: Origins, clock: Clock) -> Iterator[np.ndarray]:
    """Forecast values (n, origins) one step ahead, two steps ahead, and so on without end.

    Past the last horizon that has a filter, the anomaly decays as an AR(1).
    """
    filtered = _filtered(learnt, origins.x, origins.components)
    scale, memory, z = np.nan_to_num(learnt.scale)[:, None], learnt.numbers[:, 2:3], filtered[:, 0]
    for h in itertools.count():
        z = filtered[:, h] if h < filtered.shape[1] else memory * z
        targets = origins.steps + h + 1
        damping = _damping(learnt.sizes, clock, targets)
        yield learnt.baseline.at(clock, targets) + scale * damping * z


def spreads(
    learnt: Learnt, origins: Origins, clock: Clock, known: int, detrend: bool, summed: bool
) -> Iterator[np.ndarray]:
    """The scale of the errors of `forecasts`, or of their running sum, horizon by horizon.

    It is the filter's in-sample RMSE, times factors for the target's season and for the recent
    volatility. Past the last filter, and where the origin was not observed, it grows as an AR(1)'s
    would. The trials find how many of these spreads make an interval.
    """
    _, scale, memory, variance = learnt.numbers.T[..., None]
    change = np.maximum(2 * variance / np.maximum(1 + memory, 0.01), 1e-30)
    past = size_at(learnt.sizes, clock, np.arange(origins.z.shape[1]))
    scale = scale * recent_volatility(origins.z, origins.seen, change, past, origins.steps)
    unseen, squares, unit = ~origins.seen[:, origins.steps], np.zeros(1), np.zeros(1)
    for h, (growth, from_origin) in enumerate(error_growth(memory, known, detrend, summed)):
        if h < learnt.errors.shape[1]:
            unit = learnt.errors[:, h, None] ** 2 / growth
        size = size_at(learnt.sizes, clock, origins.steps + h + 1)
        if summed:
            size = np.sqrt((squares := squares + size**2) / (h + 1))
        yield scale * size * np.sqrt(unit * growth + unseen * from_origin)
