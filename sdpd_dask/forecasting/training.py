"""Learning a `Forecaster` from a panel's past, for `forecast` and `backtest`.

The first pass gathers the series of a patch of neighbouring locations and of a scattered sample. On
those, the driver runs the forward trials and fits what all locations have in common. In the second
pass, each tile learns its own locations' filters.
"""

import logging
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import warn
from sdpd_dask.engine import Engine, Kept, Listed, Needs, Run, SentFar, Tile
from sdpd_dask.engine.passes.picking import Picked, rows_of
from sdpd_dask.forecasting.calendar import Calendar
from sdpd_dask.forecasting.covariates import past_effects
from sdpd_dask.forecasting.forecaster import Forecaster, KeptTables, Purpose
from sdpd_dask.forecasting.formula import FormulaOnPatch, choose_patch, varying
from sdpd_dask.forecasting.kernels.anomalies import Clock, Removal, ScaledAnomalies
from sdpd_dask.forecasting.kernels.filters import Members, PooledFit, TrainingRows
from sdpd_dask.forecasting.kernels.predictors import (
    MODES,
    MOST_LINKS,
    REACH,
    Field,
    count_modes,
    count_predictors,
)
from sdpd_dask.forecasting.kernels.trials import Trials, most_horizons
from sdpd_dask.kernels.series import BATCH_VALUES, batches, sample_of
from sdpd_dask.models.protocol.designs import collected
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel

log = logging.getLogger(__name__)

FEWEST_STEPS = 20
#: On a panel of up to this many values, a task can afford to hold all of them.
_SMALL = 1 << 22


def count_links(fit: Model, steps: int) -> int:
    """How many single neighbours to use as predictors.

    It is zero without a sparse W, and on a large panel where a few links lead almost anywhere,
    since each task would then have to hold the whole panel.
    """
    if (links := fit.links) is None:
        return 0
    seeds = sample_of(varying(fit), 33)
    if fit.space.size * steps > _SMALL:
        near, far = np.median([_ball_sizes(links, seed) for seed in seeds[::4]], axis=0)
        if far > 40 * near or far * steps > _SMALL:
            log.info("W's neighbourhoods grow too fast to be predictors, so the modes stand in")
            return 0
    return min(MOST_LINKS, int(np.quantile(np.diff(links.indptr)[seeds], 0.75, method="higher")))


def _ball_sizes(links: csr_array, seed: int) -> tuple[int, int]:
    """How many locations lie within one link of `seed`, and within `REACH` (or 40 times more)."""
    balls = [np.array([seed])]
    while len(balls) <= REACH and (len(balls) < 2 or len(balls[-1]) <= 40 * len(balls[1])):
        balls.append(np.union1d(balls[-1], links[balls[-1]].indices))
    return len(balls[1]), len(balls[-1])


def start_run(
    engine: Engine, fit: Model, panel: Panel, links: int, calendar: Calendar, ahead: int, kept: int
) -> Run:
    """Plan and start the passes for `ahead` horizons, keeping `kept` numbers a location."""
    steps, width = panel.time.steps, count_predictors(links) + MODES
    learnt = 8 * (len(calendar.seasons) + calendar.class_count + 4)
    longest = count_predictors(links) + count_modes(calendar.steps)
    learnt += 4 * (longest + 1) * min(ahead, most_horizons(calendar.steps))
    series = steps * (panel.source.dtype.itemsize + (28 if links else 8))
    needs = Needs(
        ("gather", "learn", "recent", "ahead"),
        fixed_bytes=(1 << 25) + 16 * width * max(BATCH_VALUES // 4, 32 * steps),
        bytes_per_location=2 * learnt + 16 * kept + (0 if links else series),
        scratch_per_location=learnt + 8 * kept + 4 * steps,
        reach=REACH if links else 0,
        far_bytes=series + 8 * len(calendar.seasons) if links else 0,
    )
    return engine.run_over(panel.alone(), needs, weights=fit.links if links else None)


def _gather(
    tile: Tile, locations: np.ndarray, links: int
) -> tuple[Listed[Picked], SentFar[np.ndarray] | None]:
    """The first pass: the series of the chosen locations, and the values that other tiles need."""
    values, rows = tile.read(), rows_of(tile, locations)
    return Listed(Picked(tile.locations[rows], values[rows])), SentFar(values) if links else None


def _learn(
    tile: Tile,
    sent: SentFar[np.ndarray] | None,
    links: int,
    clock: Clock,
    removal: Removal,
    shared: PooledFit,
    mix: np.ndarray,
    summed: bool,
) -> KeptTables:
    """The second pass: the filters of a tile's locations, with the members weighted by `mix`."""
    known, values = shared.components.shape[1], tile.read()
    if sent and links:
        values = tile.with_surroundings(sent, values)
    anomalies = ScaledAnomalies.of(values[:, :known], known, clock, removal)
    del values
    field = Field(anomalies.z, tile.surrounding_weights if links else None, links, 0)
    learnt = []
    for batch in batches(tile.size, 4 * known):
        rows = TrainingRows.of(anomalies, field, np.arange(batch.start, batch.stop), clock)
        learnt.append((batch, Members(rows, shared, clock, summed).mixed(mix)[0]))
    return KeptTables(*map(Kept, collected(tile.size, learnt)))


@dataclass(frozen=True)
class Training:
    """The inputs from which a forecaster is learnt.

    `panel` holds the training times. In a backtest, `run` also covers the held-out times after
    them. `clock` extends to the last time that is forecast.
    """

    fit: Model
    panel: Panel
    run: Run
    calendar: Calendar
    clock: Clock
    links: int

    def learn(self, purpose: Purpose, steps: int, engine: Engine) -> tuple[Forecaster, np.ndarray]:
        """The forecaster, and the series of its sample of locations at all the run's times."""
        fit, clock, known = self.fit, self.clock, self.calendar.steps
        patch, whole = choose_patch(fit, known)
        sample = sample_of(varying(fit), min(2000, max(100, (1 << 21) // known)))
        picked, sent = self.run.map("gather", _gather, np.r_[patch, sample], self.links)
        on_patch, sampled = picked.value.at(patch)[:, :known], picked.value.at(sample)

        seasons, detrend = len(self.calendar.seasons), bool(fit.options["detrend"])
        removal = Removal.chosen(sampled[:, :known], clock, seasons, detrend)
        trials = Trials(
            on_patch,
            fit.links[patch][:, patch] if self.links and fit.links is not None else None,
            self.links,
            sample_of(whole, min(600, max(100, (1 << 18) // known))),
            sampled[:, :known],
            clock,
            self.calendar.class_count,
            removal,
            min(steps, most_horizons(known)),
            purpose.level,
            purpose.summed,
        )
        formula = FormulaOnPatch(
            fit,
            patch,
            whole,
            on_patch,
            clock,
            Removal.plain(seasons, detrend),
            engine.within("refit"),
            past_effects(fit, self.panel, patch, engine),
            purpose.future_known,
        )
        rows, shared, modes, _ = trials.learnt_from(known, known)
        final = Members(rows, shared, clock, purpose.summed)
        verdict = trials.verdict(final, formula, purpose.guard, purpose.future_known)
        if np.isnan(verdict.widths).any():
            warn("forecasts could not be tried on the last times of the data: intervals are NaN")

        shared = shared.for_mix(verdict.mix)
        inputs = (sent, self.links, clock, removal, shared, verdict.mix, purpose.summed)
        forecaster = Forecaster(
            purpose,
            self.calendar,
            removal,
            self.links,
            float(np.sqrt(np.mean(np.nan_to_num(rows.scale) ** 2))),
            sample,
            modes.projection[: len(shared.components)],
            verdict,
            self.run.map("learn", _learn, *inputs),
        )
        return forecaster, sampled
