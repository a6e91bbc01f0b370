"""The `Space` of a panel: its locations' labels and positions, and the grid that they form.

The models see the locations as a flat list, numbered from 0. A `Space` keeps the input's
coordinates, so that W can be built from them and estimates can be put back on the input's own grid.
`readers.labelled` makes it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.angles import degrees, repeated_meridians
from sdpd_dask.panel.space.mesh import Mesh

#: Locations and links are numbered in 32 bits, and a grid has four links for each location.
MOST_LOCATIONS = 500_000_000

_STALE_ATTRS = {"actual_range", "scale_factor", "add_offset", "coordinates", "mesh", *cf.LIMITS}
_STALE_ATTRS |= {"flag_values", "flag_meanings"}
_OUTLINES = ("outline_xy", "outline_size", "outline_location")
_METRES = {"m": 1.0, "metre": 1.0, "meter": 1.0, "metres": 1.0, "meters": 1.0, "km": 1e3}


class Points(NamedTuple):
    """Every location's position: degrees on the sphere, or plane coordinates."""

    x: np.ndarray
    y: np.ndarray
    spherical: bool
    metres: float | None = None  #: The length of a plane coordinate's unit, if known.


@dataclass(frozen=True)
class Space:
    """A grid or a list of locations, which are numbered in row-major order of `dims`."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    #: The coordinates over `dims`, with their bounds and the CRS, ready to be written.
    coords: xr.Dataset
    grid_mapping: str | None = None
    #: The two coordinates that were stacked into a single dimension, if any.
    stacked: tuple[str, ...] = ()
    #: For contiguity among a list of locations, and not stored: the mesh that they belong to, or
    #: their shapely geometries and how those were matched to them.
    mesh: Mesh | None = None
    shapes: tuple[np.ndarray, str] | None = None

    @classmethod
    def of(cls, dataset: xr.Dataset, array: xr.DataArray, dims: tuple[str, ...]) -> "Space":
        """The space of an array's dimensions `dims`, with its coordinates loaded."""
        shape = tuple(array.sizes[dim] for dim in dims)
        if math.prod(shape) < 2:
            raise InputError("there is only one location, and a spatial model needs at least two")
        stacked: tuple[str, ...] = ()
        for dim in dims:
            if isinstance(index := array.indexes.get(dim), pd.MultiIndex):
                array, stacked = array.reset_index(dim), tuple(map(str, index.names))
        kept = {
            name: coordinate.variable
            for name, coordinate in array.coords.items()
            if set(coordinate.dims) <= set(dims)
            and (coordinate.ndim or coordinate.dtype.kind in "iuf")
        }
        mapping = _reference(array.variable, "grid_mapping")
        if mapping is None and "healpix_nside" in getattr(dataset.get("crs"), "attrs", {}):
            mapping = "crs"
        # Outlines know their locations by number, which holds only while none was dropped.
        rings = dataset.variables.get("outline_location")
        is_whole = rings is not None and rings.attrs.get("location_count") == math.prod(shape)
        outlines = _OUTLINES if is_whole else ()
        for name in [mapping, *outlines, *(_reference(v, "bounds") for v in kept.values())]:
            if name is not None and name in dataset.variables:
                kept[name] = dataset.variables[name]
        coords = xr.Dataset(coords={name: _plain(v, kept) for name, v in kept.items()})
        space = cls(dims, shape, coords, mapping if mapping in kept else None, stacked)
        space._refuse_repeated_meridian()
        return space

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def located(self) -> list[xr.DataArray]:
        """The coordinates that vary over the locations."""
        return [v for v in self.coords.coords.values() if v.ndim and set(v.dims) <= set(self.dims)]

    def flat(self, coordinate: xr.DataArray) -> np.ndarray:
        """A coordinate's value at every location."""
        sizes = dict(zip(self.dims, self.shape, strict=True))
        return coordinate.variable.set_dims(sizes).to_numpy().ravel()

    def listed(self, dim: str, prefix: str = "") -> dict[str, xr.Variable]:
        """The coordinates of all locations, along one new dimension."""
        is_list = len(self.dims) == 1
        return {
            dim if is_list and v.name == self.dims[0] else f"{prefix}{v.name}": xr.Variable(
                dim, self.flat(v), {k: a for k, a in v.attrs.items() if k not in ("bounds", "axis")}
            )
            for v in self.located
        }

    def ids(self) -> np.ndarray | None:
        """The locations' own labels, if they are a list that has some."""
        if len(self.dims) > 1:
            return None
        roles = [v for v in self.located if v.attrs.get("cf_role") == "timeseries_id"]
        named = [v for v in self.located if v.name == self.dims[0]]
        return next((v.to_numpy() for v in roles + named), None)

    def points(self) -> Points | None:
        """Every location's position, or None if the locations have no coordinates."""
        lat, lon = cf.find_coordinate("lat", self.located), cf.find_coordinate("lon", self.located)
        if lat is not None and lon is not None:
            x, y = (_decimal(self.flat(degrees(v))) for v in (lon, lat))
            return Points(_without_codes(x, 720), _without_codes(y, 90.001), spherical=True)
        east, north = (cf.find_projected(axis, self.located) for axis in "xy")
        if east is None or north is None:
            return None
        metres = _METRES.get(str(east.attrs.get("units", "")).lower())
        return Points(_decimal(self.flat(east)), _decimal(self.flat(north)), False, metres)

    def outlines(self) -> list[tuple[int, np.ndarray]]:
        """For maps: the number of each ring's location, and the ring's x and y as (n, 2).

        Outer rings run anticlockwise and holes clockwise. Without polygons there are none.
        """
        if "outline_xy" not in self.coords:
            return []
        points, sizes, owners = (self.coords[name].to_numpy() for name in _OUTLINES)
        return list(zip(owners.tolist(), np.split(points, np.cumsum(sizes)[:-1]), strict=True))

    def variable(self, values: Any, attrs: Mapping[str, Any], *leading: str) -> xr.Variable:
        """Values whose last axis is the location number, back on the grid."""
        crs = {"grid_mapping": self.grid_mapping} if self.grid_mapping else {}
        shaped = values.reshape(*values.shape[: len(leading)], *self.shape)
        return xr.Variable((*leading, *self.dims), shaped, {**attrs, **crs})

    def _refuse_repeated_meridian(self) -> None:
        for axis in self.located if len(self.dims) == 2 else ():
            if axis.ndim == 1 and cf.is_periodic_angle(axis):
                values = degrees(axis).to_numpy()
                if (repeats := repeated_meridians(values)).any():
                    raise InputError(
                        f"the meridian {some(values[repeats])} of {axis.name!r} repeats another: "
                        f"drop it, or use --region {axis.name}={values.min():g}:"
                        f"{values.min() + 360:g}, which keeps each meridian once"
                    )


def same_labels(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two arrays of labels are equal, allowing for rounding errors of float32's size."""
    if a.shape != b.shape:
        return False
    if a.dtype.kind not in "iuf" or b.dtype.kind not in "iuf":
        return bool((a.astype(str) == b.astype(str)).all())
    size = np.abs(b[np.isfinite(b)].astype(float)).max(initial=0)
    slack = 2e-7 * size * ("f" in a.dtype.kind + b.dtype.kind)
    return np.allclose(a, b, rtol=0, atol=slack, equal_nan=True)


def _decimal(values: np.ndarray) -> np.ndarray:
    """As float64. A float32 becomes the decimal that was meant: 0.1, not 0.10000000149."""
    if values.dtype != np.float32:
        return values.astype(float)
    distinct, where = np.unique(values, return_inverse=True)
    return distinct.astype(str).astype(float)[where]


def _without_codes(angles: np.ndarray, most: float) -> np.ndarray:
    """With NaN for a code such as −999, which stands for a position that is not known."""
    is_beyond = np.abs(angles) > most
    codes = np.unique(angles[is_beyond])
    are_codes = len(codes) <= 2 and (np.abs(codes) >= 99).all()
    return np.where(is_beyond, np.nan, angles) if len(codes) and are_codes else angles


def _reference(variable: xr.Variable, key: str) -> str | None:
    """The name of the variable that an attribute such as "bounds" or "grid_mapping" refers to."""
    name = variable.attrs.get(key, variable.encoding.get(key))
    return None if name is None else str(name).split(":")[0].strip()


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that both NetCDF and Zarr can hold, less those about the old encoding."""
    plain = {}
    for key, value in attrs.items():
        if str(key).startswith("_") or key in _STALE_ATTRS or cf.MISSING_ATTRS.fullmatch(str(key)):
            continue
        if isinstance(value, str):
            plain[str(key)] = value
        elif isinstance(value, int | float | list | tuple | np.ndarray | np.number):
            array = np.asarray(value, dtype=None if np.isscalar(value) else object)
            items = array.ravel().tolist()
            if array.ndim <= 1 and items and all(isinstance(v, int | float) for v in items):
                numbers = np.array(items) + 0  # Adding zero turns booleans into integers.
                plain[str(key)] = numbers.tolist() if array.ndim else numbers.item()
    return plain


def _plain(variable: xr.Variable, kept: Mapping[Any, Any]) -> xr.Variable:
    """A loaded copy without encoding. Text is held as objects, which Zarr stores portably."""
    values = np.asarray(variable.values)
    if values.dtype.kind == "S":
        values = np.char.strip(np.char.decode(values, errors="replace"))
    if values.dtype.kind in "OUT":
        labels = [str(label) for label in values.ravel().tolist()]
        values = np.array(labels, object).reshape(values.shape)
    attrs = plain_attrs(variable.attrs)
    attrs.pop("bounds", None)
    if (bounds := _reference(variable, "bounds")) in kept:
        attrs["bounds"] = bounds
    return xr.Variable(variable.dims, values, attrs)
