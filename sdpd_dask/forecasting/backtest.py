"""Forecast skill on a held-out span, beside four simple rivals."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine
from sdpd_dask.engine.passes.picking import read_maps, read_series
from sdpd_dask.forecasting.covariates import no_effects, warn_of_unknown_future
from sdpd_dask.forecasting.training import Trained
from sdpd_dask.forecasting.validation import FEWEST_STEPS
from sdpd_dask.kernels.series import sample_of
from sdpd_dask.models.protocol.fitting import Fit
from sdpd_dask.models.protocol.keywords import MODELLING
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.patches import patch_of
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import label_text
from sdpd_dask.results.provenance import Product
from sdpd_dask.results.variables import attributes
from sdpd_dask.weights.sides import positions_of

METHODS = ("model", "climatology", "persistence", "ar1", "lim")
#: By default there are as many origins as keep locations × origins under this, and at least 12.
_FORECASTS = 20_000_000
_AT_ONCE = 1 << 20
#: The most locations of `backtest_on_patch`.
PATCH = 4000


def same_model(fit: Model) -> tuple[Any, dict[str, Any]]:
    """The weights and options that repeat a fit. Correlations are found again, on the new span."""
    names = MODELLING.keys() - {"covariances", "root_selection", "factors"}
    source = fit.provenance["weights"]["source"]
    again = source.partition(":")[0] == "correlation"
    return source if again else fit.links, {name: fit.options.get(name) for name in names}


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
    data = data.assign_coords(
        {n: ("location", v) for n, v in zip(names, positions[patch, -2:].T, strict=True)}
    )
    settings["transform"] = None  # The series have been through it.
    return Backtest(data, weights, options.replace(**settings)).scores(engine)


class Backtest:
    def __init__(self, data: Any, weights: Any, options: Options) -> None:
        if options.covariances:
            raise InputError("supplied covariances may include the held-out span: leave them out")
        stored, holdout = open_panel(data, options), options.holdout
        self.options, self.panel, time = options, stored.transformed(options.transform), stored.time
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
        self.head = self.fit.panel.alone()
        if len(self.head.as_stored().time.labels) != len(early):
            raise InputError("cannot split these time labels: use dates or numbers")
        size = 16 * len(METHODS) * options.steps * self.panel.space.size
        require_memory(size, "this backtest", "use fewer steps")

    def _origins(self) -> np.ndarray:
        first, last = self.head.time.steps - 1, self.panel.time.steps - 2
        count = self.options.origins or max(12, _FORECASTS // self.panel.space.size)
        return np.linspace(first, last, min(count, last + 1 - first)).round().astype(int)

    def scores(self, engine: Engine) -> Product:
        fit, options = self.fit.fitted(engine.within("fit")), self.options
        warn_of_unknown_future(fit, self.panel.time.steps)
        trained = Trained.on(fit, self.head, options, engine.within("past"))
        origins, looks_back = self._origins(), int(fit.dynamics.error_memory is not None)
        steps = np.unique(origins[:, None] + np.arange(-looks_back, options.steps + 1))
        steps = steps[np.isin(steps, self.panel.time.slots)]
        run, maps = read_maps(engine.within("held"), self.panel, steps.tolist())
        anomalies = partial(self._anomalies, fit, partial(run.one_map, maps), steps)

        shape = (options.steps, fit.space.size)
        squares, counts, inside = (
            np.zeros((len(METHODS), *shape)),
            np.zeros(shape),
            np.zeros(shape[0]),
        )
        for some in np.array_split(
            origins, min(len(origins), -(-len(origins) * shape[1] // _AT_ONCE))
        ):
            state = anomalies(some)
            pushes = fit.dynamics.pushes(
                state, anomalies(some - 1) if looks_back else state, no_effects
            )
            paths = zip(trained.half_widths(), *_paths(trained, state, pushes), strict=False)
            for h, (width, *forecasts) in enumerate(paths):
                outcome = anomalies(some + h + 1)
                scored = ~np.isnan(outcome + state) & fit.estimated[:, None]
                counts[h] += scored.sum(axis=1)
                inside[h] += np.sum(scored & (np.abs(forecasts[0] - outcome) <= width[:, None]))
                for k, forecast in enumerate(forecasts):
                    squares[k, h] += np.sum((forecast - outcome) ** 2, axis=1, where=scored)
        inside[np.isnan(trained.widths)] = np.nan
        facts = {
            "options": options.decisive(defaults=True),
            "input": self.panel.describe(),
            "fit": fit.provenance,
            "guard": trained.describe(),
            "origins": len(origins),
        }
        dataset = fit.labelled(_scores(fit, squares, counts, inside))
        return Product(dataset, f"backtest on {self.panel.identity.name}", facts)

    def _anomalies(
        self,
        fit: Model,
        kept_map: Callable[[int], np.ndarray],
        kept: np.ndarray,
        steps: np.ndarray,
    ) -> np.ndarray:
        """As (p, steps), by the fit's baselines. A step that the data lack is NaN."""
        time, found = self.panel.time, np.full((fit.space.size, len(steps)), np.nan)
        for k in np.flatnonzero(np.isin(steps, kept)):
            label, after = time.labels[time.slots == steps[k]], steps[k] + 1 - self.head.time.steps
            found[:, k] = kept_map(int(np.searchsorted(kept, steps[k])))
            found[:, k] -= fit.baseline(label, after)
        return found


def _paths(trained: Trained, state: np.ndarray, pushes: Iterator[Any]) -> list[Iterator[Any]]:
    model, components = trained.forecaster, trained.components(state)
    return [
        model.path(state, components, pushes),
        itertools.repeat(0.0),
        itertools.repeat(state),
        model.bases.autoregression(state),
        model.bases.inverse_model(model.modes, components),
    ]


def _scores(
    fit: Model, squares: np.ndarray, counts: np.ndarray, inside: np.ndarray
) -> dict[str, xr.Variable]:
    dims, total, count = ("forecaster", "horizon"), squares.sum(axis=2), counts.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = {"rmse": np.sqrt(total / count), "skill": 1 - total / total[1]}
        local = {"rmse": np.sqrt(squares / counts), "skill": 1 - squares / squares[1]}
        variables = {"coverage": xr.Variable("horizon", inside / count, attributes("coverage"))}
    for name, values in overall.items():
        attrs = attributes(name, fit.fitted_units)
        variables[name] = xr.Variable(dims, values, attrs)
        variables[f"local_{name}"] = fit.space.variable(local[name], attrs, *dims)
    variables["forecaster"] = xr.Variable("forecaster", np.array(METHODS, object))
    return variables | {"horizon": xr.Variable("horizon", np.arange(1, len(count) + 1))}
