"""Running passes over a fit's residuals, whichever model it is and whatever its W."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdpd_dask.base.errors import InputError
from sdpd_dask.engine import Engine, Kept, Needs, Run, Summed, Tile
from sdpd_dask.engine.passes.baselines import find_baselines, keep_anomalies, nothing_more
from sdpd_dask.engine.passes.factors import with_factors
from sdpd_dask.engine.passes.lags import Batch, lagged_batches
from sdpd_dask.engine.passes.latent_lags import LatentInputs, LatentLags, LatentSums
from sdpd_dask.kernels.series import BATCH_VALUES, Series
from sdpd_dask.models.protocol.model import Model, ResidualRule
from sdpd_dask.panel.panel import Panel


class ResidualSource(NamedTuple):
    """An input of passes, from which a tile gets its batches with their residuals."""

    residuals: ResidualRule
    latent: tuple[LatentLags, LatentInputs] | None

    def series(self, tile: Tile) -> Series | None:
        return None if self.latent else tile.series(halo=True)

    def batches(self, tile: Tile, series: Series | None) -> Iterator[tuple[Batch, np.ndarray]]:
        residuals_of = self.residuals.in_tile(tile, series)
        if series is None:
            assert self.latent is not None
            lags, inputs = self.latent
            batches: Iterator[Batch] = (batch for batch, _ in lags.batches(tile, inputs))
        else:
            batches = lagged_batches(tile, series)
        return ((batch, residuals_of(batch)) for batch in batches)


def start_on_residuals(
    fit: Model, panel: Panel, engine: Engine, *passes: str
) -> tuple[Run, ResidualSource]:
    """A run whose first pass is done. The baselines and any factors are this panel's own."""
    steps, seasons, links = panel.time.steps, fit.seasons(panel), fit.links
    seasons = with_factors(engine.within("factors"), panel, seasons, fit.factors)
    engine = engine.within("less-factors") if fit.factors else engine
    work = 20 * 8 * max(BATCH_VALUES, 512 * steps * (links is None))
    needs = Needs.usual(*passes, seasons=seasons.number, work=work, exchanged=8 * steps)
    if links is not None:
        run, latent = engine.run_over(panel, needs, seasons, links), None
        find_baselines(run, nothing_more)
    else:
        lags = LatentLags(steps, fit.space.size, fit.options["normalize"] != "none")
        run = engine.run_over(panel, lags.added_to(needs), seasons)
        baselines, first = find_baselines(run, _latent_sums, lags)
        latent = lags, lags.inputs(baselines, *first)
    return run, ResidualSource(fit.residuals(run), latent)


def _latent_sums(
    tile: Tile, series: Series, latent: LatentLags
) -> tuple[Kept[np.ndarray], Summed[LatentSums]]:
    anomalies = keep_anomalies(tile, series)
    return anomalies, latent.sums(series, anomalies.value)


def keep_residuals(fit: Model, panel: Panel, engine: Engine) -> tuple[Run, Kept[np.ndarray]]:
    """As (locations, T), with NaN at the first time and where there is no estimate."""
    if not fit.has_weights:
        raise InputError(
            f"a {fit.title}'s residuals need every location at once: they are y_t less "
            "transition_matrix times y_{t-1}, on the anomalies"
        )
    run, source = start_on_residuals(fit, panel, engine, "residuals")
    kept, sums = run.map("residuals", _residuals, source, run.keep("estimated", fit.estimated))
    if fit.options.get("effects") == "twoways":
        with np.errstate(invalid="ignore"):
            kept = run.map("centre", _less, kept, sums.value[0] / sums.value[1], reads=False)
    return run, kept


def _residuals(
    tile: Tile, source: ResidualSource, estimated: Kept[np.ndarray]
) -> tuple[Kept[np.ndarray], Summed[np.ndarray]]:
    """Also the sum and the count at each time, for a model with time effects."""
    rows = np.full((tile.size, tile.steps), np.nan)
    for batch, errors in source.batches(tile, source.series(tile)):
        rows[batch.rows, 1:] = errors
    rows[~tile.own(estimated)] = np.nan
    seen = ~np.isnan(rows)
    return Kept(rows), Summed(np.array([rows.sum(axis=0, where=seen), seen.sum(axis=0)]))


def _less(tile: Tile, kept: Kept[np.ndarray], time_effects: np.ndarray) -> Kept[np.ndarray]:
    return Kept(tile.own(kept) - time_effects)
