"""Forecasts in the data's own units, with prediction intervals."""

import itertools
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, SolveError, warn
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine
from sdpd_dask.engine.passes.picking import read_maps
from sdpd_dask.forecasting.covariates import Future, effects_ahead, warn_of_unknown_future
from sdpd_dask.forecasting.training import Trained
from sdpd_dask.forecasting.validation import FEWEST_STEPS
from sdpd_dask.kernels.transforms import differences, from_levels, to_levels
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import season_of
from sdpd_dask.panel.time.future import future_labels, steps_after
from sdpd_dask.results.variables import attributes


def is_long_enough(fit: Model, panel: Panel) -> bool:
    if fit.options["anomalies"]:
        season_of(panel.time.labels, fit.options["anomalies"])  # Refuses times without dates.
    try:
        fit.seasons(panel)
    except InputError:
        return False
    return panel.time.steps >= FEWEST_STEPS


class Forecast:
    def __init__(self, fit: Model, panel: Panel, options: Options) -> None:
        self.fit, self.panel, self.options = fit, panel, options
        require_memory(24 * options.steps * fit.space.size, "this forecast", "use fewer steps")
        self.times, self.future = future_labels(panel.time, options.steps), None
        if options.future is not None:
            self.future = Future(fit, options.future, self.times, panel.time.dim, options)
        if options.guard and not is_long_enough(fit, self.panel):
            raise InputError(
                f"the guard is learnt from the data, which needs {FEWEST_STEPS} steps and two "
                "cycles: give the whole span up to now, or turn the guard off"
            )
        time, then, self.offset = self.panel.time, fit.provenance["input"]["time"], 0
        if fit.options["detrend"] or isinstance(fit.options["anomalies"], int):
            if not time.labelled and time.steps < then["steps"]:
                raise InputError(
                    "the data have no time labels and fewer steps than the fit, so its trend or "
                    "cycle cannot be placed: label the times, or give all from the fit's first"
                )
            self.offset = steps_after(time, then["last"])

    def _anomalies(self, last_two: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the last step, and at the one before it."""
        fit, labels = self.fit, self.panel.time.ordered
        state = last_two[1] - fit.baseline(labels[-1:], self.offset)
        if missing := np.count_nonzero(np.isnan(state) & fit.estimated):
            warn(
                f"{missing:,} location(s) have no value at the last time, so they start from their "
                "neighbours' values: fill_gaps first would do better"
            )
        return state[:, None], (last_two[0] - fit.baseline(labels[-2:-1], self.offset - 1))[:, None]

    def compute(self, engine: Engine) -> tuple[xr.Dataset, dict[str, Any] | None]:
        """The forecasts, and the guard as provenance records it."""
        fit, panel, steps, known = self.fit, self.panel, self.options.steps, self.future is not None
        if not known:
            warn_of_unknown_future(fit, steps, ": give them as future")
        summed, trained = differences(panel.transform), None
        effects = effects_ahead(fit, panel, self.future, self.times, self.offset, engine)
        if is_long_enough(fit, panel):
            trained = Trained.on(
                fit, panel, self.options, engine, summed=summed, future_known=known
            )
            state, previous = self._anomalies(trained.last_values)
            if np.median(np.abs(np.nan_to_num(state[fit.estimated]))) > 6 * trained.spread:
                warn("the last values lie far from the fit's means: are these the same quantity?")
            pushes = fit.dynamics.pushes(state, previous, effects)
            path = trained.forecaster.path(state, trained.components(state), pushes)
            widths = trained.half_widths()
            if known and (reach := trained.forecaster.guard.reach) < steps:
                warn(
                    f"the model did no better than a simple base after step {reach:g}, so from "
                    "there the forecast ignores the covariates: guard=False uses them all the same"
                )
        else:
            warn(f"intervals need {FEWEST_STEPS} steps and two cycles of data, so they are NaN")
            run, last = read_maps(engine, panel, [-2, -1])
            state, previous = self._anomalies(np.array([run.one_map(last, k) for k in (0, 1)]))
            path = fit.dynamics.path(state, fit.dynamics.pushes(state, previous, effects))
            widths = itertools.repeat(np.array(np.nan))

        values, level = (
            np.empty((3, steps, fit.space.size)),
            self._last_level(engine) if summed else 0,
        )
        for k, anomaly, width in zip(range(steps), path, widths, strict=False):
            if not np.isfinite(anomaly).all():
                raise SolveError("the forecast overflows, since the fit is unstable: use the guard")
            centre = (
                level + anomaly[:, 0] + fit.baseline(self.times[k : k + 1], self.offset + k + 1)
            )
            values[:, k] = from_levels(
                np.array([centre, centre - width, centre + width]), panel.transform
            )
            level = centre if summed else 0
        dim = panel.time.dim
        variables = {
            name: fit.space.variable(array, attributes(name, fit.units), dim)
            for name, array in zip(("forecast", "lower", "upper"), values, strict=True)
        }
        variables[dim] = panel.time.coordinate(self.times)
        return fit.labelled(variables), trained.describe() if trained else None

    def _last_level(self, engine: Engine) -> Any:
        """What the forecasts of differences are added to."""
        run, last = read_maps(engine.within("level"), self.panel.as_stored(), [-1])
        level = to_levels(run.one_map(last, 0), self.panel.transform)
        if missing := np.count_nonzero(np.isnan(level) & self.fit.estimated):
            warn(
                f"{missing:,} location(s) have no last value to add differences to, so no forecast"
            )
        return level
