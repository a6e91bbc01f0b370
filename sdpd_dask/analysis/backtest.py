"""Forecast skill on a held-out span, beside four simple rivals."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.analysis import passes
from sdpd_dask.analysis.fitted import Fitted, is_fit
from sdpd_dask.analysis.forecast import Trained, warn_of_covariates
from sdpd_dask.analysis.guard import FEWEST_STEPS
from sdpd_dask.analysis.reading import open_data, reading_options
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError
from sdpd_dask.kernels.linear import Latent
from sdpd_dask.machine import require_memory
from sdpd_dask.models.fitting import Fit
from sdpd_dask.models.job import Job, Outcome
from sdpd_dask.options import BacktestOptions, FitOptions, ModelOptions
from sdpd_dask.panel import open_panel
from sdpd_dask.panel.time import label_text
from sdpd_dask.results.variables import attributes
from sdpd_dask.storage import Place

METHODS = ("model", "climatology", "persistence", "ar1", "lim")
#: By default there are as many origins as keep locations × origins under this, and at least 12.
_FORECASTS = 20_000_000
_AT_ONCE = 1 << 20


def backtest(
    data: Any,
    weights: Any = None,
    steps: int = 3,
    *,
    holdout: float = 0.2,
    guard: bool = True,
    output: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Fit on the early part of the data, and forecast the rest from each of its times in turn.

    Nothing from the held-out span reaches the fit, its mean and cycle, or the guard.

    Parameters
    ----------
    data, weights
        As for `fit`. Or a result and then its data, to take W and the options from that result.
    steps
        The longest horizon.
    holdout
        The share of the times to hold out, or their number.
    guard
        As for `forecast`.
    output, overwrite
        A Zarr store to write, as for `fit`.
    **options
        Those of `fit`; ``level``; and ``origins``, the most times to forecast from.

    Returns
    -------
    xarray.Dataset
        ``rmse`` and ``skill`` by ``forecaster`` and ``horizon``; ``local_rmse`` and ``local_skill``
        also by location; and the ``coverage`` of the model's intervals. The forecasters are
        ``model``, ``climatology``, ``persistence``, ``ar1`` and ``lim``.
    """
    named = {k: value for k, value in locals().items() if k in BacktestOptions.model_fields}
    parsed = BacktestOptions.parse(named | options)
    if is_fit(data, parsed.storage_options):
        if weights is None:
            raise InputError("a backtest of a result needs the data too: give them second")
        fitted, data = Fitted(data, parsed.storage_options), weights
        open_data(fitted, data, parsed)
        weights, settings = model_of(fitted)
        settings |= reading_options(fitted, data, parsed)
        parsed = BacktestOptions.parse(settings | named | options)
    return Backtest(data, weights, parsed).run().dataset


def model_of(fitted: Fitted) -> tuple[Any, dict[str, Any]]:
    """The weights and options that repeat a fit. Correlations are found again, on the new span."""
    names = {*ModelOptions.model_fields, "normalize"} - {"covariances", "root_selection"}
    source = fitted.provenance["weights"]["source"]
    again = isinstance(fitted.weights, Latent) or source.startswith("correlation:")
    return source if again else fitted.links, {name: fitted.options.get(name) for name in names}


class Backtest:
    def __init__(self, data: Any, weights: Any, options: BacktestOptions) -> None:
        if options.covariances:
            raise InputError("supplied covariances may include the held-out span: leave them out")
        self.options, self.panel = options, open_panel(data, options)
        time, holdout = self.panel.time, options.holdout
        held = round(holdout if holdout >= 1 else holdout * time.steps)
        early = time.ordered[np.sort(time.slots) < time.steps - held]
        if held < options.steps or len(early) < FEWEST_STEPS:
            raise InputError(
                f"a backtest needs {FEWEST_STEPS} steps to fit and {options.steps} to hold out, "
                f"and has {len(early):,} and {held:,}: change holdout or steps"
            )
        settings = {name: getattr(options, name) for name in FitOptions.model_fields}
        settings |= {"start": label_text(early[0]), "end": label_text(early[-1]), "last": None}
        self.fit = Fit(data, weights, FitOptions.parse(settings | {"output": None}))
        self.head = self.fit.panels[0]
        if len(self.head.time.labels) != len(early):
            raise InputError("cannot split these time labels: use dates or numbers")
        size = 16 * len(METHODS) * options.steps * self.panel.space.size
        require_memory(size, "this backtest", "use fewer steps")
        inputs = [*self.panel.inputs, *self.fit.job.inputs]
        self.job = Job("backtest", options, inputs, options.decisive(defaults=False))

    def run(self) -> Outcome:
        return self.job.run(self._work)

    def _origins(self) -> np.ndarray:
        first, last = self.head.time.steps - 1, self.panel.time.steps - 2
        count = self.options.origins or max(12, _FORECASTS // self.panel.space.size)
        return np.linspace(first, last, min(count, last + 1 - first)).round().astype(int)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        fitted, options = Fitted(self.fit.run().dataset), self.options
        warn_of_covariates(fitted)
        trained = Trained.on(fitted, self.job, self.head, options, scratch / "past")[0]
        origins = self._origins()
        steps = np.unique(origins[:, None] + np.arange(options.steps + 1))
        steps = steps[np.isin(steps, self.panel.time.slots)]
        space = passes.read_maps(self.job, self.panel, steps.tolist(), scratch / "held")

        shape = (options.steps, fitted.space.size)
        squares, counts, inside = (
            np.zeros((len(METHODS), *shape)),
            np.zeros(shape),
            np.zeros(shape[0]),
        )
        for some in np.array_split(
            origins, min(len(origins), -(-len(origins) * shape[1] // _AT_ONCE))
        ):
            state = self._anomalies(fitted, space, steps, some)
            paths = zip(trained.half_widths(), *_paths(trained, state), strict=False)
            for h, (width, *forecasts) in enumerate(paths):
                outcome = self._anomalies(fitted, space, steps, some + h + 1)
                scored = ~np.isnan(outcome + state) & fitted.estimated[:, None]
                counts[h] += scored.sum(axis=1)
                inside[h] += np.sum(scored & (np.abs(forecasts[0] - outcome) <= width[:, None]))
                for k, forecast in enumerate(forecasts):
                    squares[k, h] += np.sum((forecast - outcome) ** 2, axis=1, where=scored)
        inside[np.isnan(trained.widths)] = np.nan
        attrs = self.job.attrs(
            f"backtest on {self.panel.identity.name}",
            options=options.decisive(defaults=True),
            input=self.panel.describe(),
            fit=fitted.provenance,
            guard=trained.describe(),
            origins=len(origins),
        )
        return passes.labelled(fitted, _scores(fitted, squares, counts, inside), attrs)

    def _anomalies(
        self, fitted: Fitted, space: Workspace, kept: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """As (p, steps), by the fit's baselines. A step that the data lack is NaN."""
        time, found = self.panel.time, np.full((fitted.space.size, len(steps)), np.nan)
        for k in np.flatnonzero(np.isin(steps, kept)):
            label, after = time.labels[time.slots == steps[k]], steps[k] + 1 - self.head.time.steps
            found[:, k] = space.gather_row("maps", int(np.searchsorted(kept, steps[k])))
            found[:, k] -= fitted.baseline(label, after)
        return found


def _paths(trained: Trained, state: np.ndarray) -> list[Iterator[Any]]:
    model, components = trained.forecaster, trained.components(state)
    return [
        model.path(state, components),
        itertools.repeat(0.0),
        itertools.repeat(state),
        model.bases.autoregression(state),
        model.bases.inverse_model(model.modes, components),
    ]


def _scores(
    fitted: Fitted, squares: np.ndarray, counts: np.ndarray, inside: np.ndarray
) -> dict[str, xr.Variable]:
    dims, total, count = ("forecaster", "horizon"), squares.sum(axis=2), counts.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        overall = {"rmse": np.sqrt(total / count), "skill": 1 - total / total[1]}
        local = {"rmse": np.sqrt(squares / counts), "skill": 1 - squares / squares[1]}
        variables = {"coverage": xr.Variable("horizon", inside / count, attributes("coverage"))}
    for name, values in overall.items():
        attrs = attributes(name, fitted.units)
        variables[name] = xr.Variable(dims, values, attrs)
        variables[f"local_{name}"] = fitted.space.variable(local[name], attrs, *dims)
    variables["forecaster"] = xr.Variable("forecaster", np.array(METHODS, object))
    return variables | {"horizon": xr.Variable("horizon", np.arange(1, len(count) + 1))}
