"""The `Opened` that every reader of arrays returns, and the search among a file's groups.

NetCDF-4 and Zarr can nest variables in groups, and keep the coordinates in another group than the
values. Both readers use these functions to find the panel's group and gather its coordinates.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import xarray as xr

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.options import Options
from sdpd_dask.panel import cf
from sdpd_dask.panel.sources import StoredVariable


@dataclass(frozen=True)
class Opened:
    """A file or store that is open."""

    #: Lazy, with the values still packed and the codes for missing ones still in them.
    raw: xr.Dataset
    #: For a variable's name: what reads its stored values in a task, and its further attributes.
    reader: Callable[[str], tuple[StoredVariable, dict[str, Any]]]
    #: The variable, if the path or the group has settled it.
    var: str | None = None


def choose_group(groups: Mapping[str, xr.Dataset], options: Options) -> tuple[str, str | None]:
    """The path of the group that holds the panel, and the variable's name within it."""
    var = options.var
    if var is not None:
        group, slash, name = var.rpartition("/")
        found = [path for path in groups if name in groups[path].variables]
        found = [path for path in found if not slash or path.strip("/") == group.strip("/")]
        if len(found) == 1 or "/" in found:
            return min(found, key=len), name
        choices = [f"{path}/{name}" for path in found]
    choices = (var and choices) or [
        f"{path}/{name}" for path, group in groups.items() for name in cf.panel_names(group)
    ]
    if len(choices) == 1 and var is None:
        return choices[0].rpartition("/")[0], choices[0].rpartition("/")[2]
    if len(groups) == 1 or not choices:
        return "/", var
    raise InputError(
        f"the variables are in groups: choose var from {some([c.lstrip('/') for c in choices], 12)}"
    )


def with_inherited(groups: Mapping[str, xr.Dataset], path: str) -> xr.Dataset:
    """A group with the variables of the groups above it, and the coordinates of any other group."""
    own = groups[path]
    variables, sizes = dict(own.variables), dict(own.sizes)
    for other in sorted(groups, key=lambda other: (not f"{path}/".startswith(other), -len(other))):
        is_above = f"{path}/".startswith(f"{other.rstrip('/')}/")
        for name, variable in groups[other].variables.items():
            fits = all(sizes.get(dim, n) == n for dim, n in variable.sizes.items())
            if name not in variables and fits and (is_above or cf.is_label(groups[other][name])):
                variables[name] = variable
                sizes |= variable.sizes
    return unindexed(variables, groups["/"].attrs | own.attrs)


def unindexed(variables: Mapping[Any, xr.Variable], attrs: Mapping[Any, Any]) -> xr.Dataset:
    """A dataset without the indexes for which xarray would read its labels at once."""
    labels = {name: v for name, v in variables.items() if v.dims == (name,)}
    values = {name: v for name, v in variables.items() if name not in labels}
    return xr.Dataset(values, xr.Coordinates(labels, indexes={}), attrs)
