"""Forecasts in the data's own units, with prediction intervals."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, SolveError, warn
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine
from sdpd_dask.engine.passes.picking import read_maps
from sdpd_dask.forecasting.training import Trained
from sdpd_dask.forecasting.validation import FEWEST_STEPS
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


def warn_of_covariates(fit: Model) -> None:
    if fit.options.get("exog"):
        warn("the covariates' future values are unknown, so the forecast holds them at their means")


class Forecast:
    def __init__(self, fit: Model, panel: Panel, options: Options) -> None:
        self.fit, self.panel, self.options = fit, panel, options
        require_memory(24 * options.steps * fit.space.size, "this forecast", "use fewer steps")
        if options.guard and not is_long_enough(fit, self.panel):
            raise InputError(
                f"the guard is learnt from the data, which needs {FEWEST_STEPS} steps and two "
                "cycles: give the whole span up to now, or turn the guard off"
            )
        time, then, self.offset = self.panel.time, fit.provenance["input"]["time"], 0
        if fit.options["detrend"]:
            if not time.labelled and time.steps < then["steps"]:
                raise InputError(
                    "the data have no time labels and fewer steps than the fit, so its trend "
                    "cannot be placed: label the times, or give all from the fit's first"
                )
            self.offset = steps_after(time, then["last"])

    def _state(self, last_values: np.ndarray) -> np.ndarray:
        """The last anomalies."""
        fit = self.fit
        state = last_values - fit.baseline(self.panel.time.ordered[-1:], self.offset)
        if missing := np.count_nonzero(np.isnan(state) & fit.estimated):
            warn(
                f"{missing:,} location(s) have no value at the last time, so they start from their "
                "neighbours' values: fill_gaps first would do better"
            )
        return state[:, None]

    def compute(self, engine: Engine) -> tuple[xr.Dataset, dict[str, Any] | None]:
        """The forecasts, and the guard as provenance records it."""
        fit, panel, steps = self.fit, self.panel, self.options.steps
        warn_of_covariates(fit)
        if is_long_enough(fit, panel):
            trained = Trained.on(fit, panel, self.options, engine)
            state, guard = self._state(trained.last_values), trained.describe()
            if np.median(np.abs(np.nan_to_num(state[fit.estimated]))) > 6 * trained.spread:
                warn("the last values lie far from the fit's means: are these the same quantity?")
            path = trained.forecaster.path(state, trained.components(state))
            widths = trained.half_widths()
        else:
            warn(f"intervals need {FEWEST_STEPS} steps and two cycles of data, so they are NaN")
            run, last = read_maps(engine, panel, [-1])
            state = self._state(run.one_map(last, 0))
            path, widths, guard = _plain(fit, state), itertools.repeat(np.array(np.nan)), None

        labels, values = future_labels(panel.time, steps), np.empty((3, steps, fit.space.size))
        for k, anomaly, width in zip(range(steps), path, widths, strict=False):
            if not np.isfinite(anomaly).all():
                raise SolveError("the forecast overflows, since the fit is unstable: use the guard")
            centre = anomaly[:, 0] + fit.baseline(labels[k : k + 1], self.offset + k + 1)
            values[:, k] = centre, centre - width, centre + width
        dim = panel.time.dim
        variables = {
            name: fit.space.variable(array, attributes(name, fit.units), dim)
            for name, array in zip(("forecast", "lower", "upper"), values, strict=True)
        }
        variables[dim] = panel.time.coordinate(labels)
        return fit.labelled(variables), guard


def _plain(fit: Model, state: np.ndarray) -> Iterator[np.ndarray]:
    state = fit.dynamics.completed(state)
    while True:
        yield (state := fit.dynamics.step(state))
