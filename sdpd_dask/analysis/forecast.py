"""Forecasts in the data's own units, with prediction intervals."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.analysis import passes
from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.analysis.guard import FEWEST_STEPS, Trial, choose_patch
from sdpd_dask.analysis.reading import open_data
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError, SolveError, warn
from sdpd_dask.kernels.forecasting import Bases, Forecaster, Guard, Modes
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.machine import require_memory
from sdpd_dask.models.base import joined
from sdpd_dask.models.job import Job
from sdpd_dask.models.survey import read_series, sample_of, tile_needs
from sdpd_dask.options import ForecastOptions, HorizonOptions
from sdpd_dask.panel import Panel
from sdpd_dask.panel.future import future_labels, steps_after
from sdpd_dask.panel.time import season_of
from sdpd_dask.results.variables import attributes
from sdpd_dask.storage import Place


def forecast(
    result: Any,
    data: Any,
    steps: int = 1,
    *,
    level: float = 0.9,
    guard: bool = True,
    output: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Forecast from the last time of the data, with any model.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    data
        The panel up to now, on the fit's locations. It may run past the fit's span.
    steps, level
        How far ahead, and the share of outcomes that the intervals should hold.
    guard
        Hold the model near a simple base, as firmly as the last fifth of the data advises. On
        smooth fields the plain formula, ``guard=False``, is far worse than an AR(1).
    output, overwrite
        A Zarr store to write, as for `fit`.
    **options
        The options of ``sdpd forecast --help``. The data are read as the fit read its own.

    Returns
    -------
    xarray.Dataset
        ``forecast``, ``lower`` and ``upper`` over the future times and the grid, with the mean,
        cycle and trend put back. The provenance records the guard.
    """
    named = {k: value for k, value in locals().items() if k in ForecastOptions.model_fields}
    return Forecast(result, data, ForecastOptions.parse(named | options)).run().dataset


def _pick(tile: Tile, series: Series) -> Record:
    rows = passes.marked(tile)
    passes.spill_maps([-1], tile, series.values)
    y = series.own(rows)
    y[series.status[rows] != 0] = np.nan
    return {"picked": tile.locations[rows], "y": y}


def _learn(tile: Tile) -> Record:
    series, modes, rows = read_series(tile), tile.shared("modes"), np.arange(tile.size)
    found = joined(
        Bases.of(series.own(rows[batch]), **modes)._asdict()
        for batch in batches(tile.size, tile.steps)
    )
    found["variance"][series.status == Status.CONSTANT] = 0
    return found


@dataclass(frozen=True)
class Trained:
    """All that is learnt from the past."""

    forecaster: Forecaster
    sample: np.ndarray  #: The locations from which the modes come.
    widths: np.ndarray
    spread: float  #: The size of a typical anomaly.

    @classmethod
    def on(
        cls, fitted: Fitted, job: Job, panel: Panel, options: HorizonOptions, scratch: Place
    ) -> tuple["Trained", Workspace]:
        steps, seasons = panel.time.steps, passes.seasons_of(fitted, panel)
        patch, whole = choose_patch(fitted, steps)
        sample = sample_of(fitted.estimated, min(2000, max(100, (1 << 22) // steps)))
        work = (1 << 26) + 64 * max(BATCH_VALUES, 32 * steps)
        needs = tile_needs(("survey", "bases"), seasons, work)
        space = passes.workspace(job, panel, None, needs, scratch)
        passes.mark(space, np.r_[patch, sample])
        passes.resurvey(fitted, space, _pick)
        series = passes.picked(space, "survey", "y")
        modes = Modes.of(sampled := series(sample))
        space.share("modes", {"series": modes.series, "propagator": modes.propagator})
        space.map("bases", _learn)

        trial = Trial(fitted, patch, whole, series(patch), sampled)
        guard = trial.choose(options.steps) if options.guard else Guard(0)
        forecaster = Forecaster(fitted.dynamics, Bases(**space.gather("bases")), modes, guard)
        widths = trial.widths(guard, options.steps, options.level)
        if np.isnan(widths).any():
            warn("the model could not be tried on the last fifth of the data: intervals are NaN")
        widths *= _baseline_allowance(panel, seasons, fitted.options["detrend"], options.steps)
        spread = float(np.sqrt(np.mean(np.nan_to_num(trial.sample) ** 2)))
        return cls(forecaster, sample, widths, spread), space

    def components(self, state: np.ndarray) -> np.ndarray:
        return self.forecaster.modes.projection @ np.nan_to_num(state[self.sample])

    def half_widths(self) -> Iterator[np.ndarray]:
        spreads = self.forecaster.bases.spreads()
        return (width * spread for width, spread in zip(self.widths, spreads, strict=False))

    def describe(self) -> dict[str, Any] | None:
        alpha, base, reach = self.forecaster.guard
        return {"base": base, "alpha": alpha if reach else None, "reach": reach} if alpha else None


def _baseline_allowance(panel: Panel, seasons: int, detrend: bool, steps: int) -> np.ndarray:
    """The trial's errors are about a baseline that was fitted to them too, and so are too small."""
    known, ahead = len(panel.time.slots), panel.time.steps / 2 + np.arange(1, steps + 1)
    leverage = (seasons + detrend * 12 * (ahead / panel.time.steps) ** 2) / known
    return np.sqrt((1 + leverage) / (1 - (seasons + detrend) / known))


def is_long_enough(fitted: Fitted, panel: Panel) -> bool:
    if fitted.options["anomalies"]:
        season_of(panel.time.labels, fitted.options["anomalies"])  # Refuses times without dates.
    try:
        passes.seasons_of(fitted, panel)
    except InputError:
        return False
    return panel.time.steps >= FEWEST_STEPS


def warn_of_covariates(fitted: Fitted) -> None:
    if fitted.options.get("exog"):
        warn("the covariates' future values are unknown, so the forecast holds them at their means")


class Forecast(passes.Analysis):
    panel: Panel
    options: ForecastOptions

    def __init__(self, result: Any, data: Any, options: ForecastOptions) -> None:
        fitted = Fitted(result, options.storage_options)
        super().__init__("forecast", fitted, open_data(fitted, data, options), options)
        require_memory(24 * options.steps * fitted.space.size, "this forecast", "use fewer steps")
        if options.guard and not is_long_enough(fitted, self.panel):
            raise InputError(
                f"the guard is learnt from the data, which needs {FEWEST_STEPS} steps and two "
                "cycles: give the whole span up to now, or turn the guard off"
            )
        time, then, self.offset = self.panel.time, fitted.provenance["input"]["time"], 0
        if fitted.options["detrend"]:
            if not time.labelled and time.steps < then["steps"]:
                raise InputError(
                    "the data have no time labels and fewer steps than the fit, so its trend "
                    "cannot be placed: label the times, or give all from the fit's first"
                )
            self.offset = steps_after(time, then["last"])

    def _state(self, space: Workspace) -> np.ndarray:
        """The last anomalies."""
        fitted = self.fitted
        state = space.gather_row("maps", 0) - fitted.baseline(
            self.panel.time.ordered[-1:], self.offset
        )
        if missing := np.count_nonzero(np.isnan(state) & fitted.estimated):
            warn(
                f"{missing:,} location(s) have no value at the last time, so they start from their "
                "neighbours' values: fill_gaps first would do better"
            )
        return state[:, None]

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        fitted, panel, steps = self.fitted, self.panel, self.options.steps
        warn_of_covariates(fitted)
        if is_long_enough(fitted, panel):
            trained, space = Trained.on(fitted, self.job, panel, self.options, scratch)
            state, guard = self._state(space), trained.describe()
            if np.median(np.abs(np.nan_to_num(state[fitted.estimated]))) > 6 * trained.spread:
                warn("the last values lie far from the fit's means: are these the same quantity?")
            path = trained.forecaster.path(state, trained.components(state))
            widths = trained.half_widths()
        else:
            warn(f"intervals need {FEWEST_STEPS} steps and two cycles of data, so they are NaN")
            state = self._state(passes.read_maps(self.job, panel, [-1], scratch))
            path, widths, guard = _plain(fitted, state), itertools.repeat(np.array(np.nan)), None

        labels, values = future_labels(panel.time, steps), np.empty((3, steps, fitted.space.size))
        for k, anomaly, width in zip(range(steps), path, widths, strict=False):
            if not np.isfinite(anomaly).all():
                raise SolveError("the forecast overflows, since the fit is unstable: use the guard")
            centre = anomaly[:, 0] + fitted.baseline(labels[k : k + 1], self.offset + k + 1)
            values[:, k] = centre, centre - width, centre + width
        dim = panel.time.dim
        variables = {
            name: fitted.space.variable(array, attributes(name, fitted.units), dim)
            for name, array in zip(("forecast", "lower", "upper"), values, strict=True)
        }
        variables[dim] = panel.time.coordinate(labels)
        return passes.labelled(fitted, variables, self.attrs(guard=guard))


def _plain(fitted: Fitted, state: np.ndarray) -> Iterator[np.ndarray]:
    state = fitted.dynamics.completed(state)
    while True:
        yield (state := fitted.dynamics.step(state))
