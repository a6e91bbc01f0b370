"""Recognising the variable, the time and the coordinates of a dataset.

Users need not say which dimension is time or which variable is the latitude. These functions decide
by the attributes of the Climate and Forecast (CF) conventions where a file has them, and otherwise
by the names that data providers commonly use. The readers, the builders of W and the maps all use
them. A "further" dimension is one that is neither time nor space, such as a level.
"""

import datetime
import re
from collections.abc import Iterable
from typing import Literal

import cftime
import xarray as xr

from sdpd_dask.base.errors import InputError, some, suggest, warn

Axis = Literal["lat", "lon"]
AXES: tuple[Axis, Axis] = ("lat", "lon")
#: The CF attributes of a latitude and a longitude in degrees.
ATTRS = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}

#: The attributes that bound a variable's values, and those that give a code for missing ones.
LIMITS = ("valid_range", "valid_min", "valid_max")
MISSING_ATTRS = re.compile(
    r"_?(no_?data(_?val(ue)?s?)?|(fill|f?missing|codemissing)_?values?)", re.I
)

_TIME_NAMES = re.compile(
    r"t|(valid_?)?times?|time_\w+|xtime|dates?|datetime|years?|months?|days?|tstep"
)
_LEAD_NAMES = re.compile(r"steps?|lead(_?time)?|forecast_period|prediction_timedelta")
_NAMES = {
    "lat": re.compile(r"(nav_|geo|x|t|c|grid_|g\d_)?lat(itude)?(_\w+|cell|s)?"),
    "lon": re.compile(r"(nav_|geo|x|t|c|grid_|g\d_)?(lon|long|lng|longitude)(_\w+|cell|s)?"),
}
_UNITS = {"lat": re.compile(r"degrees?_?n(orth)?"), "lon": re.compile(r"degrees?_?e(ast)?")}
_GRID_NAMES = re.compile(
    r"n?[xyij][ct]?\d?|[rn]?(lat|lon)\w*|rows?|col(umn)?s?|(south_north|west_east)|(nor|eas)th?ing"
    r"|dim_\d|(eta|xi)_rho"
)
_LIST_NAMES = re.compile(r"n?(location|station|site|cell|point|node|sensor)s?(_id)?|values|loc")
_FURTHER_NAMES = re.compile(
    r"expver|\w*lev(el)?s?|members?(_id)?|number|realization|ens(emble)?|depth\w?|height|altitude"
    r"|z|band|step|lead(_?time)?|model|scenario|run|variable|quantile|pres(sure)?|isobaric\w*"
)


def _attr(variable: xr.DataArray, name: str) -> str:
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip().lower()


def is_named(axis: Axis, name: object) -> bool:
    return bool(_NAMES[axis].fullmatch(str(name).strip().lower()))


def _is_marked(axis: Axis, variable: xr.DataArray) -> bool:
    """Whether a variable's standard name or units say that it is the latitude or longitude."""
    has_units = _UNITS[axis].fullmatch(_attr(variable, "units")) is not None
    return has_units or _attr(variable, "standard_name") == ATTRS[axis]["standard_name"]


def find_coordinate(axis: Axis, variables: Iterable[xr.DataArray]) -> xr.DataArray | None:
    """The latitude or the longitude among some variables."""
    numeric = [v for v in variables if v.ndim and v.dtype.kind in "iuf"]
    marked = [v for v in numeric if _is_marked(axis, v)]
    named = [v for v in numeric if is_named(axis, v.name)]
    return next(iter(marked + named), None)


def is_periodic_angle(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is a longitude, true or rotated."""
    return (
        find_coordinate("lon", [coordinate]) is not None
        or _attr(coordinate, "standard_name") == "grid_longitude"
        or coordinate.name == "rlon"
    )


def holds_dates(variable: xr.DataArray) -> bool:
    """Whether a variable holds dates, going by its type or by units such as "days since"."""
    if variable.dtype == object:
        first = variable.variable[(0,) * variable.ndim].values.item() if variable.size else None
        return isinstance(first, cftime.datetime | datetime.date) or hasattr(first, "to_timestamp")
    units = _attr(variable, "units")
    return variable.dtype.kind == "M" or " since " in units or "%y%m" in units


def _is_marked_time(variable: xr.DataArray) -> bool:
    return _attr(variable, "axis") == "t" or _attr(variable, "standard_name") == "time"


def may_be_time(variable: xr.DataArray) -> bool:
    """Whether a variable may say when the values are from. One named T is rather a temperature."""
    name = str(variable.name).lower()
    if name.endswith(("_bnds", "_bounds")) or variable.dtype.kind == "m":
        return False
    if _is_marked_time(variable) or (
        holds_dates(variable) and re.search("time|date|stamp|^t$", name)
    ):
        return True
    return bool(_TIME_NAMES.fullmatch(name)) and name != "t" and not name.startswith("time_")


def time_variables(array: xr.DataArray) -> list[xr.DataArray]:
    """The coordinates that may hold the times, the likeliest first."""

    def doubt(variable: xr.DataArray) -> tuple[bool, ...]:
        name = str(variable.name)
        is_start = re.search("ref|init", name + _attr(variable, "standard_name")) is not None
        is_plain = _attr(variable, "standard_name") == "time" or name.lower() in ("time", "times")
        return name != "valid_time", is_start, name not in array.dims, not is_plain

    found = [array.coords[name] for name in array.coords]
    found = [v for v in found if may_be_time(v) or (v.name in array.dims and holds_dates(v))]
    return sorted(found, key=doubt)


def is_lead(name: object) -> bool:
    """Whether a dimension counts the steps of a forecast."""
    return bool(_LEAD_NAMES.fullmatch(str(name).lower()))


def is_further_name(name: object) -> bool:
    """Whether a name is that of a level, a member or the like."""
    return bool(_FURTHER_NAMES.fullmatch(str(name).lower()))


def is_list_dim(dim: str) -> bool:
    """Whether a dimension's name is that of a list of locations, such as "station" or "cell"."""
    return bool(_LIST_NAMES.fullmatch(dim.lower()))


def is_label(variable: xr.DataArray) -> bool:
    """Whether a variable holds ids, times or positions, and so cannot be the panel's values."""
    if variable.attrs.get("cf_role") or _is_marked_time(variable) or holds_dates(variable):
        return True
    is_named_so = str(variable.name).lower() in ("lat", "lon", "latitude", "longitude")
    return is_named_so or any(_is_marked(axis, variable) for axis in AXES)


def has(array: xr.DataArray, name: str) -> bool:
    """Whether an array has a dimension or a coordinate of this name."""
    return name in array.dims or name in array.coords


def is_ours(dataset: xr.Dataset) -> bool:
    """Whether this package wrote the dataset."""
    return '"format_version"' in str(dataset.attrs.get("provenance", ""))[:200]


def _time_rank(array: xr.DataArray, dim: str) -> int:
    """The evidence that a dimension is time: 3 its labels, 2 its name, 1 dates along it, 0 none."""
    if dim in array.coords and (holds_dates(array[dim]) or _is_marked_time(array[dim])):
        return 3
    if _TIME_NAMES.fullmatch(dim.lower()):
        return 2
    return int(any(v.dims == (dim,) for v in time_variables(array)))


def has_time_dim(array: xr.DataArray) -> bool:
    return any(_time_rank(array, str(dim)) for dim in array.dims)


def panel_names(dataset: xr.Dataset) -> list[str]:
    """The variables that could be a panel, or one file's part of it."""
    variables = dataset.variables
    labels = {
        name
        for v in variables.values()
        for key in ("bounds", "climatology", "coordinates")
        for name in str(v.attrs.get(key, v.encoding.get(key, ""))).split()
    }
    ragged = {v.attrs.get("sample_dimension") for v in variables.values()}
    ragged |= {v.dims[0] for v in variables.values() if "instance_dimension" in v.attrs}
    is_one_time = any(not v.ndim and may_be_time(dataset[name]) for name, v in variables.items())
    numeric = {
        str(name): v
        for name, v in dataset.data_vars.variables.items()
        if v.dtype.kind in "biuf"
        and name not in labels
        and "instance_dimension" not in v.attrs
        and not re.search("_(bnds|bounds)$", str(name))
        and not is_label(dataset[name])
    }
    found = [name for name, v in numeric.items() if v.ndim > 1 or set(v.dims) & ragged]
    return found or [name for name, v in numeric.items() if v.ndim and is_one_time]


def find_variable(dataset: xr.Dataset, var: str | None, time_dim: str | None) -> str:
    """The variable that the user named, or the only one that is a panel."""
    if var is not None:
        if var not in dataset.data_vars:
            raise InputError(f"there is no variable {var!r}: {suggest(var, dataset.data_vars)}")
        return var
    ours = str(dataset.attrs.get("provenance", ""))[:60]
    if '"kind": "fit"' in ours:
        raise InputError("this is the result of a fit: give the data here")
    if '"kind": "filled panel"' in ours:
        marks = (str(one.attrs.get("ancillary_variables", "")) for one in dataset.values())
        dataset = dataset.drop_vars(["filled", *" ".join(marks).split()], errors="ignore")
    panels = panel_names(dataset)
    if len(panels) > 1:
        timed = [n for n in panels if time_dim in dataset[n].dims or has_time_dim(dataset[n])]
        panels = timed or panels
    if len(panels) == 1:
        return panels[0]
    if panels:
        raise InputError(f"there are several variables: choose var from {some(panels, 12)}")
    raise InputError(
        "no variable holds numbers over time and space, as a panel must; "
        f"there are: {some(dataset.data_vars, 12) or 'none'}"
    )


def find_time_dim(array: xr.DataArray, time_dim: str | None) -> str:
    """The dimension of time. The user's `time_dim` may name it, or a variable along it."""
    dims = [str(dim) for dim in array.dims]
    if time_dim in array.coords and array[time_dim].ndim == 1:
        return str(array[time_dim].dims[0])
    if time_dim is not None:
        if time_dim not in dims:
            raise InputError(f"there is no dimension {time_dim!r}: {suggest(time_dim, dims)}")
        return time_dim
    ranks = {dim: _time_rank(array, dim) for dim in dims}
    ranks = {dim: rank + 3 * (array.sizes[dim] > 1) for dim, rank in ranks.items() if rank}
    best = [dim for dim, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) != 1:
        raise InputError(
            f"cannot tell which dimension is time: choose time_dim from {some(best or dims)}"
        )
    return best[0]


def find_space_dims(array: xr.DataArray, time_dim: str, quiet: bool = False) -> tuple[str, ...]:
    """The one or two dimensions of space. Any other must have length 1."""
    others = [str(dim) for dim in array.dims if dim != time_dim]
    static = [v for v in array.coords.values() if time_dim not in v.dims]
    lat, lon = find_coordinate("lat", static), find_coordinate("lon", static)
    long = [dim for dim in others if array.sizes[dim] > 1]
    if lat is not None and lon is not None:
        space = [dim for dim in others if dim in (*lat.dims, *lon.dims)]
    else:
        possible = [dim for dim in others if not _is_further(array, dim)]
        space = [dim for dim in possible if is_list_dim(dim)][:1]
        space = space or [dim for dim in possible if _is_grid_dim(array, dim)]
        if not set(long) <= set(space) and (not space or len(long) == 1):
            space = long if len(long) == 1 else [dim for dim in possible if dim in long]
            if len(space) == 2 and not quiet:
                warn(f"taking {some(space)} as the two axes of a grid; if one is not, use select")
    if further := [dim for dim in long if dim not in space] or space[:-2]:
        dim = further[0]
        labels = array[dim].to_index()
        raise InputError(
            f"the dimension {dim!r} is neither time nor space, and has {len(labels)} labels "
            f"({some(labels)}): pick one with select, as in --select {dim}={labels[0]}"
        )
    return tuple(space)


def _is_further(array: xr.DataArray, dim: str) -> bool:
    marked = _attr(array[dim], "axis") in ("z", "e") or "positive" in array[dim].attrs
    return marked or is_further_name(dim)


def _is_grid_dim(array: xr.DataArray, dim: str) -> bool:
    return (
        _attr(array[dim], "axis") in ("x", "y")
        or _attr(array[dim], "standard_name").startswith(("projection_", "grid_"))
        or bool(_GRID_NAMES.fullmatch(dim.lower()))
    )


def find_projected(axis: str, variables: Iterable[xr.DataArray]) -> xr.DataArray | None:
    """The plane coordinate "x" or "y" among some variables."""
    names = (axis, f"{axis}c", {"x": "easting", "y": "northing"}[axis])
    for v in variables:
        marked = _attr(v, "standard_name") == f"projection_{axis}_coordinate"
        named = _attr(v, "axis") == axis or str(v.name).lower() in names
        if v.ndim and v.dtype.kind in "iuf" and (marked or named):
            return v
    return None
