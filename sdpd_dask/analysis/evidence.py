"""The passes of `diagnose`: tests at every location, and overall tests on a sample."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from sdpd_dask.analysis import passes
from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels import efficient, pooled, testing
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.base import joined
from sdpd_dask.models.job import Job
from sdpd_dask.models.lags import Lags, LatentLags, second_hop, sparse_batches
from sdpd_dask.models.survey import read_seasons, read_series, sample_of, tile_needs
from sdpd_dask.panel import Panel
from sdpd_dask.storage import Place


class Evidence(NamedTuple):
    why_not: str  #: The reason for any test that is absent.
    local: Mapping[str, np.ndarray] = {}
    overall: Mapping[str, float] = {}


def gather_evidence(fitted: Fitted, job: Job, panel: Panel, scratch: Place) -> Evidence:
    steps, links, lags = panel.time.steps, fitted.links, Lags()
    if links is None:
        lags = LatentLags(steps, fitted.space.size, fitted.options["normalize"] != "none")
    work, exchanged = 20 * 8 * max(BATCH_VALUES, 512 * steps * (links is None)), 8 * steps
    needs = tile_needs(
        ("survey", "exchange", "test"), passes.seasons_of(fitted, panel), work, exchanged
    )
    space = passes.workspace(job, panel, links, lags.needs(needs), scratch)
    linked = fitted.estimated & ~fitted.flagged(Status.ISLAND)
    sample = sample_of(linked, min(1000, 2 * steps, max(50, (1 << 21) // steps)))
    passes.mark(space, sample)
    lags.reduce(space, found := passes.resurvey(fitted, space, lags.summarise))
    space.give("fit", {"lambdas": fitted.lambdas.T})
    if space.plan.halo_locations:
        space.map("exchange", _exchange)
    space.map("test", partial(_test, lags, fitted.model == "stationary"))

    series, kept = passes.picked(space, "test", "series")(sample), found.seasons.kept
    overall = {"same_lambda1": pooled.same_everywhere(series[:, :1], kept)}
    overall["same_coefficients"] = pooled.same_everywhere(series[:, :2], kept)
    overall["restriction"] = pooled.restriction_overall(series, kept)
    local = space.gather("test", "serial", "tails", "restriction")
    why_not = "This test needs a sparse W, and three linked locations with 20 consecutive times."
    return Evidence(why_not, local, overall)


def _predictions(tile: Tile, series: Series, rows: np.ndarray) -> np.ndarray:
    """Each location's prediction of its next y, over the tile and halo with only `rows` filled."""
    found, weights = np.empty(series.values.shape), tile.weights()[rows]
    for batch in batches(len(rows), tile.steps):
        found[rows[batch]] = testing.predicted(series.own(rows[batch]), series.lag(weights, batch))
    return found


def _exchange(tile: Tile) -> Record:
    tile.send("predicted", _predictions(tile, read_series(tile, halo=True), tile.border))
    return {}


def _test(lags: Lags, stationary: bool, tile: Tile) -> Record:
    """The restriction's third instrument, after y and u, is W times the neighbours' predictions."""
    lambdas, marked, parts = tile.given("fit")["lambdas"], passes.marked(tile), []
    kept = read_seasons(tile).kept
    if latent := isinstance(lags, LatentLags):
        found = lags.batches(tile)
    else:
        series, weights = read_series(tile, halo=True), tile.weights()
        predicted = second_hop(tile, "predicted", _predictions(tile, series, np.arange(tile.size)))
        found = sparse_batches(tile, series, weights)
    for rows, y, u, _ in found:
        third = np.zeros_like(y) if latent else predicted.lag(weights, rows)
        profiles = efficient.profiles(y, u, y, third)
        restriction = efficient.overidentification(profiles, kept)
        restriction[profiles[:, efficient.PAIRS] < testing.FEWEST_PAIRS] = np.nan
        errors = testing.residuals(y, u, lambdas[rows])
        serial = testing.serial_correlation(errors, kept)
        if stationary:  # A wrong root leaves correlated residuals even where the errors are not.
            other = testing.residuals(y, u, efficient.best_fit(profiles))
            serial = np.maximum(serial, testing.serial_correlation(other, kept))
        chosen = marked[(marked >= rows.start) & (marked < rows.stop)] - rows.start
        tests = {"serial": serial, "tails": testing.heavy_tails(errors), "restriction": restriction}
        parts.append(tests | {"series": np.stack([y[chosen], u[chosen], third[chosen]], axis=1)})
    return joined(parts) | {"picked": tile.locations[marked]}
