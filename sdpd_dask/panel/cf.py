"""Telling time, space and other dimensions apart: by CF attributes first, then by name."""

import re
from collections.abc import Iterable
from typing import Literal

import cftime
import xarray as xr

from sdpd_dask.base.errors import InputError, some, suggest, warn

Axis = Literal["lat", "lon"]

_TIME_NAMES = re.compile(r"t|(valid_?)?times?|time_\w+|xtime|dates?|datetime|years?|months?|days?")
_NAMES = {
    "lat": re.compile(r"(nav_|geo|x|t|c|grid_|g\d_)?lat(itude)?(_\w+|cell|s)?"),
    "lon": re.compile(r"(nav_|geo|x|t|c|grid_|g\d_)?(lon|long|lng|longitude)(_\w+|cell|s)?"),
}
_UNITS = {"lat": re.compile(r"degrees?_?n(orth)?"), "lon": re.compile(r"degrees?_?e(ast)?")}
_STANDARD_NAMES = {"lat": "latitude", "lon": "longitude"}
_GRID_NAMES = re.compile(
    r"n?[xyij][ct]?\d?|[rn]?(lat|lon)\w*|rows?|col(umn)?s?|(south_north|west_east)|(nor|eas)th?ing"
    r"|dim_\d|(eta|xi)_rho"
)
_LIST_NAMES = re.compile(r"n?(location|station|site|cell|point|node|sensor)s?(_id)?|values|loc")
_FURTHER_NAMES = re.compile(
    r"expver|\w*lev(el)?s?|members?(_id)?|number|realization|ens(emble)?|depth\w?|height|altitude"
    r"|z|band|step|lead(_?time)?|model|scenario|run|variable|quantile|pressure|isobaric\w*"
)


def _attr(variable: xr.DataArray, name: str) -> str:
    return str(variable.attrs.get(name, variable.encoding.get(name, ""))).strip().lower()


def is_named(axis: Axis, name: object) -> bool:
    return bool(_NAMES[axis].fullmatch(str(name).strip().lower()))


def find_coordinate(axis: Axis, variables: Iterable[xr.DataArray]) -> xr.DataArray | None:
    """The latitude or the longitude among some variables."""
    numeric = [v for v in variables if v.ndim and v.dtype.kind in "iuf"]
    marked = [
        v
        for v in numeric
        if _attr(v, "standard_name") == _STANDARD_NAMES[axis]
        or _UNITS[axis].fullmatch(_attr(v, "units"))
    ]
    named = [v for v in numeric if is_named(axis, v.name)]
    return next(iter(marked + named), None)


def is_periodic_angle(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate is a longitude, true or rotated."""
    return (
        find_coordinate("lon", [coordinate]) is not None
        or _attr(coordinate, "standard_name") == "grid_longitude"
        or coordinate.name == "rlon"
    )


def _time_rank(dataset: xr.Dataset | xr.DataArray, dim: str) -> int:
    """How surely a dimension is time: 2 by type or attributes, 1 by name, 0 not."""
    if dim in dataset.coords:
        labels = dataset.coords[dim]
        if (
            labels.dtype.kind == "M"
            or _attr(labels, "axis") == "t"
            or _attr(labels, "standard_name") == "time"
            or " since " in _attr(labels, "units")
            or (labels.dtype == object and labels.size and _is_date(labels.values.flat[0]))
        ):
            return 2
    return int(bool(_TIME_NAMES.fullmatch(dim.lower())))


def _is_date(label: object) -> bool:
    return isinstance(label, cftime.datetime) or hasattr(label, "to_timestamp")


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
        dataset = dataset.drop_vars("filled", errors="ignore")
    bounds = {_attr(v, key) for v in dataset.coords.values() for key in ("bounds", "climatology")}
    panels = [
        str(name)
        for name, v in dataset.data_vars.items()
        if v.ndim >= 2
        and v.dtype.kind in "biuf"
        and str(name).lower() not in bounds
        and not re.search("_(bnds|bounds)$", str(name))
    ]
    timed = [
        name
        for name in panels
        if any(dim == time_dim or _time_rank(dataset, str(dim)) for dim in dataset[name].dims)
    ]
    if len(candidates := timed or panels) == 1:
        return candidates[0]
    if candidates:
        raise InputError(f"there are several variables: choose var from {some(candidates, 12)}")
    raise InputError(
        "no variable holds numbers over time and space, as a panel must; "
        f"there are: {some(dataset.data_vars, 12) or 'none'}"
    )


def find_time_dim(array: xr.DataArray, time_dim: str | None) -> str:
    dims = [str(dim) for dim in array.dims]
    if time_dim is not None:
        if time_dim not in dims:
            raise InputError(f"there is no dimension {time_dim!r}: {suggest(time_dim, dims)}")
        return time_dim
    ranks = {dim: _time_rank(array, dim) for dim in dims}
    ranks = {dim: rank + 2 * (array.sizes[dim] > 1) for dim, rank in ranks.items() if rank}
    best = [dim for dim, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) != 1:
        raise InputError(
            f"cannot tell which dimension is time: choose time_dim from {some(best or dims)}"
        )
    return best[0]


def find_space_dims(array: xr.DataArray, time_dim: str) -> tuple[str, ...]:
    """The one or two dimensions of space. Any other must have length 1."""
    others = [str(dim) for dim in array.dims if dim != time_dim]
    static = [v for v in array.coords.values() if time_dim not in v.dims]
    lat, lon = find_coordinate("lat", static), find_coordinate("lon", static)
    long = [dim for dim in others if array.sizes[dim] > 1]
    if lat is not None and lon is not None:
        space = [dim for dim in others if dim in (*lat.dims, *lon.dims)]
    else:
        possible = [dim for dim in others if not _is_further(array, dim)]
        space = [dim for dim in possible if _LIST_NAMES.fullmatch(dim.lower())][:1]
        space = space or [dim for dim in possible if _is_grid_dim(array, dim)]
        if not set(long) <= set(space) and (not space or len(long) == 1):
            space = long if len(long) == 1 else [dim for dim in possible if dim in long]
            if len(space) == 2:
                warn(f"taking {some(space)} as the two axes of a grid; if one is not, use select")
    if further := [dim for dim in long if dim not in space] or space[:-2]:
        dim = further[0]
        labels = array[dim].to_numpy()
        raise InputError(
            f"the dimension {dim!r} is neither time nor space, and has {len(labels)} labels "
            f"({some(labels)}): pick one with select, as in --select {dim}={labels[0]}"
        )
    return tuple(space)


def _is_further(array: xr.DataArray, dim: str) -> bool:
    marked = _attr(array[dim], "axis") in ("z", "e") or "positive" in array[dim].attrs
    return marked or bool(_FURTHER_NAMES.fullmatch(dim.lower()))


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
