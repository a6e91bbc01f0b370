"""The passes of `diagnose`: tests at every location, and joint tests on a sample."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Engine, Kept, Listed, Sent, Tile, joined
from sdpd_dask.engine.passes.lags import (
    with_halo,
)
from sdpd_dask.engine.passes.picking import Picked, rows_of
from sdpd_dask.kernels.estimation import efficient
from sdpd_dask.kernels.hypotheses import joint, local
from sdpd_dask.kernels.series import Series, batches, sample_of
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.residuals import ResidualSource, start_on_residuals
from sdpd_dask.panel.panel import Panel


class PValues(NamedTuple):
    why_not: str  #: The reason for any test that is absent.
    local: Mapping[str, np.ndarray] = {}
    overall: Mapping[str, float] = {}


class LocalTests(NamedTuple):
    serial: np.ndarray
    tails: np.ndarray
    restriction: np.ndarray


def run_tests(fit: Model, panel: Panel, engine: Engine) -> PValues:
    run, source = start_on_residuals(fit, panel, engine, "exchange", "test")
    sent = None if source.latent else run.exchange("exchange", _send_predictions)
    linked, kept = fit.estimated & ~fit.flagged(Status.ISLAND), run.seasons.kept
    sample = sample_of(linked, min(1000, 2 * run.steps, max(50, (1 << 21) // run.steps)))
    tests, picked = run.map("test", _test, source, sent, sample, fit.is_restricted)

    pairs = picked.value.at(sample)
    overall = {
        "same_lambda1": joint.same_everywhere(pairs, 1, kept),
        "same_coefficients": joint.same_everywhere(pairs, 2, kept),
        "restriction": joint.restriction_overall(pairs, kept),
    }
    why_not = "This test needs a sparse W, and three linked locations with 20 consecutive times."
    return PValues(why_not, run.collect(tests.by_name()), overall)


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
    source: ResidualSource,
    sent: Sent[np.ndarray] | None,
    sample: np.ndarray,
    is_restricted: bool,
) -> tuple[Kept[LocalTests], Listed[Picked]]:
    """The restriction's third instrument, after y and u, is W times the neighbours' predictions."""
    series, sampled, predicted = source.series(tile), rows_of(tile, sample), None
    kept = tile.seasons.kept - len(tile.terms) / tile.steps
    if series and sent:
        predicted = with_halo(tile, _predictions(tile, series, np.arange(tile.size)), sent)
    tests, picked = [], []
    for (rows, y, u, _, terms, _), errors in source.batches(tile, series):
        third = predicted.lag(tile.weights, rows) if predicted else np.zeros_like(y)
        if tile.terms:
            profiles = joint.profiles_of(pairs := joint.paired(y, u, third, terms))
        else:
            profiles = efficient.profiles(y, u, y, third)
        restriction = efficient.overidentification(profiles, kept)
        restriction[profiles[:, efficient.PAIRS] < local.FEWEST_PAIRS] = np.nan
        serial = local.serial_correlation(errors, kept)
        if is_restricted:  # A wrong root leaves correlated residuals even where the errors are not.
            best = efficient.best_fit(profiles)
            other = (
                pairs[:, 0] - (best[:, None] @ pairs[:, 1:4])[:, 0]
                if tile.terms
                else local.residuals(y, u, best)
            )
            serial = np.maximum(serial, local.serial_correlation(other, kept))
        tests.append(LocalTests(serial, local.heavy_tails(errors), restriction))
        chosen = sampled[(sampled >= rows.start) & (sampled < rows.stop)] - rows.start
        picked.append(joint.paired(y[chosen], u[chosen], third[chosen], terms[chosen]))
    return Kept(joined(tests)), Listed(Picked(tile.locations[sampled], np.concatenate(picked)))
