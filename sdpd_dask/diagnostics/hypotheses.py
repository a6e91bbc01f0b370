"""The passes of `diagnose`: tests at every location, and joint tests on a sample."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Engine, Kept, Listed, Needs, Sent, Summed, Tile, joined
from sdpd_dask.engine.passes.baselines import find_baselines, keep_anomalies, nothing_more
from sdpd_dask.engine.passes.lags import (
    Batch,
    LatentInputs,
    LatentLags,
    LatentSums,
    lagged_batches,
    with_halo,
)
from sdpd_dask.engine.passes.picking import Picked, rows_of
from sdpd_dask.kernels.estimation import efficient
from sdpd_dask.kernels.hypotheses import joint, local
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches, sample_of
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel


class PValues(NamedTuple):
    why_not: str  #: The reason for any test that is absent.
    local: Mapping[str, np.ndarray] = {}
    overall: Mapping[str, float] = {}


class LocalTests(NamedTuple):
    serial: np.ndarray
    tails: np.ndarray
    restriction: np.ndarray


class FitInTile(NamedTuple):
    """What a tile needs of the fit."""

    residuals: Callable[[Batch, np.ndarray], np.ndarray]
    coefficients: Kept[np.ndarray]
    is_restricted: bool


def run_tests(fit: Model, panel: Panel, engine: Engine) -> PValues:
    steps, seasons, links = panel.time.steps, fit.seasons(panel), fit.links
    work = 20 * 8 * max(BATCH_VALUES, 512 * steps * (links is None))
    needs = Needs.usual("exchange", "test", seasons=seasons.number, work=work, exchanged=8 * steps)
    neighbours: Sent[np.ndarray] | tuple[LatentLags, LatentInputs]
    if links is None:
        latent = LatentLags(steps, fit.space.size, fit.options["normalize"] != "none")
        run = engine.run_over(panel, latent.added_to(needs), seasons)
        baselines, first = find_baselines(run, _latent_sums, latent)
        neighbours = latent, latent.inputs(baselines, *first)
    else:
        run = engine.run_over(panel, needs, seasons, links)
        find_baselines(run, nothing_more)
        neighbours = run.exchange("exchange", _send_predictions)
    linked = fit.estimated & ~fit.flagged(Status.ISLAND)
    sample = sample_of(linked, min(1000, 2 * steps, max(50, (1 << 21) // steps)))
    in_tile = FitInTile(
        fit.residuals, run.keep("coefficients", fit.coefficients), fit.is_restricted
    )
    tests, picked = run.map("test", _test, in_tile, neighbours, sample)

    series = picked.value.at(sample)
    overall = {
        "same_lambda1": joint.same_everywhere(series[:, :1], seasons.kept),
        "same_coefficients": joint.same_everywhere(series[:, :2], seasons.kept),
        "restriction": joint.restriction_overall(series, seasons.kept),
    }
    why_not = "This test needs a sparse W, and three linked locations with 20 consecutive times."
    return PValues(why_not, run.collect_arrays(tests), overall)


def _latent_sums(
    tile: Tile, series: Series, latent: LatentLags
) -> tuple[Kept[np.ndarray], Summed[LatentSums]]:
    anomalies = keep_anomalies(tile, series)
    return anomalies, latent.sums(series, anomalies.value)


def _predictions(tile: Tile, series: Series, rows: np.ndarray) -> np.ndarray:
    """Each location's prediction of its next y, over the tile and halo with only `rows` filled."""
    found, weights = np.empty(series.values.shape), tile.weights[rows]
    for batch in batches(len(rows), tile.steps):
        found[rows[batch]] = local.predicted(series.own(rows[batch]), series.lag(weights, batch))
    return found


def _send_predictions(tile: Tile) -> Sent[np.ndarray]:
    return Sent(_predictions(tile, tile.series(halo=True), tile.border))


def _test(
    tile: Tile,
    fit: FitInTile,
    neighbours: Sent[np.ndarray] | tuple[LatentLags, LatentInputs],
    sample: np.ndarray,
) -> tuple[Kept[LocalTests], Listed[Picked]]:
    """The restriction's third instrument, after y and u, is W times the neighbours' predictions."""
    coefficients, sampled, kept = (
        tile.own(fit.coefficients),
        rows_of(tile, sample),
        tile.seasons.kept,
    )
    if isinstance(neighbours, Sent):
        series = tile.series(halo=True)
        predicted = with_halo(tile, _predictions(tile, series, np.arange(tile.size)), neighbours)
        parts = lagged_batches(tile, series)
    else:
        predicted, parts = None, neighbours[0].batches(tile, neighbours[1])
    tests, picked = [], []
    for batch in parts:
        rows, y, u = batch.rows, batch.y, batch.u
        third = predicted.lag(tile.weights, rows) if predicted else np.zeros_like(y)
        profiles = efficient.profiles(y, u, y, third)
        restriction = efficient.overidentification(profiles, kept)
        restriction[profiles[:, efficient.PAIRS] < local.FEWEST_PAIRS] = np.nan
        errors = fit.residuals(batch, coefficients[rows])
        serial = local.serial_correlation(errors, kept)
        if (
            fit.is_restricted
        ):  # A wrong root leaves correlated residuals even if the errors are not.
            other = local.residuals(y, u, efficient.best_fit(profiles))
            serial = np.maximum(serial, local.serial_correlation(other, kept))
        tests.append(LocalTests(serial, local.heavy_tails(errors), restriction))
        chosen = sampled[(sampled >= rows.start) & (sampled < rows.stop)] - rows.start
        picked.append(np.stack([y[chosen], u[chosen], third[chosen]], axis=1))
    return Kept(joined(tests)), Listed(Picked(tile.locations[sampled], np.concatenate(picked)))
