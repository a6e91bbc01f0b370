"""Two controls for a map of spillover: would it come out the same where there is none?

The *placebo* is an artificial panel whose locations share shocks as the data's do, lasting ones
too, and in which nothing spills over. The second control keeps the data, and gives each location
*far neighbours*, drawn at random. Both are fitted on a patch of the locations.
"""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.diagnostics.kernels.surrogates import lasting_shocks, placebo_of
from sdpd_dask.engine import Engine
from sdpd_dask.engine.passes.picking import read_series
from sdpd_dask.kernels.factors import less_shocks, principal_components, with_shocks
from sdpd_dask.kernels.series import Series, sample_of
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.patches import patch_of, patch_weights, refit
from sdpd_dask.panel.panel import Panel

log = logging.getLogger(__name__)

#: A control repeats the data's map if it is nearer to it than this share of the map's size.
REPEATS = 0.6
#: Far neighbours must come nearer, since a shared shock lets them stand in for the true ones.
_FAR_REPEATS = 0.3
#: The lasting shocks are found from at most this many of the patch's series.
_SHOCK_SAMPLE = 1000


class Control(NamedTuple):
    """One map on a control, beside the same map on the data."""

    locations: int
    data_median: float
    median: float
    #: The median distance between the two, over the median size of the data's. Near zero, the
    #: control repeats the map. Near one or above, it does not.
    distance: float

    def repeats(self, within: float = REPEATS) -> bool:
        return self.distance < within


class Controls(NamedTuple):
    """Those of one map. A control that could not be fitted is None."""

    placebo: Control
    far_neighbours: Control | None
    #: The placebo without the lasting shocks, which is the same one if there are none.
    fleeting: Control | None

    @property
    def repeats(self) -> bool:
        placebos = any(one.repeats() for one in (self.placebo, self.fleeting) if one)
        return placebos or bool(self.far_neighbours and self.far_neighbours.repeats(_FAR_REPEATS))


class Placebo(NamedTuple):
    lambda0: Controls
    #: For a model that has this map.
    exchange: Controls | None
    #: How many lasting shocks the locations share, beyond any that the fit took out.
    lasting: int


def run_placebo(fit: Model, panel: Panel, engine: Engine) -> Placebo | None:
    """λ0 is by the fit's own estimator if that finds it from lagged series, or else the paper's."""
    patch = _Patch(fit, panel, engine)
    log.info("fitting a placebo, in which nothing spills over")
    options = fit.placebo_options()
    is_own = options is not None and fit.links is not None
    lambda0 = patch.controls("lambda0", options or {}, fit if is_own else None)
    if lambda0 is None:
        return None
    options = fit.exchange_options()
    return Placebo(
        lambda0, patch.controls("exchange", options) if options else None, len(patch.lasting)
    )


class _Patch:
    def __init__(self, fit: Model, panel: Panel, engine: Engine) -> None:
        most, self.engine, self._fits = (
            min(3000, max(300, (1 << 21) // panel.time.steps)),
            engine,
            0,
        )
        self.weights: csr_array | str
        if fit.links is None:
            self.rows, self.weights = sample_of(fit.estimated, min(most, 1000)), "correlation"
            self.settings = {"normalize": fit.options["normalize"]}
        else:
            self.rows, whole = patch_of(fit.links, fit.estimated, most)
            self.weights, self.settings = patch_weights(fit.links, self.rows, whole), {}
        values, seasons = read_series(engine.within("patch"), panel, self.rows), fit.seasons(panel)
        series = Series.fit(values, seasons)
        sample = sample_of(series.status == 0, _SHOCK_SAMPLE)
        if fit.factors and len(sample):
            factors = principal_components(series.own(sample), fit.factors)[0]
            series = less_shocks(Series.fit(values, with_shocks(seasons, factors)))
        self.y = series.usable_anomalies(np.arange(len(self.rows)))
        self.lasting = lasting_shocks(self.y[sample]) if len(sample) else self.y[:0]

    def controls(
        self, name: str, options: Mapping[str, Any], fit: Model | None = None
    ) -> Controls | None:
        """For the map `name`, which is taken from `fit` or else fitted on the patch."""
        real = fit.flat(name)[self.rows] if fit else self._map(name, options, self.y, self.weights)

        def control(y: np.ndarray, weights: csr_array | str) -> Control | None:
            both = np.array([real, self._map(name, options, y, weights)])
            data, other = both[:, np.isfinite(both).all(axis=0)]
            if len(data) < 3:
                return None
            distance = float(np.median(np.abs(data - other)) / np.median(np.abs(data)))
            return Control(len(data), float(np.median(data)), float(np.median(other)), distance)

        def on_placebo(lasting: np.ndarray) -> Control | None:
            return control(placebo_of(self.y, lasting, np.random.default_rng(0)), self.weights)

        if (placebo := on_placebo(self.lasting)) is None:
            return None
        far = None if isinstance(self.weights, str) else control(self.y, self._far(self.weights))
        return Controls(
            placebo, far, on_placebo(self.lasting[:0]) if len(self.lasting) else placebo
        )

    def _far(self, weights: csr_array) -> csr_array:
        """Each link goes to another usable location of the patch, drawn at random."""
        usable = np.flatnonzero(~np.isnan(self.y).all(axis=1))
        rows = np.repeat(np.arange(len(self.y)), np.diff(weights.indptr))
        places = np.random.default_rng(0).integers(len(usable), size=weights.nnz)
        columns = usable[(places + (usable[places] == rows)) % len(usable)]
        return csr_array((weights.data, (rows, columns)), weights.shape)

    def _map(
        self, name: str, options: Mapping[str, Any], y: np.ndarray, weights: Any
    ) -> np.ndarray:
        self._fits += 1
        found = refit(
            y, weights, {**options, **self.settings}, self.engine.within(f"fit-{self._fits}")
        )
        return found.flat(name) if found else np.full(len(y), np.nan)
