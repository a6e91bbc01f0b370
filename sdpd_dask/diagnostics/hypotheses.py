"""The passes of `diagnose` over a fit's residuals: tests at every location, and joint ones.

The statistics themselves are in `kernels`, and `checks` turns their p-values into verdicts.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sdpd_dask.diagnostics.kernels import joint, local
from sdpd_dask.engine import Engine, Kept, Listed, Sent, Tile
from sdpd_dask.engine.passes.lags import instrument_series
from sdpd_dask.engine.passes.picking import Picked, rows_of
from sdpd_dask.kernels.profiles import PAIRS, best_fit, overidentification
from sdpd_dask.kernels.series import Series, batches, sample_of
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.designs import collected
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.residuals import ResidualSource, start_on_residuals
from sdpd_dask.panel.panel import Panel


class PValues(NamedTuple):
    why_not: str  #: The reason for any test that is absent.
    local: Mapping[str, np.ndarray] = {}
    overall: Mapping[str, float] = {}


def run_tests(fit: Model, panel: Panel, engine: Engine) -> PValues:
    run, source = start_on_residuals(fit, panel, engine, "exchange", "test")
    sent = None if source.latent else run.map("exchange", _send_predictions)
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
    return PValues(why_not, run.collect(tests), overall)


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
) -> tuple[Kept[dict[str, np.ndarray]], Listed[Picked]]:
    """The restriction's third instrument, after y and u, is W times the neighbours' predictions."""
    series, sampled, predicted = source.series(tile), rows_of(tile, sample), None
    kept = tile.seasons.kept - len(tile.terms) / tile.steps
    if series and sent:
        predicted = instrument_series(tile, _predictions(tile, series, np.arange(tile.size)), sent)
    tests, picked = [], []
    for (rows, y, u, _, terms), errors in source.batches(tile, series):
        third = predicted.lag(tile.weights, rows) if predicted else np.zeros_like(y)
        profiles = joint.profiles_of(pairs := joint.paired(y, u, third, terms))
        restriction = overidentification(profiles, kept)
        restriction[profiles[:, PAIRS] < local.FEWEST_PAIRS] = np.nan
        serial = local.serial_correlation(errors, kept)
        if is_restricted:  # A wrong root leaves correlated residuals even where the errors are not.
            at_best = pairs[:, 0] - (best_fit(profiles)[:, None] @ pairs[:, 1:4])[:, 0]
            serial = np.maximum(serial, local.serial_correlation(at_best, kept))
        tails = local.heavy_tails(errors)
        tests.append((rows, {"serial": serial, "tails": tails, "restriction": restriction}))
        picked.append(pairs[sampled[(sampled >= rows.start) & (sampled < rows.stop)] - rows.start])
    sampled_pairs = Picked(tile.locations[sampled], np.concatenate(picked))
    return Kept(collected(tile.size, tests)), Listed(sampled_pairs)
