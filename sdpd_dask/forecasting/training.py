"""What forecasts learn from the past: two simple bases, the guard, and the intervals' widths."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdpd_dask.base.errors import warn
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, Kept, KeptMaps, Listed, Needs, Tile, joined
from sdpd_dask.engine.passes.baselines import find_baselines
from sdpd_dask.engine.passes.picking import Picked, maps_at, rows_of
from sdpd_dask.forecasting.covariates import past_effects
from sdpd_dask.forecasting.validation import Validation, choose_patch
from sdpd_dask.kernels.prediction.forecasting import Bases, Forecaster, Guard, Modes
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches, sample_of
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel


def _pick(
    tile: Tile, series: Series, locations: np.ndarray
) -> tuple[Listed[Picked], KeptMaps[np.ndarray]]:
    rows = rows_of(tile, locations)
    picked = Picked(tile.locations[rows], series.usable_anomalies(rows))
    return Listed(picked), maps_at(series.values, np.array([-2, -1]))


def _learn_bases(tile: Tile, components: np.ndarray, propagator: np.ndarray) -> Kept[Bases]:
    series, rows = tile.series(), np.arange(tile.size)
    bases = joined(
        Bases.of(series.own(rows[batch]), components, propagator)
        for batch in batches(tile.size, tile.steps)
    )
    bases.variance[series.status == Status.CONSTANT] = 0
    return Kept(bases)


@dataclass(frozen=True)
class Trained:
    forecaster: Forecaster
    sample: np.ndarray  #: The locations from which the modes come.
    widths: np.ndarray
    spread: float  #: The size of a typical anomaly.
    last_values: np.ndarray  #: The panel's last two maps.
    #: Whether the intervals are for the sum of the forecasts so far.
    summed: bool

    @classmethod
    def on(
        cls,
        fit: Model,
        panel: Panel,
        options: Options,
        engine: Engine,
        *,
        summed: bool = False,
        future_known: bool = False,
    ) -> "Trained":
        steps, seasons = panel.time.steps, fit.seasons(panel)
        patch, whole = choose_patch(fit, steps)
        sample = sample_of(fit.estimated, min(2000, max(100, (1 << 22) // steps)))
        work = (1 << 26) + 64 * max(BATCH_VALUES, 32 * steps)
        run = engine.run_over(
            panel.alone(), Needs.usual("bases", seasons=seasons.number, work=work), seasons
        )
        picked, last = find_baselines(run, _pick, np.r_[patch, sample])[1]
        modes = Modes.of(sampled := picked.value.at(sample))
        bases = run.collect(run.map("bases", _learn_bases, modes.series, modes.propagator))

        validation = Validation(
            fit,
            patch,
            whole,
            picked.value.at(patch),
            sampled,
            engine.within("refit"),
            past_effects(fit, panel, patch, engine),
            future_known,
        )
        guard = validation.choose_guard(options.steps) if options.guard else Guard(0)
        widths = validation.widths(guard, options.steps, options.level, summed)
        if np.isnan(widths).any():
            warn("the model could not be tried on the last fifth of the data: intervals are NaN")
        widths *= _baseline_allowance(panel, seasons.number, seasons.detrend, options.steps, summed)
        spread = float(np.sqrt(np.mean(np.nan_to_num(sampled) ** 2)))
        forecaster = Forecaster(fit.dynamics, bases, modes, guard)
        return cls(
            forecaster,
            sample,
            widths,
            spread,
            np.array([run.one_map(last, k) for k in (0, 1)]),
            summed,
        )

    def components(self, state: np.ndarray) -> np.ndarray:
        return self.forecaster.modes.projection @ np.nan_to_num(state[self.sample])

    def half_widths(self) -> Iterator[np.ndarray]:
        spreads = self.forecaster.bases.spreads(self.summed)
        return (width * spread for width, spread in zip(self.widths, spreads, strict=False))

    def describe(self) -> dict[str, Any] | None:
        alpha, base, reach = self.forecaster.guard
        return {"base": base, "alpha": alpha if reach else None, "reach": reach} if alpha else None


def _baseline_allowance(
    panel: Panel, seasons: int, detrend: bool, steps: int, summed: bool
) -> np.ndarray:
    """The validation's errors are too small, being about a baseline that was fitted to them."""
    known, ahead = len(panel.time.slots), panel.time.steps / 2 + np.arange(1, steps + 1)
    leverage = (seasons + detrend * 12 * (ahead / panel.time.steps) ** 2) / known
    if summed:  # The error of the mean and the trend comes again at every step.
        leverage += np.arange(steps) * (leverage - (seasons - 1) / known)
    return np.sqrt((1 + leverage) / (1 - (seasons + detrend) / known))
