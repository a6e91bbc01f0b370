"""Checking that two files hold the same quantity at the same locations.

A glob easily matches files of another grid, level or ensemble member, and joining those in time
would give a meaningless series. `files` compares each file with the first by these functions.
"""

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.locations import same_labels

#: The global attributes in which CMIP names a model and a member.
_MODEL_ATTRS = ("source_id", "model_id", "variant_label", "realization")


def refuse_unlike(array: xr.DataArray, first: xr.DataArray, time_dim: str, names: str) -> None:
    """Raise an error if two files' variables differ in name, units, shape or coordinates."""
    units = [str(one.attrs.get("units", "")) for one in (array, first)]
    remedy = "use files that differ only in time"
    if array.name != first.name or units[0] != units[1]:
        what = f"variable or units ({array.name} {units[0]}, {first.name} {units[1]})"
    elif {**array.sizes, time_dim: 0} != {**first.sizes, time_dim: 0}:
        what = f"dimensions ({dict(array.sizes)}, {dict(first.sizes)})"
    else:
        for name, ours in first.coords.items():
            if time_dim in ours.dims or not (ours.ndim or _says_what_is_measured(ours)):
                continue
            if name not in array.coords:
                if not ours.ndim:
                    continue
                what = f"coordinate {name!r}, which only one has"
                break
            a, b = (np.ravel(v.variable.set_dims(ours.dims).values) for v in (array[name], ours))
            if not same_labels(a, b):
                k = int(np.argmax(np.nan_to_num(abs(a - b)) if a.dtype.kind == "f" else a != b))
                what = f"coordinate {name!r} ({a[k]} and {b[k]})"
                remedy += "" if ours.ndim else f", or pick some with --select {name}={b[k]}"
                break
        else:
            return
    raise InputError(f"{names} differ in their {what}: {remedy}")


def _says_what_is_measured(scalar: xr.DataArray) -> bool:
    """Whether a scalar coordinate is a level, a member or the like, and not a date or a version."""
    name = str(scalar.name)
    is_time = cf.may_be_time(scalar) or cf.is_lead(name) or scalar.dtype.kind in "mM"
    return not is_time and name not in ("expver", "spatial_ref", "crs")


def what_is_held(dataset: xr.Dataset, array: xr.DataArray) -> dict[str, str]:
    """The level, member and model that a file's attributes and scalar coordinates name."""
    named = {key: value for key, value in array.attrs.items() if cf.is_further_name(key)}
    named |= {key: dataset.attrs[key] for key in _MODEL_ATTRS if key in dataset.attrs}
    lone = [v for v in array.coords.values() if not v.ndim and _says_what_is_measured(v)]
    if levels := sorted(str(v.name) for v in lone if cf.is_further_name(v.name)):
        named["kind of level"] = " and ".join(levels)
    return {str(key): str(value) for key, value in named.items()}
