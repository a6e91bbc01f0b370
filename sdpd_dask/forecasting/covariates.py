"""The covariates' contribution x'β to the forecasts of a fit with `exog`.

Only the model's own formula uses covariates. `Future` reads the values that the user gives for the
times ahead. `known_effects` combines them with the past values for `forecast` and `backtest`, and
`past_effects` serves the forward trials.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.keywords import OPENING
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine
from sdpd_dask.engine.parts import computed, fetch
from sdpd_dask.engine.passes.picking import read_maps, read_series
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.covariates import open_dataset, parse_term
from sdpd_dask.panel.opening import names_files, open_panel
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.time.labels import Stamps, is_dated, label_text, ticks_of
from sdpd_dask.results.matching_data import reading_options, refuse_other_locations

#: Given origins and a number of steps after them, returns x'β then, as (locations, origins).
Effects = Callable[[np.ndarray, int], np.ndarray]


def terms_of(fit: Model) -> list[tuple[str, bool, int]]:
    """Each term's covariate, whether it is a spatial lag, and its lag in time."""
    known = list(fit.dataset["covariate"].values) if "covariate" in fit.dataset else []
    return [parse_term(label, known) for label in fit.options.get("exog") or ()]


def needs_past(fit: Model) -> bool:
    """Whether the covariates' values up to now bear on the next step."""
    terms = terms_of(fit)
    return any(lag for *_, lag in terms) or bool(terms and "error_memory" in fit.dataset)


def warn_of_unknown_future(fit: Model, steps: int, remedy: str = "") -> None:
    if any(lag < steps for *_, lag in terms_of(fit)):
        warn(
            "the covariates' future values are unknown, so the forecast holds them at their "
            f"means{remedy}"
        )


class Future:
    """The covariates at the times to forecast, read from the option `future` and checked."""

    def __init__(
        self, fit: Model, future: Any, times: pd.Index, time_dim: str, options: Options
    ) -> None:
        terms = terms_of(fit)
        if not terms or "x_mean" not in fit.dataset:
            cause = "an earlier release made this fit" if terms else "this fit has no covariates"
            raise InputError(f"future gives covariates' values, but {cause}: fit again with exog")
        self.fit, self.options, self.time_dim = fit, options, time_dim
        #: By covariate, (steps, p) or (steps, 1). A covariate that enters only with a lag needs
        #: that many steps fewer.
        self.values: dict[str, np.ndarray] = {}
        for name in dict.fromkeys(name for name, *_ in terms):
            needed = times[: max(0, len(times) - min(lag for n, _, lag in terms if n == name))]
            empty = np.empty((0, 1))
            self.values[name] = self._read(future, name, needed) if len(needed) else empty
        self.identity = Identity("the future covariates", digest(*self.values.values()))

    def _read(self, future: Any, name: str, times: pd.Index) -> np.ndarray:
        if isinstance(future, xr.Dataset | Mapping):
            if name not in future:
                raise InputError(f"future lacks the covariate {name!r}: it has {some(future)}")
            return self._of_array(future[name], name, times)
        if names_files(future) and not isinstance(future, list | tuple):
            with open_dataset(Place.of(future, self.options.storage_options)) as dataset:
                if dataset is not None:
                    return self._read(dataset, name, times)
        settings = reading_options(self.fit, future, Options(OPENING, {}))
        settings |= {"var": name, "storage_options": self.options.storage_options}
        panel = open_panel(future, Options(OPENING, settings))
        refuse_other_locations(panel.space, self.fit.space)
        rows = _rows_at(panel.time.labels, times, name)
        whole = [edges[[0, -1]] for edges in panel.source.edges]
        values = fetch(computed(panel.source.loaders(whole)[0]), np.dtype(float))[rows]
        return np.where(np.isin(values, panel.missing_values), np.nan, values)

    def _of_array(self, array: Any, name: str, times: pd.Index) -> np.ndarray:
        space, dim = self.fit.space, self.time_dim
        if isinstance(array, xr.DataArray):
            if set(array.dims) not in ({dim}, {dim, *space.dims}):
                raise InputError(
                    f"future's {name!r} has the dimensions {array.dims}: give it over "
                    f"{some([dim, *space.dims])}, or over time alone"
                )
            if dim in array.coords:
                labels = Stamps.of(array[dim]).meant(None)
                array = array.isel({dim: _rows_at(labels, times, name)})
            if array.ndim > 1:
                array = array.transpose(dim, *space.dims)
                found = Space.of(array.coords.to_dataset(), array, space.dims)
                refuse_other_locations(found, space)
        try:
            values = np.asarray(array, float)
        except (TypeError, ValueError):
            raise InputError(f"future's {name!r} does not hold numbers: convert it") from None
        if not values.ndim or len(values) < len(times) or values[0].size not in (1, space.size):
            raise InputError(
                f"future's {name!r} has the shape {values.shape}: give {len(times)} step(s), each "
                f"with one value or with one for each of the {space.size:,} locations"
            )
        return values[: len(times)].reshape(len(times), -1)


def _rows_at(labels: pd.Index, times: pd.Index, name: str) -> np.ndarray:
    """The nearest label to each time, which must be within a fraction of a step of it."""
    apart = np.abs(ticks_of(labels) - ticks_of(times)[:, None])
    if not (is_dated(labels) if is_dated(times) else labels.dtype.kind in "iufm"):
        apart[:] = np.inf
    step = np.diff(np.sort(ticks_of(labels))).min(initial=np.inf)
    lacking = ~(apart.min(axis=1, initial=np.inf) <= (0.4 * step if np.isfinite(step) else 0))
    if lacking.any():
        missing = some([label_text(time) for time in times[lacking]], 3)
        raise InputError(f"future has no {name!r} at {missing}: give it, or forecast fewer steps")
    return apart.argmin(axis=1)


def known_effects(
    fit: Model,
    panel: Panel,
    origins: np.ndarray,
    removed: Callable[[int, str], np.ndarray],
    future: Future | None,
    engine: Engine,
) -> Effects:
    """x'β from the panel's covariates up to each origin, and from `future` after its end.

    A value that is unknown at the origin counts as an anomaly of zero. `removed(step, name)` gives
    a covariate's baseline.
    """
    terms, end = terms_of(fit), panel.time.steps
    back = np.arange(1 + max((lag for *_, lag in terms), default=0))
    steps = np.unique((origins[:, None] - back).clip(0)).tolist()
    readers: dict[tuple[str, int], Callable[[], np.ndarray]] = {}
    for k, covariate in enumerate(panel.covariates):
        run, maps = read_maps(engine.within(f"covariate-{k}"), covariate, steps)
        for number, step in enumerate(steps):
            readers[str(covariate.name), step] = partial(run.one_map, maps, number)
    for name, values in future.values.items() if future else ():
        readers |= {(name, step): x.copy for step, x in enumerate(values, end)}

    def anomalies(name: str, step: int) -> np.ndarray:
        return readers[name, step]() - removed(step, name)

    gaps = sum(np.count_nonzero(~np.isfinite(anomalies(*at)) & fit.estimated) for at in readers)
    if gaps:
        warn(f"{gaps:,} value(s) of the covariates are missing, and are taken to be at their means")

    def effects(origins: np.ndarray, ahead: int) -> np.ndarray:
        total = np.zeros((fit.space.size, len(origins)))
        for beta, (name, spatial, lag) in zip(fit.beta, terms, strict=True):
            x = np.zeros_like(total)
            for column, step in enumerate((origins + ahead - lag).tolist()):
                if (future or ahead <= lag) and (name, step) in readers:
                    x[:, column] = np.nan_to_num(anomalies(name, step), posinf=0, neginf=0)
            total += beta[:, None] * (fit.weights @ x if spatial else x)
        return total

    return effects


def past_effects(
    fit: Model, panel: Panel, patch: np.ndarray, engine: Engine
) -> list[tuple[int, np.ndarray]]:
    """For each term, its lag in time and its part of x'β on a patch as (locations, T)."""
    anomalies, found = [], []
    for k, covariate in enumerate(panel.covariates):
        values = read_series(engine.within(f"patch-{k}"), covariate, patch)
        series = Series.fit(values, fit.seasons(panel))
        anomalies.append(np.nan_to_num(series.own(np.arange(len(patch)))))
    for beta, term in zip(fit.beta[:, patch], panel.terms, strict=False):
        x = np.pad(anomalies[term.covariate], [(0, 0), (term.lag, 0)])[:, : panel.time.steps]
        x = fit.weights[patch][:, patch] @ x if term.spatial else x  # type: ignore[index]
        found.append((term.lag, beta[:, None] * x))
    return found
