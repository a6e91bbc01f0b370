"""The work behind `sdpd.forecast`: forecasts from a panel's last time, with intervals.

`Forecast` learns a forecaster or opens a stored one, applies it, and undoes any transform. The
guard, which is on by default, means that the forecast is the learnt mix of simple forecasters.
Without it, the forecast is the fitted model's own formula, and only the intervals are learnt.
"""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, Kept, KeptMaps, Needs, Summed, Tile
from sdpd_dask.engine.passes.picking import read_maps
from sdpd_dask.forecasting.ahead import Ahead, Recent, count_negatives
from sdpd_dask.forecasting.calendar import Calendar, step_labels
from sdpd_dask.forecasting.covariates import (
    Effects,
    Future,
    known_effects,
    needs_past,
    terms_of,
    warn_of_unknown_future,
)
from sdpd_dask.forecasting.forecaster import Purpose
from sdpd_dask.forecasting.formula import Formula
from sdpd_dask.forecasting.kernels.predictors import WINDOW
from sdpd_dask.forecasting.stored import ForecasterStore
from sdpd_dask.forecasting.training import FEWEST_STEPS, Training, count_links, start_run
from sdpd_dask.kernels.transforms import differences, from_levels, to_levels
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import season_of
from sdpd_dask.panel.time.future import future_labels, steps_after
from sdpd_dask.results.matching_data import open_data
from sdpd_dask.results.publish import refuse_overlap
from sdpd_dask.results.variables import attributes

_NAMES = ("forecast", "lower", "upper")


def is_long_enough(fit: Model, panel: Panel) -> bool:
    """Whether the panel has enough steps and cycles to learn a forecaster from."""
    if fit.options["anomalies"]:
        season_of(panel.time.labels, fit.options["anomalies"])  # Refuses times without dates.
    try:
        fit.seasons(panel)
    except InputError:
        return False
    return panel.time.steps >= FEWEST_STEPS


def _forecast(
    tile: Tile, ahead: Ahead, transform: str | None, start: Kept[np.ndarray] | None
) -> tuple[KeptMaps[np.ndarray], KeptMaps[np.ndarray], KeptMaps[np.ndarray]]:
    """The last pass: forecast, lower and upper. Forecast differences are added to `start`."""
    values, last = np.empty((3, ahead.steps, tile.size)), tile.own(start) if start else None
    for rows, by_horizon in ahead.in_tile(tile):
        centre, half = np.array([*by_horizon])[..., 0].transpose(1, 0, 2)
        centre = centre if last is None else last[rows] + centre.cumsum(axis=0)
        levels = np.maximum([centre, centre - half, centre + half], ahead.floor)
        values[..., rows] = from_levels(levels, transform)
    return KeptMaps(values[0].T), KeptMaps(values[1].T), KeptMaps(values[2].T)


def _negatives(tile: Tile) -> Summed[np.ndarray]:
    return count_negatives(tile.read())


class Forecast:
    """One forecast. Making it opens and checks the inputs, and `compute` runs it.

    With a stored forecaster, only the last few times of the data are opened.
    """

    def __init__(self, fit: Model, data: Any, options: Options) -> None:
        self.fit, self.options, known = fit, options, options.future is not None
        summed = differences(fit.options.get("transform"))
        self.purpose = Purpose(options.guard, options.level, known, summed)
        self.store = self.stored = self.future = None
        if options.forecaster is not None:
            self.store = ForecasterStore(options, fit.identity, self.purpose)
        if self.store and self.store.usable:
            self.stored, lags = self.store.open(), [lag + 2 for *_, lag in terms_of(fit)]
            last = min(options.last or np.inf, max([WINDOW, *lags]) + summed)
            options = options.replace(last=last)
        self.panel = panel = open_data(fit, data, options, covariates=known or needs_past(fit))
        if options.output is None:
            size = 24 * options.steps * fit.space.size
            require_memory(size, "this forecast", "use fewer steps, or give an output")
        self.times = future_labels(panel.time, options.steps)
        if known:
            self.future = Future(fit, options.future, self.times, panel.time.dim, options)
        self.calendar = self.stored.calendar if self.stored else self._calendar()
        offset = self._steps_after_the_fit()
        self._start = self._place_on_stored_clock(self.stored.calendar) if self.stored else 0
        self.labels = step_labels(panel.time, self.times)
        self.formula = Formula(fit, self.labels, offset + 1 - panel.time.steps)
        if self.store:
            places = (p for identity in panel.inputs for p in identity.places)
            refuse_overlap(self.store.place, [*fit.places, *places])

    @property
    def inputs(self) -> list[Identity]:
        """What the forecast depends on besides the fit and the panel, for the up-to-date check."""
        future = [self.future.identity] if self.future else []
        stored = [self.store.identity(self.calendar)] if self.store and self.calendar else []
        return future + stored

    def _calendar(self) -> Calendar | None:
        if is_long_enough(self.fit, self.panel):
            return Calendar.of(self.panel.time, self.fit.options["anomalies"])
        if self.options.guard or self.store:
            raise InputError(
                f"the guard is learnt from the data, which needs {FEWEST_STEPS} steps and two "
                "cycles: give the whole span up to now, or a forecaster that was stored from it"
                + ", or turn the guard off"
                * (not self.store)
            )
        return None

    @property
    def _needs_clock(self) -> bool:
        """Whether the baseline depends on the number of steps since the fit's first."""
        return self.fit.options["detrend"] or isinstance(self.fit.options["anomalies"], int)

    def _steps_after_the_fit(self) -> int:
        time, then = self.panel.time, self.fit.provenance["input"]["time"]
        if not self._needs_clock:
            return 0
        if not time.labelled and time.steps < then["steps"]:
            raise InputError(
                "the data have no time labels and fewer steps than the fit, so its trend or "
                "cycle cannot be placed: label the times, or give all from the fit's first"
            )
        return steps_after(time, then["last"])

    def _place_on_stored_clock(self, learnt: Calendar) -> int:
        """How many steps the data's first lies after the first that was learnt from."""
        time = self.panel.time
        if time.steps < (needed := min(WINDOW, learnt.steps)):
            raise InputError(
                f"a stored forecaster reads the last {needed + self.purpose.summed} steps, and "
                f"there are {time.steps + self.purpose.summed}: give a longer span"
            )
        is_placed = self._needs_clock or (learnt.labelled and time.labels.dtype.kind not in "OU")
        after = steps_after(time, learnt.last) if is_placed or learnt.kinds else 0
        if after < 0:
            raise InputError(
                f"the forecaster has learnt from times up to {learnt.last}, and the data end "
                "before that: give later data, or choose a new path for the forecaster"
            )
        return learnt.steps + after - time.steps

    def compute(self, engine: Engine) -> tuple[xr.Dataset, dict[str, Any] | None]:
        """The forecasts, and the guard as provenance records it."""
        fit, panel, guard = self.fit, self.panel, None
        if self.future is None:
            warn_of_unknown_future(fit, self.options.steps, ": give them as future")
        if self.calendar:
            arrays, guard = self._learnt(self.calendar, engine)
        else:
            arrays = self._formula_alone(engine)
        dims, units = (panel.time.dim, *fit.space.dims), fit.units
        variables = {
            name: fit.space.variable(array, attributes(name, units), dims[0])
            for name, array in zip(_NAMES, arrays, strict=True)
        }
        return fit.labelled(variables | {dims[0]: panel.time.coordinate(self.times)}), guard

    def _learnt(self, calendar: Calendar, engine: Engine) -> tuple[Any, dict[str, Any] | None]:
        fit, panel, steps, stored = self.fit, self.panel, self.options.steps, self.stored
        clock, origin = calendar.clock(self.labels, self._start), panel.time.steps - 1
        links = stored.links if stored else count_links(fit, calendar.steps) * self.purpose.guard
        run = start_run(engine.within("tiles"), fit, panel, links, calendar, steps, 4 * steps)
        if stored and self.store:
            forecaster = stored._replace(tables=self.store.within_reach(engine))
        else:
            training = Training(fit, panel, run, calendar, clock, links)
            forecaster = training.learn(self.purpose, steps, engine)[0]
        recent = Recent(run, forecaster, clock, np.array([origin]), steps)
        state = self._state(recent.values_at(origin))[forecaster.sample]
        if np.median(np.abs(np.nan_to_num(state))) > 6 * forecaster.spread:
            warn("the last values lie far from the fit's means: are these the same quantity?")
        reach = len(forecaster.formula_weights(steps))
        if self.future and reach < steps:
            warn(
                f"the model's formula did not help in the trials after step {reach}, so from "
                "there the forecast ignores the covariates: guard=False uses them all the same"
            )
        ahead = recent.with_formula(self.formula, self._effects(engine)) if reach else recent.ahead
        start = run.keep("start", self._last_level(engine)) if self.purpose.summed else None
        maps = run.map("ahead", _forecast, ahead, panel.transform, start, reads=False)
        if self.store and not stored:
            self.store.write(forecaster._replace(went_negative=recent.went_negative), run)
        return [run.maps_on_grid(one, steps) for one in maps], forecaster.describe(steps)

    def _formula_alone(self, engine: Engine) -> Any:
        """Forecasts without intervals, for data that are too short to learn from."""
        warn(f"intervals need {FEWEST_STEPS} steps and two cycles of data, so they are NaN")
        origin, (run, maps) = self.panel.time.steps - 1, read_maps(engine, self.panel, [-2, -1])
        last_two = {origin - 1: run.one_map(maps, 0), origin: run.one_map(maps, 1)}
        self._state(last_two[origin])
        path = self.formula.path(last_two.__getitem__, np.array([origin]), self._effects(engine))
        centre = np.array([*itertools.islice(path, self.options.steps)])[..., 0]
        if self.purpose.summed:
            centre = self._last_level(engine) + centre.cumsum(axis=0)
        if self.panel.transform == "log1p":
            run = engine.within("signs").run_over(self.panel.alone(), Needs(("signs",), 1 << 27))
            if not run.map("signs", _negatives).value.any():
                centre = np.maximum(centre, 0)
        return from_levels(centre, self.panel.transform), centre * np.nan, centre * np.nan

    def _effects(self, engine: Engine) -> Effects:
        origins, removed = np.array([self.panel.time.steps - 1]), self.formula.removed
        return known_effects(self.fit, self.panel, origins, removed, self.future, engine)

    def _state(self, last: np.ndarray) -> np.ndarray:
        """The last anomalies, with a warning if some are missing."""
        state = last - self.formula.baseline(self.panel.time.steps - 1)
        if missing := np.count_nonzero(np.isnan(state) & self.fit.estimated):
            warn(
                f"{missing:,} location(s) have no value at the last time, so they start from their "
                "neighbours' values: fill_gaps first would do better"
            )
        return state

    def _last_level(self, engine: Engine) -> np.ndarray:
        """The last values before differencing, to which forecast differences are added."""
        run, last = read_maps(engine.within("level"), self.panel.as_stored(), [-1])
        level = to_levels(run.one_map(last, 0), self.panel.transform)
        if missing := np.count_nonzero(np.isnan(level) & self.fit.estimated):
            warn(
                f"{missing:,} location(s) have no last value to add differences to, so no forecast"
            )
        return level
