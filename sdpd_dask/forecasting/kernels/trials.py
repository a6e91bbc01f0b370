"""Forward trials: tuning the forecaster by out-of-sample validation on a patch of locations.

Each trial learns from the early times and forecasts the block of times that follows. The errors
decide the weights of the simple forecasters (the members of `filters`), the weight of the fitted
model's own formula, and the widths of the intervals. `training` runs the trials once, and every
location then uses their `Verdict`.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array

from sdpd_dask.forecasting.kernels.anomalies import Clock, Removal, ScaledAnomalies
from sdpd_dask.forecasting.kernels.filters import (
    MEMBERS,
    Learnt,
    Members,
    Origins,
    PooledFit,
    TrainingRows,
    forecasts,
    spreads,
)
from sdpd_dask.forecasting.kernels.predictors import LAST, MODES, Field, Modes, carry_forward
from sdpd_dask.forecasting.kernels.spreads import calibration, size_at
from sdpd_dask.kernels.series import sample_of

#: Where each trial's held-out block starts, as a share of the record. It ends at the next.
STARTS = (0.55, 0.7, 0.85)
#: Draws the members' weights towards each other, as a share of the best one's squared error.
_RIDGE = 0.02
#: The formula needs a solve, and dozens of modes need longer filters. So each must cut the squared
#: error by this share to be used at all.
_WORTHWHILE = 0.01
#: Nor is the formula used if its own squared error is this many times the mixed members'.
_WORST_RATIO = 1.5
#: The formula's forecast is clipped to this many spreads about the members', unless it draws on
#: known future covariates.
FORMULA_LIMIT = 4.0

#: Given the number of training times and the origins, yields the formula's forecasts by horizon.
TrialFormula = Callable[[int, np.ndarray], Iterator[np.ndarray]]


def most_horizons(steps: int) -> int:
    """How many horizons get a filter of their own, given the number of training times."""
    return min(24, max(1, steps // 10))


class Verdict(NamedTuple):
    """What the trials decided, with a row for each horizon."""

    mix: np.ndarray  #: (horizons, members): the members' weights.
    formula: np.ndarray  #: The formula's weight, beside that of the mixed members.
    widths: np.ndarray  #: Half of the interval, in spreads.
    factors: np.ndarray  #: (horizons, classes): multipliers of the width, by month or hour.


class _ForwardTrial(NamedTuple):
    members: Members
    origins: Origins
    #: (horizons, locations, origins), with NaN where a forecast cannot be scored.
    outcomes: np.ndarray


@dataclass(frozen=True)
class Trials:
    """The data and settings of the trials. `verdict` runs them."""

    values: np.ndarray  #: (n, T): the patch.
    weights: csr_array | None
    links: int
    rows: np.ndarray  #: The patch's locations that are learnt from and scored.
    sample: np.ndarray  #: Series from all over the panel, for the principal components.
    clock: Clock
    classes: int
    removal: Removal
    horizons: int
    level: float
    summed: bool

    def learnt_from(
        self, known: int, stop: int
    ) -> tuple[TrainingRows, PooledFit, Modes, np.ndarray]:
        """Learn from the first `known` times.

        Returns the rows, the pooled fit, the modes and their components. The rows and the
        components extend to `stop`, so that forecasts can start from the held-out times.
        """
        anomalies = ScaledAnomalies.of(self.values[:, :stop], known, self.clock, self.removal)
        field = Field(anomalies.z, self.weights, self.links, 0)
        rows = TrainingRows.of(anomalies, field, self.rows, self.clock)
        sample = ScaledAnomalies.of(self.sample[:, :stop], known, self.clock, self.removal)
        modes = Modes.of(carry_forward(sample.z)[:, :known], sample.scale)
        shared = PooledFit.of(rows.before(known), modes, self.horizons, self.clock, self.classes)
        return rows, shared, modes, modes.projection @ sample.z

    def _trial(self, known: int, stop: int) -> _ForwardTrial:
        steps = self.values.shape[1]
        at = known - 1 + sample_of(stop - known, max(48, min(300, 300_000 // len(self.values))))
        rows, shared, _, components = self.learnt_from(known, stop)
        origins = Origins(at, rows.x[..., at], components[:, at], rows.x[:, LAST], rows.seen)
        targets = at + np.arange(1, self.horizons + 1)[:, None]
        outcomes = self.values[self.rows][:, np.minimum(targets, steps - 1)].transpose(1, 0, 2)
        scored = (targets < steps)[:, None] & rows.seen[:, at] & np.isfinite(outcomes)
        members = Members(rows.before(known), shared, self.clock, self.summed)
        return _ForwardTrial(members, origins, np.where(scored, outcomes, np.nan))

    def _errors(self, trial: _ForwardTrial, mix: np.ndarray) -> np.ndarray:
        learnt = trial.members.without_errors(np.broadcast_to(mix, (self.horizons, len(MEMBERS))))
        return self._first(forecasts(learnt, trial.origins, self.clock)) - trial.outcomes

    def _spreads(self, trial: _ForwardTrial, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A trial's spreads, and their in-sample factors for the month or hour of each target."""
        learnt, factors = self._in_sample(trial.members, mix)
        known, at, detrend = trial.members.z.shape[1], trial.origins.steps, self.removal.detrend
        found = self._first(spreads(learnt, trial.origins, self.clock, known, detrend, self.summed))
        by_season = [size_at(row, self.clock, at + h + 1) for h, row in enumerate(factors)]
        return found, np.array(by_season)[:, None]

    def _in_sample(self, members: Members, mix: np.ndarray) -> tuple[Learnt, np.ndarray]:
        """The filters, and factors (horizons, classes) for seasons that are harder to forecast."""
        (learnt, errors), factors = members.mixed(mix), np.ones((self.horizons, self.classes))
        for h in range(self.horizons if self.classes else 0):
            targets = np.arange(errors.shape[2]) + h + 1
            usual = learnt.errors[:, h, None] * size_at(learnt.sizes, self.clock, targets)
            factors[h] = self._calibration(errors[:, h], usual, targets)[1]
        return learnt, factors

    def _calibration(
        self, errors: np.ndarray, spread: np.ndarray, targets: np.ndarray
    ) -> tuple[float, np.ndarray]:
        with np.errstate(invalid="ignore", divide="ignore"):
            ratios = np.abs(errors) / spread
        return calibration(ratios, self.clock.classes[:, targets], self.classes, self.level)

    def _first(self, by_horizon: Iterator[np.ndarray]) -> np.ndarray:
        return np.array(list(itertools.islice(by_horizon, self.horizons)))

    def verdict(self, final: Members, formula: TrialFormula, guard: bool, driven: bool) -> Verdict:
        """Run the trials. `final` has the members as learnt from all the times.

        Without `guard`, the formula gets all the weight. `driven` says that future covariates are
        known, and then the formula's forecasts are not clipped.
        """
        steps = self.values.shape[1]
        cuts = [*(int(share * steps) for share in STARTS), steps]
        trials = [self._trial(known, stop) for known, stop in itertools.pairwise(cuts)]
        alone, rows = np.eye(len(MEMBERS)), final.rows
        weight = (rows.importance / np.where(rows.scale > 0, rows.scale, 1))[:, None]
        products = [_products([weight * self._errors(t, one) for one in alone]) for t in trials]
        has_dozens = len(trials[0].origins.components) > MODES
        mix = np.array([_mix(one, has_dozens) for one in np.stack(products, axis=1)])
        origins = np.concatenate([trial.origins.steps for trial in trials])
        errors = np.concatenate([self._errors(trial, mix) for trial in trials], axis=2)
        both = zip(*(self._spreads(trial, mix) for trial in trials), strict=True)
        sizes, by_season = (np.concatenate(parts, axis=2) for parts in both)

        # The formula is tried in the last trial alone, since each takes a fit.
        (_, (at, *_), outcomes), share = trials[-1], np.zeros(self.horizons)
        last = slice(-len(at), None)
        for h, ahead in zip(range(self.horizons), formula(cuts[-2], at), strict=False):
            apart = ahead[self.rows] - outcomes[h] - errors[h, :, last]
            share[h] = _formula_weight(weight * errors[h, :, last], weight * apart) if guard else 1
            if not share[h]:
                break
            if guard and not driven:
                limit = FORMULA_LIMIT * sizes[h, :, last]
                apart = np.clip(apart, -limit, limit)
            errors[h, :, last] += share[h] * apart
        if not guard:
            errors[share == 0], share[:] = np.nan, 1
        errors[share > 0, :, : last.start] = np.nan

        errors = errors.cumsum(axis=0) if self.summed else errors
        targets = origins + np.arange(1, self.horizons + 1)[:, None]
        found = zip(*map(self._calibration, errors, sizes * by_season, targets), strict=True)
        widths, factors = map(np.array, found)
        return Verdict(mix, share, widths, factors * self._in_sample(final, mix)[1])


def _products(errors: list[np.ndarray]) -> np.ndarray:
    """(horizons, members, members) of one trial's errors, scaled so that trials count alike."""
    flat = np.nan_to_num(np.stack(errors, axis=1)).reshape(len(errors[0]), len(errors), -1)
    products = flat @ flat.mT
    # The last member may be left out of the mix, so it has no say in the scale.
    sizes = np.median(products.diagonal(axis1=1, axis2=2)[:, :-1], axis=1)
    return products / np.where(sizes > 0, sizes, 1)[:, None, None]


def _mix(products: np.ndarray, has_dozens: bool) -> np.ndarray:
    """The members' weights at one horizon, from `products` (trials, members, members).

    The last member, dozens of modes, has so many coefficients that it can win one trial by luck.
    So it is used only if it helps in every trial.
    """
    total = products.sum(axis=0)
    usual, full = np.append(_simplex(total[:-1, :-1]), 0), _simplex(total)
    helps = products @ full @ full < (1 - _WORTHWHILE) * (products @ usual @ usual)
    return full if has_dozens and helps.all() else usual


def _simplex(products: np.ndarray) -> np.ndarray:
    """The weights that add up to one, with none negative, and give the least error."""
    count = len(products)
    least = max(products.diagonal().min(), 1e-9)
    root = np.linalg.cholesky(products / least + _RIDGE * np.eye(count)).T
    # Over w ≥ 0, |root w|² + (Σw − 1)² is least at a multiple of the best weights on the simplex.
    weights = nnls(np.vstack([root, np.ones(count)]), np.eye(count + 1)[-1])[0]
    return weights / weights.sum()


def _formula_weight(errors: np.ndarray, apart: np.ndarray) -> float:
    """The w in [0, 1] that minimises |errors + w · apart|², or zero if the gain is too small.

    `errors` are the mixed members', and `apart` is the formula's forecast less theirs.
    """
    known = ~np.isnan(errors)
    errors, apart = errors[known], apart[known]
    with np.errstate(all="ignore"):
        share = np.clip(-(errors @ apart) / (apart @ apart), 0, 1)
        before, after, alone = (np.sum((errors + w * apart) ** 2) for w in (0, share, 1))
    helps = after < (1 - _WORTHWHILE) * before and alone < _WORST_RATIO * before
    return float(share) if helps else 0.0
