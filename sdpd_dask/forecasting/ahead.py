"""A forecaster at work: one pass reads the recent values, and in the next each tile forecasts."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.base.errors import SolveError, warn
from sdpd_dask.engine import Kept, KeptMaps, Listed, Run, SentFar, Tile
from sdpd_dask.engine.passes.picking import Picked, maps_at, rows_of
from sdpd_dask.forecasting.covariates import Effects
from sdpd_dask.forecasting.forecaster import Forecaster, Tables
from sdpd_dask.forecasting.formula import Formula
from sdpd_dask.forecasting.kernels.anomalies import Baseline, Clock, standardised
from sdpd_dask.forecasting.kernels.forecasting import Learnt, Origins, forecasts, spreads
from sdpd_dask.forecasting.kernels.predictors import WINDOW, Field, count_predictors, held
from sdpd_dask.forecasting.kernels.spreads import size_at
from sdpd_dask.forecasting.kernels.trials import LEASH
from sdpd_dask.kernels.series import batches

#: The driver solves for so many values of the formula at a time.
_AT_ONCE = 1 << 20


class _Recent(NamedTuple):
    z: Kept[np.ndarray]
    sent: SentFar[np.ndarray] | None
    sample: Listed[Picked]
    maps: KeptMaps[np.ndarray]


def _recent(
    tile: Tile,
    tables: Tables,
    start: int,
    clock: Clock,
    seasons: np.ndarray,
    sample: np.ndarray,
    links: int,
    mapped: np.ndarray,
) -> _Recent:
    values, (slope, scale) = tile.read(), tables.read(tile, "numbers", slice(2)).T
    level, steps = tables.read(tile, "level", seasons), tile.steps - start
    z = np.empty((tile.size, steps), np.float32)
    for rows in batches(tile.size, steps):
        baseline = Baseline(level[rows], slope[rows]).at(clock, slice(steps))
        z[rows] = standardised(values[rows, start:] - baseline, scale[rows])
    chosen = rows_of(tile, sample)
    picked = Listed(Picked(tile.locations[chosen], z[chosen]))
    return _Recent(Kept(z), SentFar(z) if links else None, picked, maps_at(values, mapped))


class Ahead(NamedTuple):
    """An input of passes, with which a tile makes its forecasts from some origins."""

    forecaster: Forecaster
    steps: int
    clock: Clock  #: From the first recent time on. Its seasons are places among `seasons`.
    seasons: np.ndarray
    origins: np.ndarray  #: On that clock.
    z: Kept[np.ndarray]
    sent: SentFar[np.ndarray] | None
    components: np.ndarray
    #: For each horizon at which it has weight, the formula's forecasts by groups of origins.
    formula: tuple[tuple[Kept[np.ndarray], ...], ...] = ()

    def in_tile(self, tile: Tile, work: int = 0) -> Iterator[tuple[slice, Iterator[Any]]]:
        """Batches of rows, with each horizon's forecasts and half intervals.

        A batch leaves the caller room for `work` values a row.
        """
        forecaster, z, first = self.forecaster, tile.own(self.z), int(self.origins[0])
        if self.sent and (links := forecaster.links):
            field = Field(
                tile.with_surroundings(self.sent, z), tile.surrounding_weights, links, first
            )
        else:
            field = Field(z, None, 0, first)
        horizons = min(self.steps, len(forecaster.verdict.mix))
        width = count_predictors(forecaster.links) + len(self.components)
        columns: dict[str, Any] = {
            "level": self.seasons,
            "filters": slice(horizons * width),
            "errors": slice(horizons),
        }
        read = partial(forecaster.tables.read, tile)
        learnt = Learnt(*(read(name, columns.get(name, slice(None))) for name in Learnt._fields))
        formula = [np.hstack([tile.own(kept) for kept in groups]) for groups in self.formula]
        for rows in batches(tile.size, max(work // 4, 8 * (z.shape[1] - first), self.steps)):
            x = field.predictors(np.arange(rows.start, rows.stop), self.clock.waves)
            x = x if len(self.origins) == x.shape[2] else x[..., self.origins - first]
            origins = Origins(self.origins, x, self.components, field.z[rows], field.seen[rows])
            found = self._by_horizon(learnt.part(rows), origins, [f[rows] for f in formula])
            yield rows, itertools.islice(found, self.steps)

    def _by_horizon(
        self, learnt: Learnt, origins: Origins, formula: list[np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        purpose, calendar, removal, *_, verdict, _ = self.forecaster
        shares, clock = self.forecaster.formula_weights(self.steps), self.clock
        sizes = spreads(learnt, origins, clock, calendar.steps, removal.detrend, purpose.summed)
        both = zip(forecasts(learnt, origins, clock), sizes, strict=True)
        for h, (centre, spread) in enumerate(both):
            if not purpose.guard:
                centre = formula[h]
            elif h < len(formula):
                limit = np.inf if purpose.future_known else LEASH * spread
                centre += shares[h] * np.nan_to_num(np.clip(formula[h] - centre, -limit, limit))
            tried = min(h, len(verdict.widths) - 1)
            factors = size_at(verdict.factors[tried], clock, origins.steps + h + 1)
            yield centre, verdict.widths[tried] * factors * spread


class Recent:
    """The first of the two passes. `origins` and the clock count from the run's first step."""

    def __init__(
        self, run: Run, forecaster: Forecaster, clock: Clock, origins: np.ndarray, steps: int
    ) -> None:
        self.run, self.origins = run, origins
        start, self._reach = max(0, origins[0] + 1 - WINDOW), len(forecaster.formula_weights(steps))
        clock = clock.since(start)
        seasons, places = np.unique(clock.season, return_inverse=True)
        clock = clock._replace(season=places)
        self._mapped = np.union1d(origins, origins - 1) if self._reach else origins[-1:]
        inputs = (start, clock, seasons, forecaster.sample, forecaster.links, self._mapped)
        found = run.map("recent", _recent, forecaster.tables, *inputs)
        self._maps, sample = found.maps, held(found.sample.value.at(forecaster.sample))
        components = forecaster.projection @ sample[:, origins - start]
        self.ahead = Ahead(
            forecaster, steps, clock, seasons, origins - start, found.z, found.sent, components
        )

    def values_at(self, step: int) -> np.ndarray:
        """At the last origin; and if the formula has weight, at any origin or the step before."""
        return self.run.one_map(self._maps, int(np.searchsorted(self._mapped, step)))

    def with_formula(self, formula: Formula, effects: Effects) -> Ahead:
        if not self._reach:
            return self.ahead
        count, kept = -(-len(self.origins) * self.run.space.size // _AT_ONCE), []
        try:
            for k, some in enumerate(np.array_split(self.origins, min(count, len(self.origins)))):
                path = itertools.islice(formula.path(self.values_at, some, effects), self._reach)
                kept.append([self.run.keep(f"formula-{k}-{h}", f) for h, f in enumerate(path)])
        except SolveError:
            if not self.ahead.forecaster.purpose.guard:
                raise
            warn(
                "the model's own formula did well in the trials but cannot be solved, so it is "
                "left out, with any covariates, and the intervals may be too narrow: see diagnose"
            )
            return self.ahead
        return self.ahead._replace(formula=tuple(zip(*kept, strict=True)))
