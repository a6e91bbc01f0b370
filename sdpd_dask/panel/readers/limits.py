"""Refusing an input whose declared sizes are beyond the package's limits.

Coordinates are read whole, and a small or corrupt file can declare billions of them. The readers
call these checks first, so that such a file gives an error and does not exhaust the memory.
"""

import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import stamps_at
from sdpd_dask.base.storage import Place
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.locations import MOST_LOCATIONS

MOST_TIMES = 10_000_000
#: Labels of more bytes than this need a file of at least a thousandth of their size.
_LARGE_LABELS = 64 << 20


def refuse_hollow(raw: xr.Dataset, place: Place) -> None:
    """Raise an error if a file is far too small to hold the coordinates that it declares."""
    large = {str(name): v for name, v in raw.variables.items() if v.nbytes > _LARGE_LABELS}
    if not large:
        return
    values = [n for n in cf.panel_names(raw) if not any(cf.is_named(axis, n) for axis in cf.AXES)]
    labels = {name: variable for name, variable in large.items() if name not in values}
    for name, variable in labels.items():
        if variable.dims == (name,) and name.lower() in ("time", "valid_time"):
            refuse_times(variable.size, place)
    if not (declared := sum(variable.nbytes for variable in labels.values())):
        return
    held = sum(stamp.size for stamp in stamps_at(place).values())
    if 0 < 1000 * held < declared:
        name = max(labels, key=lambda name: labels[name].size)
        raise InputError(
            f"{place} declares {labels[name].size:,} labels of {name!r}, and has only {held:,} "
            "bytes, so they were never written: write them, or drop the variable"
        )


def refuse_times(count: int, where: object) -> None:
    if count > MOST_TIMES:
        raise InputError(
            f"there are {count:,} times in {where}, and the limit is {MOST_TIMES:,}: "
            "resample the data, or split them"
        )


def refuse_locations(size: int) -> None:
    if size > MOST_LOCATIONS:
        raise InputError(
            f"there are {size:,} locations, and the limit is {MOST_LOCATIONS:,}: "
            "coarsen the data or split them"
        )
