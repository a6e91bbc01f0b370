"""The passes of `diagnose`: tests at every location, and two overall tests on a sample."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from sdpd_dask.analysis import passes
from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels import efficient, testing
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.base import joined
from sdpd_dask.models.job import Job
from sdpd_dask.models.lags import Batch, Lags, LatentLags, second_hop, sparse_batches
from sdpd_dask.models.survey import read_series, sample_of, tile_needs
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
    work, exchanged = 20 * 8 * max(BATCH_VALUES, 512 * steps * (links is None)), 16 * steps
    needs = tile_needs(
        ("survey", "exchange", "test"), passes.seasons_of(fitted, panel), work, exchanged
    )
    space = passes.workspace(job, panel, links, lags.needs(needs), scratch)
    linked = fitted.estimated & ~fitted.flagged(Status.ISLAND)
    sample = sample_of(linked, min(1000, 2 * steps, max(50, (1 << 21) // steps)))
    passes.mark(space, sample)
    lags.reduce(space, passes.resurvey(fitted, space, lags.summarise))
    space.give("fit", {"lambdas": fitted.lambdas.T})
    if space.plan.halo_locations:
        space.map("exchange", _exchange)
    space.map("test", _test_sparse if links is not None else partial(_test_latent, lags))

    series = passes.picked(space, "test", "series")(sample)
    overall = {"same_lambda1": testing.same_everywhere(series[:, :1])}
    overall["same_coefficients"] = testing.same_everywhere(series)
    local = space.gather("test", "serial", "tails", *["restriction"] * (links is not None))
    return Evidence("This test needs a sparse W, and 20 consecutive times.", local, overall)


def _derived(tile: Tile, series: Series, rows: np.ndarray) -> np.ndarray:
    """u and the prediction of the next y, as (2, tile and halo, T) with only `rows` filled in."""
    found, weights = np.empty((2, len(series.values), tile.steps)), tile.weights()[rows]
    for batch in batches(len(rows), tile.steps):
        found[0, rows[batch]] = u = series.lag(weights, batch)
        found[1, rows[batch]] = testing.predicted(series.own(rows[batch]), u)
    return found


def _exchange(tile: Tile) -> Record:
    u, predicted = _derived(tile, read_series(tile, halo=True), tile.border)
    tile.send("u", u)
    tile.send("predicted", predicted)
    return {}


def _test(lambdas: np.ndarray, marked: np.ndarray, batch: Batch) -> Record:
    rows, y, u, _ = batch
    chosen = marked[(marked >= rows.start) & (marked < rows.stop)] - rows.start
    errors = testing.residuals(y, u, lambdas[rows])
    return {
        "serial": testing.serial_correlation(errors),
        "tails": testing.heavy_tails(errors),
        "series": np.stack([y[chosen], u[chosen]], axis=1),
    }


def _test_latent(lags: Lags, tile: Tile) -> Record:
    test = partial(_test, tile.given("fit")["lambdas"], marked := passes.marked(tile))
    return joined(map(test, lags.batches(tile))) | {"picked": tile.locations[marked]}


def _test_sparse(tile: Tile) -> Record:
    """The restriction leaves two coefficients, and is tested with two further instruments.

    They are W u, and W times each neighbour's own prediction. Neither depends on the fit.
    """
    series, weights = read_series(tile, halo=True), tile.weights()
    u, predicted = _derived(tile, series, np.arange(tile.size))
    further = second_hop(tile, "u", u), second_hop(tile, "predicted", predicted)
    lambdas, marked, parts = tile.given("fit")["lambdas"], passes.marked(tile), []
    for batch in sparse_batches(tile, series, weights):
        rows = efficient.profiles(batch.y, batch.u, *(s.lag(weights, batch.rows) for s in further))
        p = efficient.overidentification(rows)
        p[rows[:, efficient.PAIRS] < testing.FEWEST_PAIRS] = np.nan
        parts.append(_test(lambdas, marked, batch) | {"restriction": p})
    return joined(parts) | {"picked": tile.locations[marked]}
