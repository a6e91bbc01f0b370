"""Finding the panel's variable in a dataset, and giving it a single dimension of time.

Providers lay time out in many ways. Forecast archives have a start and a lead time, a file of one
map may have no time dimension, and some models spread a date over several variables. `files` and
`in_memory` use these functions to bring all of those to one array over time and space.
"""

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

#: The dimension along which ERA5 has its final and its preliminary data. Each is missing at the
#: times of the other.
_EXPVER = "expver"


def with_labels_decoded(raw: xr.Dataset) -> xr.Dataset:
    """The dataset decoded by the CF conventions, but with its times left as numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # Of several fill values.
        return xr.decode_cf(raw, decode_times=False, decode_timedelta=False)


def described(dataset: xr.Dataset, variable: xr.Variable) -> xr.Variable:
    """A variable with the attributes that say which of its values are missing."""
    variable = variable.copy(deep=False)
    shared = {k: v for k, v in dataset.attrs.items() if cf.MISSING_ATTRS.fullmatch(str(k))}
    own = [v for k, v in (variable.encoding | variable.attrs).items()
           if cf.MISSING_ATTRS.fullmatch(str(k))]  # fmt: skip
    if all(np.all(pd.isna(code)) for code in own):  # Then the file's own code applies.
        variable.attrs |= shared
    if cf.is_ours(dataset):  # Earlier releases copied packed limits onto unpacked values.
        variable.attrs = {k: v for k, v in variable.attrs.items() if k not in cf.LIMITS}
    return variable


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
    return bool(
        _merges(array, options) or _valid_times(array, options) or _lone_time(array, options)
    )


def rearranged(array: xr.DataArray, options: Options) -> xr.DataArray:
    """The array with one dimension of time where it had two or none, and ERA5's versions merged."""
    if _merges(array, options):
        halves = [array.isel({_EXPVER: k}, drop=True) for k in np.argsort(array[_EXPVER].values)]
        merged = halves[0].variable
        for half in halves[1:]:
            merged = merged.fillna(half.variable)
        array = halves[0].copy(data=merged.data)
    if name := _valid_times(array, options):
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
    """Whether the array has ERA5's final and preliminary versions, and `select` picks neither."""
    return array.sizes.get(_EXPVER, 1) > 1 and _EXPVER not in options.select


def _valid_times(array: xr.DataArray, options: Options) -> Hashable | None:
    """The name of a forecast archive's valid times, which vary with both start and lead time."""
    for v in cf.time_variables(array):
        is_chosen = {*v.dims} & {*options.select, options.time_dim}
        if v.ndim == 2 < array.ndim and any(map(cf.is_lead, v.dims)) and not is_chosen:
            return v.name
    return None


def _lone_time(array: xr.DataArray, options: Options) -> Hashable | None:
    """The name of the scalar coordinate that dates a file without a dimension of time."""
    if options.time_dim in array.dims or cf.has_time_dim(array):
        return None
    return next((v.name for v in cf.time_variables(array) if not v.ndim), None)


def stamps_of(dataset: xr.Dataset, array: xr.DataArray, dim: str, options: Options) -> Stamps:
    """The time labels along `dim`: its own, or the dates that another variable holds for it."""

    def of(variable: xr.DataArray) -> Stamps:
        if calendar := dataset.attrs.get("config_calendar_type"):  # MPAS's, for its text.
            variable = variable.assign_attrs({"calendar": calendar} | variable.attrs)
        keys = variable.attrs | variable.encoding
        names = [keys.get("bounds"), f"{variable.name}_bnds", f"{variable.name}_bounds"]
        bounds = next((dataset[name] for name in names if name in dataset.variables), None)
        if bounds is not None and bounds.ndim == 1:
            bounds = bounds.expand_dims(dim)
        return Stamps.of(variable, bounds if bounds is not None and dim in bounds.dims else None)

    candidates = [v for v in cf.time_variables(array) if v.dims == (dim,)]
    candidates.sort(key=lambda v: v.name != options.time_dim)
    if not any(map(cf.holds_dates, candidates)):
        candidates = _dates_in_parts(dataset, dim) + candidates + _other_dates(dataset, dim)
        candidates.sort(key=lambda v: v.name != options.time_dim)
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


def _other_dates(dataset: xr.Dataset, dim: str) -> list[xr.DataArray]:
    """Dates along a dimension, under any name."""
    along = [dataset[name] for name, v in dataset.variables.items() if v.dims == (dim,)]
    return [v for v in along if cf.holds_dates(v)]


def _dates_in_parts(dataset: xr.Dataset, dim: str) -> list[xr.DataArray]:
    """Dates that several variables give together, such as a year, a month and a day."""
    along = {str(name).lower(): v for name, v in dataset.variables.items() if v.dims == (dim,)}
    parts = {p: along[p].values for p in ("year", "month", "day", "hour", "minute") if p in along}
    dates = None
    with contextlib.suppress(ValueError, TypeError):
        if {"year", "month"} <= set(parts):
            dates = pd.to_datetime(pd.DataFrame({"day": 1} | parts)).to_numpy()
        elif "TFLAG" in dataset.variables and dataset["TFLAG"].dims[0] == dim:  # CMAQ
            flags = dataset["TFLAG"].values[:, 0].astype(int)
            dates = pd.to_datetime([f"{d:07}{t:06}" for d, t in flags], format="%Y%j%H%M%S")
        elif {"date", "datesec"} <= set(along):  # CAM
            days = Stamps.of(xr.DataArray(along["date"], name="date")).meant(None, quiet=True)
            dates = days + pd.to_timedelta(along["datesec"].values, "s")
        elif "time_offset" in along and "base_time" in dataset.variables:  # ARM
            start = Stamps.of(dataset["base_time"]).labels[0]
            dates = start + pd.to_timedelta(along["time_offset"].values, "s")
    return [] if dates is None else [xr.DataArray(np.asarray(dates), dims=dim, name="date")]


def with_fixed_positions(array: xr.DataArray, dim: str, where: object) -> xr.DataArray:
    """Keep only the first time's latitudes and longitudes, if a file repeats them over time."""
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
