"""The placebo: does λ0 come out the same on data in which it is known to be zero?

Each placebo series is its location's own AR(1), driven by whole maps of the data's innovations
drawn at random times. So locations share shocks just as in the data, and nothing spills over.
"""

import logging
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Engine
from sdpd_dask.engine.passes.picking import read_series
from sdpd_dask.kernels.dynamics.simulation import placebo_of
from sdpd_dask.kernels.series import Series, sample_of
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.patches import patch_of, patch_weights, refit
from sdpd_dask.panel.panel import Panel

log = logging.getLogger(__name__)


class Placebo(NamedTuple):
    locations: int
    median_lambda0: float
    placebo_median_lambda0: float
    #: The median distance between the two λ0, over the median size of the data's. Near zero, the
    #: placebo repeats the map. Near one or above, it does not.
    distance: float


def run_placebo(fit: Model, panel: Panel, engine: Engine) -> Placebo | None:
    """With the fit's own estimator if that finds λ0 from lagged series, or else the paper's."""
    most, options = min(3000, max(300, (1 << 21) // panel.time.steps)), fit.placebo_options()
    if fit.links is None:
        patch, weights = sample_of(fit.estimated, min(most, 1000)), "correlation"
    else:
        patch, whole = patch_of(fit.links, fit.estimated, most)
        weights = patch_weights(fit.links, patch, whole)
    series = Series.fit(read_series(engine.within("patch"), panel, patch), fit.seasons(panel))
    y = series.usable_anomalies(np.arange(len(patch)))
    log.info("fitting a placebo, in which λ0 is zero")
    settings = (options or {}) | {
        "normalize": fit.options["normalize"] if fit.links is None else None
    }
    fake = refit(placebo_of(y, np.random.default_rng(0)), weights, settings, engine.within("fake"))
    is_own = options is not None and fit.links is not None
    real = fit if is_own else refit(y, weights, settings, engine.within("real"))
    if real is None or fake is None:
        return None
    both = np.array([real.flat("lambda0")[patch if is_own else slice(None)], fake.flat("lambda0")])
    data, placebo = both[:, np.isfinite(both).all(axis=0)]
    if len(data) < 3:
        return None
    distance = np.median(np.abs(data - placebo)) / np.median(np.abs(data))
    return Placebo(len(data), float(np.median(data)), float(np.median(placebo)), float(distance))
