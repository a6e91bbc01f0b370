"""Applying a learnt forecaster to a panel, for `forecast` and `backtest`.

It takes two passes, because every forecast uses the principal components of the whole field. The
first (`Recent`) standardises the recent values and computes those components. In the second, which
the caller runs, each tile gets its forecasts and intervals from `Ahead.in_tile`.
"""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.base.errors import SolveError, warn
from sdpd_dask.engine import Kept, KeptMaps, Listed, Run, SentFar, Summed, Tile
from sdpd_dask.engine.passes.picking import Picked, maps_at, rows_of
from sdpd_dask.forecasting.covariates import Effects
from sdpd_dask.forecasting.forecaster import Forecaster, Tables
from sdpd_dask.forecasting.formula import Formula
from sdpd_dask.forecasting.kernels.anomalies import Baseline, Clock, standardised
from sdpd_dask.forecasting.kernels.filters import Learnt, Origins, forecasts, spreads
from sdpd_dask.forecasting.kernels.predictors import WINDOW, Field, carry_forward, count_predictors
from sdpd_dask.forecasting.kernels.spreads import size_at
from sdpd_dask.forecasting.kernels.trials import FORMULA_LIMIT
from sdpd_dask.kernels.series import batches

#: The driver solves the model's formula for at most this many locations × origins at once.
_AT_ONCE = 1 << 20


class _RecentValues(NamedTuple):
    z: Kept[np.ndarray]
    sent: SentFar[np.ndarray] | None
    sample: Listed[Picked]
    maps: KeptMaps[np.ndarray]
    negatives: Summed[np.ndarray] | None  #: Counted only under log1p.


def count_negatives(values: np.ndarray) -> Summed[np.ndarray]:
    """How many of some series (n, T) are below zero at each time."""
    return Summed(np.count_nonzero(values < 0, axis=0))


def _recent(
    tile: Tile,
    tables: Tables,
    start: int,
    clock: Clock,
    seasons: np.ndarray,
    sample: np.ndarray,
    links: int,
    mapped: np.ndarray,
    is_log1p: bool,
) -> _RecentValues:
    """The first pass: a tile's standardised anomalies from `start` on, and its `mapped` values."""
    values, (slope, scale) = tile.read(), tables.read(tile, "numbers", slice(2)).T
    level, steps = tables.read(tile, "level", seasons), tile.steps - start
    z = np.empty((tile.size, steps), np.float32)
    for rows in batches(tile.size, steps):
        baseline = Baseline(level[rows], slope[rows]).at(clock, slice(steps))
        z[rows] = standardised(values[rows, start:] - baseline, scale[rows])
    chosen = rows_of(tile, sample)
    picked = Listed(Picked(tile.locations[chosen], z[chosen]))
    sent, maps = SentFar(z) if links else None, maps_at(values, mapped)
    return _RecentValues(Kept(z), sent, picked, maps, count_negatives(values) if is_log1p else None)


class Ahead(NamedTuple):
    """All that a tile needs in order to forecast `steps` steps ahead from some origins."""

    forecaster: Forecaster
    steps: int
    clock: Clock  #: Starts at the first recent time. Its seasons are indices into `seasons`.
    seasons: np.ndarray  #: The columns of `Learnt.level` that are needed.
    origins: np.ndarray  #: Indices on `clock`.
    z: Kept[np.ndarray]
    sent: SentFar[np.ndarray] | None
    components: np.ndarray
    #: For each origin, the least that a forecast or a bound may be. It is zero under log1p until
    #: the data first go negative, and otherwise −inf. `in_tile` leaves it to the caller to apply.
    floor: np.ndarray
    #: For each horizon at which it was solved, the formula's forecasts by groups of origins.
    formula: tuple[tuple[Kept[np.ndarray], ...], ...] = ()

    def formula_in_tile(self, tile: Tile, steps: int) -> list[np.ndarray]:
        """The formula's forecasts (locations, origins), for up to `steps` horizons."""
        return [np.hstack([tile.own(kept) for kept in groups]) for groups in self.formula[:steps]]

    def in_tile(self, tile: Tile, work: int = 0) -> Iterator[tuple[slice, Iterator[Any]]]:
        """Yield each batch of rows, with an iterator over horizons of (forecast, half-width).

        Both are (rows, origins). Batches are small enough for the caller to hold `work` values for
        each row.
        """
        forecaster, z, first = self.forecaster, tile.own(self.z), int(self.origins[0])
        if self.sent and (links := forecaster.links):
            around = tile.with_surroundings(self.sent, z)
            field = Field(around, tile.surrounding_weights, links, first)
        else:
            field = Field(z, None, 0, first)
        horizons = min(self.steps, len(forecaster.verdict.mix))
        width = count_predictors(forecaster.links) + len(self.components)
        read = partial(forecaster.tables.read, tile)
        learnt = Learnt(
            level=read("level", self.seasons),
            numbers=read("numbers", slice(None)),
            sizes=read("sizes", slice(None)),
            filters=read("filters", slice(horizons * width)),
            errors=read("errors", slice(horizons)),
        )
        formula = self.formula_in_tile(tile, len(forecaster.formula_weights(self.steps)))
        for rows in batches(tile.size, max(work // 4, 8 * (z.shape[1] - first), self.steps)):
            x = field.predictors(np.arange(rows.start, rows.stop), self.clock.waves)
            x = x if len(self.origins) == x.shape[2] else x[..., self.origins - first]
            origins = Origins(self.origins, x, self.components, field.z[rows], field.seen[rows])
            found = self._by_horizon(learnt.part(rows), origins, [f[rows] for f in formula])
            yield rows, itertools.islice(found, self.steps)

    def _by_horizon(
        self, learnt: Learnt, origins: Origins, formula: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Blend the learnt forecasts with the formula's, and calibrate their intervals."""
        (purpose, calendar, removal, *_), verdict = self.forecaster, self.forecaster.verdict
        shares, clock = self.forecaster.formula_weights(self.steps), self.clock
        sizes = spreads(learnt, origins, clock, calendar.steps, removal.detrend, purpose.summed)
        both = zip(forecasts(learnt, origins, clock), sizes, strict=True)
        for h, (centre, spread) in enumerate(both):
            if not purpose.guard:
                centre = formula[h]
            elif h < len(formula):
                limit = np.inf if purpose.future_known else FORMULA_LIMIT * spread
                centre += shares[h] * np.nan_to_num(np.clip(formula[h] - centre, -limit, limit))
            tried = min(h, len(verdict.widths) - 1)
            factors = size_at(verdict.factors[tried], clock, origins.steps + h + 1)
            yield centre, verdict.widths[tried] * factors * spread


class Recent:
    """Runs the first pass and holds the `Ahead`. Steps count from the panel's first.

    The formula is solved at the horizons where it has weight, or with `whole_formula` at all.
    """

    def __init__(
        self,
        run: Run,
        forecaster: Forecaster,
        clock: Clock,
        origins: np.ndarray,
        steps: int,
        whole_formula: bool = False,
    ) -> None:
        self.run, self.origins = run, origins
        self._weighted = len(forecaster.formula_weights(steps))
        self._reach = steps if whole_formula else self._weighted
        start, is_log1p = max(0, origins[0] + 1 - WINDOW), run.panel.transform == "log1p"
        clock = clock.since(start)
        seasons, places = np.unique(clock.season, return_inverse=True)
        clock = clock._replace(season=places)
        self._mapped = np.union1d(origins, origins - 1) if self._reach else origins[-1:]
        inputs = (start, clock, seasons, forecaster.sample, forecaster.links, self._mapped)
        found = run.map("recent", _recent, forecaster.tables, *inputs, is_log1p)
        self._maps, sample = found.maps, carry_forward(found.sample.value.at(forecaster.sample))
        components = forecaster.projection @ sample[:, origins - start]
        floor, self.went_negative = np.full(len(origins), -np.inf), forecaster.went_negative
        if found.negatives and not self.went_negative:
            so_far = found.negatives.value.cumsum()[origins]
            floor[so_far == 0], self.went_negative = 0, bool(so_far[-1])
        recent = (origins - start, found.z, found.sent, components)
        self.ahead = Ahead(forecaster, steps, clock, seasons, *recent, floor)

    def values_at(self, step: int) -> np.ndarray:
        """The map at the last origin or, if the formula is used, at or just before any origin."""
        return self.run.one_map(self._maps, int(np.searchsorted(self._mapped, step)))

    def with_formula(self, formula: Formula, effects: Effects) -> Ahead:
        """The `Ahead`, with the model's formula solved up to the first horizon where that fails."""
        if not (reach := self._reach):
            return self.ahead
        count, kept = -(-len(self.origins) * self.run.space.size // _AT_ONCE), []
        for k, some in enumerate(np.array_split(self.origins, min(count, len(self.origins)))):
            path, solved = formula.path(self.values_at, some, effects), []
            try:
                for h, ahead in enumerate(itertools.islice(path, reach)):
                    solved.append(self.run.keep(f"formula-{k}-{h}", ahead))
            except SolveError:
                if not self.ahead.forecaster.purpose.guard:
                    raise
                reach = len(solved)
            kept.append(solved)
        if reach < self._weighted:
            warn(
                "the model's own formula did well in the trials but cannot be solved, so from "
                f"step {reach + 1} it is left out, with any covariates, and the intervals may be "
                "too narrow: see diagnose"
            )
        return self.ahead._replace(formula=tuple(zip(*kept, strict=False)))
