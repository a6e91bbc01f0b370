"""The backtest: how good forecasts are at times that nothing was fitted to.

The model is fitted, and the forecaster learnt, on the early part of the record. From the later
times, the learnt forecast and the model's own formula are then scored beside five simple
benchmarks. `sdpd.backtest` uses `Backtest`, and the report uses `backtest_on_patch`.
"""

from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine
from sdpd_dask.engine.passes.picking import read_series
from sdpd_dask.forecasting.ahead import Recent
from sdpd_dask.forecasting.calendar import Calendar, step_labels
from sdpd_dask.forecasting.covariates import known_effects, needs_past, warn_of_unknown_future
from sdpd_dask.forecasting.forecaster import Purpose
from sdpd_dask.forecasting.formula import Formula, varying
from sdpd_dask.forecasting.kernels.anomalies import Removal
from sdpd_dask.forecasting.kernels.peers import Peers
from sdpd_dask.forecasting.scores import METHODS, score, score_variables
from sdpd_dask.forecasting.training import FEWEST_STEPS, Training, count_links, start_run
from sdpd_dask.kernels.series import sample_of
from sdpd_dask.models.protocol.fitting import Fit
from sdpd_dask.models.protocol.keywords import MODELLING
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.patches import patch_of
from sdpd_dask.panel.covariates import with_covariates
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import label_text
from sdpd_dask.results.provenance import Product
from sdpd_dask.weights.sides import positions_of

#: By default there are as many origins as keep locations × origins under this, and at least 12.
_FORECASTS = 20_000_000
#: The most locations of `backtest_on_patch`.
PATCH = 4000


def same_model(fit: Model) -> tuple[Any, dict[str, Any]]:
    """The weights and options that repeat a fit. Correlations are found again, on the new span."""
    names = MODELLING.keys() - {"covariances", "root_selection", "factors"}
    source = fit.provenance["weights"]["source"]
    again = source.partition(":")[0] == "correlation"
    # The likelihood chooses its factors again, and none of those were taken out of the series.
    settings = {name: fit.options.get(name) for name in names} | {"factors": fit.factors or None}
    return source if again else fit.links, settings


def backtest_on_patch(fit: Model, panel: Panel, options: Options, engine: Engine) -> Product:
    """A quick backtest of a fit's model, on as many of its locations as memory holds with ease."""
    (weights, settings), time = same_model(fit), panel.time
    most = min(PATCH, max(300, (1 << 24) // time.steps))
    if fit.links is None:
        patch = sample_of(fit.estimated, most)
    else:
        patch = patch_of(fit.links, fit.estimated, most)[0]
        weights = weights if isinstance(weights, str) else weights[patch][:, patch]
    values = read_series(engine.within("patch"), panel, patch).T[time.slots]
    data = xr.DataArray(values, {"time": time.labels.rename("time")}, ("time", "location"), "y")
    frame, positions = positions_of(fit.space)
    names = ("lon", "lat") if frame.spherical else ("x", "y") * frame.planar
    for name, position in zip(names, positions[patch, -2:].T, strict=True):
        data.coords[name] = "location", position
    if settings["transform"] == "log1p":  # The backtest must know of it, to keep to zero or more.
        data = data.copy(data=np.expm1(values, dtype=float))
    else:
        settings["transform"] = None  # The series have been through it.
    settings["scale"] = None  # The patch is no grid, and forecasts do not depend on the scale.
    product = Backtest(data, weights, options.replace(**settings)).scores(engine)
    return product._replace(dataset=product.dataset.load(scheduler="threads"))


class Backtest:
    """One backtest. Making it opens the data and splits the times, and `scores` runs it."""

    def __init__(self, data: Any, weights: Any, options: Options) -> None:
        if options.covariances:
            raise InputError("supplied covariances may include the held-out span: leave them out")
        stored, holdout = open_panel(data, options, to_last_observation=True), options.holdout
        panel = with_covariates(stored, data, options.exog, options)
        self.panel = panel.transformed(options.transform)
        self.options, time = options, stored.time
        held = round(holdout if holdout >= 1 else holdout * time.steps)
        early = time.ordered[np.sort(time.slots) < time.steps - held]
        if held < options.steps or len(early) < FEWEST_STEPS:
            raise InputError(
                f"a backtest needs {FEWEST_STEPS} steps to fit and {options.steps} to hold out, "
                f"and has {len(early):,} and {held:,}: change holdout or steps"
            )
        span = options.replace(start=label_text(early[0]), end=label_text(early[-1]), last=None)
        self.fit = Fit(data, weights, span)
        assert self.fit.panel is not None
        self.head = self.fit.panel
        if len(self.head.as_stored().time.labels) != len(early):
            raise InputError("cannot split these time labels: use dates or numbers")
        if options.output is None:
            size = 16 * len(METHODS) * options.steps * self.panel.space.size
            require_memory(size, "this backtest", "use fewer steps, or give an output")

    def _origins(self) -> np.ndarray:
        """The steps to forecast from, evenly spaced from the last fitted one."""
        first, last = self.head.time.steps - 1, self.panel.time.steps - 2
        count = self.options.origins or max(12, _FORECASTS // self.panel.space.size)
        return np.linspace(first, last, min(count, last + 1 - first)).round().astype(int)

    def scores(self, engine: Engine) -> Product:
        """Fit, learn, forecast and score. The maps stay in scratch until written or loaded."""
        fit, options, time = self.fit.fitted(engine.within("fit")), self.options, self.panel.time
        warn_of_unknown_future(fit, options.steps)
        calendar, steps = Calendar.of(self.head.time, options.anomalies), options.steps
        labels = step_labels(time, time.ordered[[-1] * steps])  # Those past the end are not scored.
        clock, origins = calendar.clock(labels), self._origins()
        links = count_links(fit, calendar.steps) * options.guard
        kept = steps * (2 * len(METHODS) + len(origins)) + 2 * len(origins)
        run = start_run(engine.within("tiles"), fit, self.panel, links, calendar, steps, kept)

        head = self.head if needs_past(fit) else self.head.alone()
        training = Training(fit, head, run, calendar, clock, links)
        purpose = Purpose(options.guard, options.level, future_known=False, summed=False)
        forecaster, sample = training.learn(purpose, steps, engine)
        formula = Formula(fit, labels, 1 - calendar.steps)
        panel = self.panel if head.covariates else self.panel.alone()
        effects = known_effects(fit, panel, origins, formula.removed, None, engine)
        recent = Recent(run, forecaster, clock, origins, steps, whole_formula=True)
        ahead = recent.with_formula(formula, effects)
        if len(ahead.formula) < steps:
            warn(
                f"the model's own formula has no scores from step {len(ahead.formula) + 1} on, "
                "since the fit is singular or unstable: see diagnose"
            )
        removal = Removal.plain(len(calendar.seasons), options.detrend)
        peers = Peers.of(sample, calendar.steps, clock, removal)
        wanted = run.keep("wanted", varying(fit))
        scored = run.map("scores", score, ahead, peers, clock, origins, wanted)
        facts = {
            "options": options.decisive(defaults=True),
            "input": self.panel.describe(),
            "fit": fit.provenance,
            "cluster": engine.runner.describe(),
            "guard": forecaster.describe(steps),
            "origins": len(origins),
            "ar_order": peers.order,
        }
        dataset = fit.labelled(score_variables(run, scored, ahead, fit.fitted_units))
        return Product(dataset, f"backtest on {self.panel.identity.name}", facts)
