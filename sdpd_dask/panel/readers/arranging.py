"""From a dataset to one array over time and space, however its file lays time out."""

import contextlib
import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.base.options import Options
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.angles import with_angle_units
from sdpd_dask.panel.space.locations import same_labels
from sdpd_dask.panel.time.labels import Stamps, is_dated

#: ERA5 puts its final and its preliminary months side by side, each with gaps for the other.
_EXPVER = "expver"


def with_labels_decoded(raw: xr.Dataset) -> xr.Dataset:
    """With text joined, coordinates attached and packing undone. Times stay numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # Of several fill values.
        return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def find_array(dataset: xr.Dataset, var: str | None, time_dim: str | None) -> xr.DataArray:
    """The panel's variable, with the positions, ids and dates that the dataset holds as data."""
    name = cf.find_variable(dataset, var, time_dim)
    array = dataset[name]
    if array.dtype.kind not in "biuf":
        raise InputError(
            f"the variable {name!r} holds {array.dtype}, not real numbers: choose another with var"
        )
    others = [dataset[other] for other, v in dataset.data_vars.variables.items()
              if other != name and set(v.dims) <= set(array.dims)]  # fmt: skip
    beside = [v for v in others if v.ndim < array.ndim or cf.is_label(v)]
    extra = [cf.find_coordinate("lat", beside), cf.find_coordinate("lon", beside)]
    extra += [v for v in beside if v.attrs.get("cf_role") == "timeseries_id" or cf.may_be_time(v)]
    extra += [v for v in beside if not v.ndim and cf.is_further_name(v.name)]
    return with_angle_units(
        array.assign_coords({v.name: v.variable for v in extra if v is not None})
    )


def needs_rearranging(array: xr.DataArray, options: Options) -> bool:
    return bool(_merges(array, options) or _runs(array, options) or _lone_time(array, options))


def rearranged(array: xr.DataArray, options: Options) -> xr.DataArray:
    """With ERA5's halves merged, and with one dimension of time where it had two or none."""
    if _merges(array, options):
        halves = [array.isel({_EXPVER: k}, drop=True) for k in np.argsort(array[_EXPVER].values)]
        merged = halves[0].variable
        for half in halves[1:]:
            merged = merged.fillna(half.variable)
        array = halves[0].copy(data=merged.data)
    if name := _runs(array, options):
        valid = array[name].variable
        plain = array.drop_vars([n for n, v in array.coords.items() if {*v.dims} & {*valid.dims}])
        array = plain.stack({name: valid.dims}, create_index=False).transpose(name, ...)
        array = array.assign_coords({name: (name, valid.values.ravel(), valid.attrs)})
    elif name := _lone_time(array, options):
        time = array[name].variable
        labels = xr.Variable("time", time.values.reshape(1), time.attrs, time.encoding)
        array = array.drop_vars({name, "time"}, errors="ignore").expand_dims("time")
        array = array.assign_coords(time=labels)
    return array


def _merges(array: xr.DataArray, options: Options) -> bool:
    return array.sizes.get(_EXPVER, 1) > 1 and _EXPVER not in options.select


def _runs(array: xr.DataArray, options: Options) -> Hashable | None:
    """The variable with the valid times of a forecast archive, over its runs and their steps."""
    for v in cf.time_variables(array):
        is_chosen = {*v.dims} & {*options.select, options.time_dim}
        if v.ndim == 2 < array.ndim and any(map(cf.is_lead, v.dims)) and not is_chosen:
            return v.name
    return None


def _lone_time(array: xr.DataArray, options: Options) -> Hashable | None:
    """The variable that dates a file of one time, which has no dimension for it."""
    if options.time_dim in array.dims or cf.has_time_dim(array):
        return None
    return next((v.name for v in cf.time_variables(array) if not v.ndim), None)


def stamps_of(dataset: xr.Dataset, array: xr.DataArray, dim: str, options: Options) -> Stamps:
    """The dimension's labels, or the dates that another variable holds for it."""

    def of(variable: xr.DataArray) -> Stamps:
        if calendar := dataset.attrs.get("config_calendar_type"):  # MPAS's, for its text.
            variable = variable.assign_attrs({"calendar": calendar} | variable.attrs)
        keys = variable.attrs | variable.encoding
        name = keys.get("bounds", f"{variable.name}_bnds")
        bounds = dataset[name] if name in dataset.variables else None
        if bounds is not None and bounds.ndim == 1:
            bounds = bounds.expand_dims(dim)
        return Stamps.of(variable, bounds if bounds is not None and dim in bounds.dims else None)

    candidates = [v for v in cf.time_variables(array) if v.dims == (dim,)]
    candidates.sort(key=lambda v: v.name != options.time_dim)
    if not any(map(cf.holds_dates, candidates)):
        candidates += _further_dates(dataset, dim)
    if [v.name for v in candidates] not in ([], [dim]):
        for variable in candidates:
            if variable.name != dim and variable.isnull().any():
                continue
            meant = (stamps := of(variable)).meant(options.date_format, quiet=True)
            is_dates = is_dated(meant) and (
                variable.name == dim or 2 * meant.nunique() > len(meant)
            )
            if is_dates or variable.name == options.time_dim:
                return stamps
    if dim not in array.coords:
        counts = [v for v in candidates if v.dtype.kind in "iuf" and pd.Index(v.values).is_unique]
        return of(counts[0]) if counts else Stamps(pd.RangeIndex(array.sizes[dim]), "")
    return of(array[dim])


def _further_dates(dataset: xr.Dataset, dim: str) -> list[xr.DataArray]:
    """Dates along a dimension under any name, or in parts: a year and a month, or CMAQ's TFLAG."""
    along = {
        str(name).lower(): dataset[name]
        for name, v in dataset.variables.items()
        if v.dims == (dim,)
    }
    found = [v for v in along.values() if cf.holds_dates(v)]
    parts = {part: along[part].values for part in ("year", "month", "day", "hour") if part in along}
    with contextlib.suppress(ValueError, TypeError):
        if {"year", "month"} <= set(parts):
            dates = pd.to_datetime(pd.DataFrame({"day": 1} | parts))
            found.append(xr.DataArray(dates.to_numpy(), dims=dim, name="date"))
        elif "TFLAG" in dataset.variables and dataset["TFLAG"].dims[0] == dim:
            texts = [
                f"{day:07}{clock:06}" for day, clock in dataset["TFLAG"].values[:, 0].astype(int)
            ]
            found.append(
                xr.DataArray(pd.to_datetime(texts, format="%Y%j%H%M%S"), dims=dim, name="date")
            )
    return found


def with_fixed_positions(array: xr.DataArray, dim: str, where: object) -> xr.DataArray:
    """Weather models write the latitudes and longitudes again for every time."""
    timed = [v for v in array.coords.values() if dim in v.dims and v.ndim > 1]
    found = [v for axis in cf.AXES if (v := cf.find_coordinate(axis, timed)) is not None]
    if not found or not array.sizes[dim]:
        return array
    first, last = ({v.name: v.variable.isel({dim: k}).load() for v in found} for k in (0, -1))
    if not all(same_labels(first[name].values, last[name].values) for name in first):
        warn(
            f"the locations of {where} move over time, as a moving nest's do: each is fitted as "
            "one series, and labelled with its first position"
        )
    return array.assign_coords(first)
