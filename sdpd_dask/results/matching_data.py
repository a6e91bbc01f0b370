"""Opening a panel that is to be used with an existing fit.

Forecasts, fills, residuals and diagnoses all take a fit and data. The data are read with the
options that the fit recorded, so that users need not repeat them. They are refused unless their
locations, time step and units are the fit's.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, SdpdError
from sdpd_dask.base.keywords import OPENING, READING
from sdpd_dask.base.options import Options
from sdpd_dask.panel.covariates import with_covariates
from sdpd_dask.panel.opening import names_files, open_panel
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.scatter import KeptPart
from sdpd_dask.panel.sources import ArraySource
from sdpd_dask.panel.space.locations import Space, same_labels
from sdpd_dask.panel.time.labels import label_text
from sdpd_dask.panel.time.zones import in_zone
from sdpd_dask.results.result import Result

_SPAN = ("start", "end", "last")
#: The options that apply to data of any kind.
_GENERAL = {*_SPAN, "missing_values", "duplicates", "consecutive"}


def reading_options(
    fit: Result, data: Any, options: Options, same_span: bool = False
) -> dict[str, Any]:
    """The fit's reading options as far as they apply to `data`, overridden by the user's.

    The fit's `start`, `end` and `last` are kept only if `same_span`.
    """
    if not (about := fit.provenance.get("input")):
        raise InputError("this fit came from covariances alone: fit it with the data to use them")
    stored = dict(about.get("options") or {})
    given = options.given_among(OPENING)
    if not same_span or set(given) & set(_SPAN):
        stored = {name: value for name, value in stored.items() if name not in _SPAN}
    if "region" not in stored:
        stored.pop("coordinates", None)
    elif stored.get("coordinates") == "DataFrame" and "coordinates" not in given:
        raise InputError("the fit's region came from a table in memory: give coordinates again")
    if isinstance(data, xr.Dataset | xr.DataArray):
        select = {dim: v for dim, v in stored.get("select", {}).items() if dim in data.dims}
        stored = {name: stored[name] for name in {*_GENERAL, "region", "date_format"} & set(stored)}
        stored["select"] = select
        stored["time_dim"] = about["time"]["dim"] if about["time"]["dim"] in data.dims else None
        stored["var"] = (
            about["variable"] if about["variable"] in getattr(data, "data_vars", ()) else None
        )
    elif not (names_files(data) or isinstance(data, pd.DataFrame | pd.Series)):
        stored = {name: stored[name] for name in _GENERAL & set(stored)}
    return {name: v for name, v in stored.items() if name in READING} | given


def open_data(
    fit: Result, data: Any, options: Options, same_span: bool = False, covariates: bool = False
) -> Panel:
    """The panel with the fit's transform, and with its `covariates` if they are asked for."""
    if isinstance(data, xr.Dataset | xr.DataArray) and set(fit.space.dims) <= set(data.dims):
        data = data.transpose(..., *fit.space.dims)
    reading = Options(OPENING, reading_options(fit, data, options, same_span))
    looks_ahead = "future" in options.table  # A forecast starts from the last observation.
    panel = _in_the_order_of(fit.space, open_panel(data, reading, looks_ahead))
    refuse_other_locations(panel.space, fit.space, panel.identity.name)
    # The fit's seasons go by the clock of its own zone, which is UTC if it records none.
    labels = in_zone(panel.time.labels, fit.provenance["input"]["time"].get("zone"))
    panel = replace(panel, time=replace(panel.time, labels=labels))
    now, about = panel.describe(), fit.provenance["input"]
    comparable = panel.time.labelled and bool(now["time"]["calendar"]) == bool(
        about["time"]["calendar"]
    )
    if comparable and abs(now["time"]["step"] / about["time"]["step"] - 1) > 0.1:
        raise InputError("the data's time step is not the fit's: resample them, or fit again")
    if now["units"] and about["units"] and now["units"] != about["units"]:
        raise InputError(
            f"the data are in {now['units']!r} and the fit in {about['units']!r}: convert them"
        )
    if covariates:
        panel = with_covariates(panel, data, fit.options.get("exog") or (), reading)
        ordered = tuple(_in_the_order_of(fit.space, other) for other in panel.covariates)
        panel = replace(panel, covariates=ordered)
    return panel.transformed(fit.options.get("transform"))


def _in_the_order_of(space: Space, panel: Panel) -> Panel:
    """Reorder a table's locations to match `space`, if it has the same ones in another order."""
    ours, theirs = space.ids(), panel.space.ids()
    if ours is None or theirs is None or not isinstance(panel.source, ArraySource):
        return panel
    listed = pd.Index(theirs.astype(str))
    order = listed.get_indexer(ours.astype(str)) if listed.is_unique else np.array([-1])
    is_another = (np.diff(order) < 0).any() and len(set(order) - {-1}) == len(ours) == len(theirs)
    if not is_another or not isinstance(table := panel.source.array, KeptPart):
        return panel
    coords = panel.space.coords.isel({panel.space.dims[0]: order})
    source = ArraySource(replace(table, columns=np.asarray(table.columns)[order]))
    return replace(panel, source=source, space=replace(panel.space, coords=coords))


def refuse_other_locations(theirs: Space, ours: Space, source: str = "the data") -> None:
    """Raise unless the data's locations, `theirs`, are the fit's, `ours`, in the same order."""
    shapes = [dict(zip(space.dims, space.shape, strict=True)) for space in (theirs, ours)]
    alike = theirs.shape == ours.shape or (theirs.size == ours.size and not theirs.located)
    if not alike or (theirs.dims != ours.dims and set(theirs.dims) == set(ours.dims)):
        raise InputError(
            f"the locations of {source} are {shapes[0]} and the fit's {shapes[1]}: "
            "give the same ones, in the same order"
        )
    renamed = dict(zip(ours.dims, theirs.dims, strict=False))
    for coordinate in ours.located:
        name = renamed.get(str(coordinate.name), coordinate.name)
        other = next((v for v in theirs.located if v.name == name), None)
        if other is None:
            continue
        if other.dims == tuple(renamed.get(str(dim)) for dim in coordinate.dims):
            a, b = other.to_numpy().ravel(), coordinate.to_numpy().ravel()
        else:
            a, b = theirs.flat(other), ours.flat(coordinate)
        if not same_labels(a, b):
            k = int(np.argmax(a.astype(str) != b.astype(str)))
            raise InputError(
                f"{name!r} in {source} is not the fit's, with the same labels in the same order "
                f"(it has {a[k]} for {b[k]}): "
                "select or reindex the data to match the result"
            )


def original_data(fit: Result, options: Options) -> Panel | None:
    """The fit's own input, if it is still there on a local disk, unchanged."""
    about = fit.provenance.get("input")
    if not about or not about["files"] or "://" in about["source"]:
        return None
    try:
        panel = open_data(fit, about["source"], options, same_span=True, covariates=True)
    except SdpdError:
        return None
    pairs = [("sha256", panel.identity.digest), ("part_sha256", panel.identity.part_digest)]
    return panel if any(now and now == about.get(key) for key, now in pairs) else None


def fitted_data(fit: Result, data: Any, options: Options) -> Panel:
    """The very panel that was fitted: the fit's own input, or the fit's part of `data`.

    It gets the fit's positions, which may have come from a table of coordinates.
    """
    panel = original_data(fit, options) if data is None else _fitted_part(fit, data, options)
    if panel is None:
        raise InputError(
            "the errors need the data of the fit, which were in memory or remote, or have moved "
            "or changed: give the data too"
        )
    return replace(panel, space=fit.space) if panel.space.shape == fit.space.shape else panel


def _fitted_part(fit: Result, data: Any, options: Options) -> Panel:
    if isinstance(data, xr.Dataset | xr.DataArray):  # The member that the user chose by `.sel`.
        chosen = {dim: v.values for dim, v in fit.dataset.coords.items() if not v.ndim}
        data = data.sel({k: v for k, v in chosen.items() if v[()] in data.indexes.get(k, ())})
    panel = open_data(fit, data, options, same_span=True, covariates=True)
    first, last = (fit.provenance["input"]["time"][end] for end in ("first", "last"))
    if [first, last] == [*map(label_text, panel.time.ordered[[0, -1]])]:
        return panel
    times = [*map(label_text, (panel.stored_time or panel.time).ordered)]
    dropped = panel.stored_time is not None  # Differences have lost the first time.
    if first not in times[dropped:] or last not in times:
        raise InputError(
            f"the fit is of the times {first} to {last}, and the data have {times[0]} to "
            f"{times[-1]}: give data that cover the fit"
        )
    span = options.replace(start=times[times.index(first) - dropped], end=last)
    return open_data(fit, data, span, covariates=True)
