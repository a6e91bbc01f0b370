"""Getting latitudes and longitudes in degrees, whether they are stored in degrees or radians.

Some models write radians, and not always with units. The readers mark such coordinates with
`with_angle_units`, and whatever measures a distance or takes a region converts them by `degrees`.
"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import warn
from sdpd_dask.panel import cf

#: MPAS and ICON give these in radians, and do not always say so.
_RADIAN_NAMES = re.compile(r"(lat|lon)(Cell|Vertex|Edge)|[cve](lat|lon)")
_A_HAIR = 1e-6


def in_radians(coordinate: xr.DataArray) -> bool:
    return str(coordinate.attrs.get("units", "")).strip().lower().startswith("rad")


def degrees(coordinate: xr.DataArray) -> xr.DataArray:
    """The coordinate in degrees if it is an angle in radians, and otherwise as it is."""
    if not in_radians(coordinate):
        return coordinate
    values = np.degrees(coordinate.to_numpy().astype(float))
    converted = coordinate.variable.to_base_variable().copy(data=values)
    return xr.DataArray(
        converted, name=coordinate.name, attrs=coordinate.attrs | {"units": "degree"}
    )


def with_angle_units(array: xr.DataArray) -> xr.DataArray:
    """Mark positions without units as radians, if their names or their span show that they are."""
    lat, lon = (cf.find_coordinate(axis, array.coords.values()) for axis in cf.AXES)
    if lat is None or lon is None or lat.attrs.get("units") or lon.attrs.get("units"):
        return array
    y, x = (v.to_numpy()[np.isfinite(v.to_numpy())] for v in (lat, lon))
    if not (y.size and x.size and could_be_radians(x, y)):
        return array
    if not _RADIAN_NAMES.fullmatch(str(lat.name)):
        if np.ptp(y) < 2 or np.ptp(x) < 5.3 or np.ptp(x) > 2 * np.pi + _A_HAIR:
            return array
        warn(
            f"{lat.name!r} and {lon.name!r} have no units, and span the globe if they are "
            "radians, so they are taken as such: give them units to settle it"
        )
    return array.assign_coords(
        {v.name: v.assign_attrs(units="radian").variable for v in (lat, lon)}
    )


def could_be_radians(lon: np.ndarray, lat: np.ndarray) -> bool:
    return bool(
        np.abs(lat).max() <= np.pi / 2 + _A_HAIR and np.abs(lon).max() <= 2 * np.pi + _A_HAIR
    )


def repeated_meridians(longitudes: np.ndarray) -> np.ndarray:
    """Which longitudes repeat an earlier one, as 360 repeats 0."""
    return pd.Index(np.round(longitudes.astype(float) % 360, 4) % 360).duplicated()
