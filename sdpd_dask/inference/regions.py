"""Reading the argument `regions` of `average` and `compare`: which locations make up each region.

It may be a map of labels, polygons, a mapping from ids, or a file of any of these. Each is matched
to the fit's locations by coordinates or ids, since its own order is seldom the fit's.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, require, some, suggest, warn
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.keywords import OPENING
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.arrays.netcdf import open_netcdf
from sdpd_dask.panel.readers.formats import Format, recognise
from sdpd_dask.panel.readers.shapes import Shapes, has_geometry
from sdpd_dask.panel.readers.tables import sheet as sheets
from sdpd_dask.panel.readers.tables.ids import as_ids, positions
from sdpd_dask.panel.space.angles import degrees
from sdpd_dask.panel.space.locations import Points, Space, same_labels
from sdpd_dask.panel.space.systems import Placed

_KINDS = "give a DataArray of labels over space, polygons, a mapping from ids, or a file of one"


@dataclass(frozen=True)
class Regions:
    #: The regions' labels. None if there is just one region, of all locations.
    names: np.ndarray | None
    #: (locations, k): the numbers of the regions that hold each location, padded with −1.
    #: k is above 1 only if regions overlap.
    members: np.ndarray
    places: tuple[Place, ...] = ()

    @classmethod
    def open(cls, given: Any, space: Space, options: Options) -> "Regions":
        if given is None:
            return cls(None, np.zeros((space.size, 1), np.int32))
        places: tuple[Place, ...] = ()
        if isinstance(given, str | os.PathLike):
            places = (Place.of(given, options.storage_options),)
            given = _read(places[0], options)
        names, locations, numbers = _assigned(given, space, options.regions_var)
        if not len(locations):
            raise InputError(
                "no location of the fit lies in any of the regions: check their coordinates or ids"
            )
        return cls(names, _padded(locations, numbers, space.size), places)

    @property
    def count(self) -> int:
        return 1 if self.names is None else len(self.names)

    @cached_property
    def identity(self) -> Identity:
        return Identity("the regions", digest(self.names, self.members), self.places)


#: The regions' names; and for each time that a location lies in a region, the numbers of both.
Assignment = tuple[np.ndarray, np.ndarray, np.ndarray]


def _read(place: Place, options: Options) -> Shapes | xr.Dataset | pd.DataFrame:
    plain = Options(OPENING, {"header": "yes", "storage_options": options.storage_options})
    if not place.exists():
        raise InputError(f"the regions {place} do not exist: {_KINDS}")
    with reading(place):
        kind = recognise(place)
        if kind is Format.SHAPES:
            return Shapes.read(place, plain)
        if not kind.holds_arrays:
            sheet = sheets.of_files([place], plain)
            return pd.concat(sheet.pieces()).set_axis(sheet.names, axis=1)
        if kind is Format.NETCDF:
            with open_netcdf(place) as dataset:
                return _labels_in(dataset, options.regions_var).load().to_dataset()
        if kind is Format.ZARR:
            return xr.open_zarr(place.zarr_store(read_only=True), chunks=None, consolidated=False)
    raise InputError(
        f"{place} is {kind.value}: give the regions as NetCDF, Zarr, shapes or a table"
    )


def _assigned(given: Any, space: Space, var: str | None) -> Assignment:
    if has_geometry(given):
        given = Shapes.of_frame(given, Options(OPENING, {}))
    if isinstance(given, Shapes):
        return _of_polygons(given, space, var)
    if isinstance(given, xr.Dataset):
        given = _labels_in(given, var)
    if isinstance(given, np.ndarray) and given.shape == space.shape:
        given = xr.DataArray(given, dims=space.dims)
    if isinstance(given, xr.DataArray):
        return _of_labels(given, space)
    if isinstance(given, pd.DataFrame):
        given = _column_by_id(given, space, var)
    if isinstance(given, Mapping | pd.Series):
        return _of_mapping(given, space)
    raise InputError(f"regions cannot be this {type(given).__name__}: {_KINDS}")


def _padded(locations: np.ndarray, numbers: np.ndarray, size: int) -> np.ndarray:
    """`Regions.members`, from pairs of a location and a region, which may repeat."""
    count = int(numbers.max()) + 1
    locations, numbers = np.divmod(np.unique(locations.astype(np.int64) * count + numbers), count)
    rank = np.arange(len(locations)) - np.searchsorted(locations, locations)
    members = np.full((size, rank.max() + 1), -1, np.int32)
    members[locations, rank] = numbers
    return members


def _numbered(labels: np.ndarray, sort: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, and each label's number among them: −1 for NaN or empty text."""
    codes, distinct = pd.factorize(labels)
    names = pd.Index(list(distinct))
    if names.dtype.kind == "f" and np.isfinite(names).all() and (names % 1 == 0).all():
        names = names.astype(np.int64)
    elif names.dtype.kind not in "biuf":  # xarray's `where` turns NaN among text into "nan".
        names = as_ids(names)
        names = names.where(~names.isin(["", "nan"]), None)
    merged, names = names.factorize(sort=sort)
    return names.to_numpy(), np.r_[merged, -1][codes]


def _labels_in(dataset: xr.Dataset, var: str | None) -> xr.DataArray:
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    maps = [str(name) for name, v in dataset.data_vars.items() if v.ndim and name not in bounds]
    return dataset[_chosen(var, maps, maps if len(maps) == 1 else [])]


def _chosen(var: str | None, names: list[str], usual: list[str]) -> str:
    """The variable or column that names the regions: the user's, or else the first `usual` one."""
    if var in names:
        return str(var)
    if var is None and usual:
        return usual[0]
    raise InputError(f"set regions_var to what names the regions: {suggest(var or '', names)}")


def _of_labels(labels: xr.DataArray, space: Space) -> Assignment:
    """A map of labels. It may lack a dimension, as bands of latitude do, or cover only a part."""
    labels = labels.squeeze([d for d, n in labels.sizes.items() if n == 1 and d not in space.dims])
    names, codes = _numbered(labels.to_numpy().ravel())
    numbers = labels.copy(data=codes.reshape(labels.shape))
    if not (found := _cells_of_points(numbers, space)):
        numbers = _with_our_dims(numbers, space)
        found = {d: xr.Variable(d, _matched(numbers, space, str(d))) for d in numbers.dims}
    picked = numbers.variable.isel(found)
    for index in found.values():
        picked = picked.where(index >= 0, -1)
    flat = space.flat(xr.DataArray(picked))
    locations = np.flatnonzero(flat >= 0)
    return _meanings(names, labels.attrs), locations, flat[locations]


def _cells_of_points(labels: xr.DataArray, space: Space) -> dict[Any, xr.Variable]:
    """For stations and a grid of labels: the row and column in which each station lies, or −1."""
    found = {}
    for axis in cf.AXES if len(space.dims) == 1 and labels.ndim == 2 else ():
        ours = cf.find_coordinate(axis, space.located)
        theirs = cf.find_coordinate(axis, labels.coords.values())
        if ours is not None and theirs is not None and theirs.ndim == 1:
            nearest, cells_apart = _nearest(ours, theirs)
            found[theirs.dims[0]] = xr.Variable(
                ours.dims, np.where(cells_apart < 0.51, nearest, -1)
            )
    return found if len(found) == 2 else {}


def _with_our_dims(labels: xr.DataArray, space: Space) -> xr.DataArray:
    """The labels with the fit's names for their dimensions, such as "lat" for "latitude"."""
    renamed = {}
    for axis in cf.AXES:
        ours = cf.find_coordinate(axis, space.located)
        theirs = cf.find_coordinate(axis, labels.coords.values())
        if ours is not None and theirs is not None and ours.ndim == theirs.ndim == 1:
            renamed[theirs.dims[0]] = ours.dims[0]
    if labels.ndim == len(space.dims) == 1:
        renamed = {labels.dims[0]: space.dims[0]}
    if len(set(renamed.values())) == len(renamed):
        labels = labels.rename({old: new for old, new in renamed.items() if old != new})
    if not labels.ndim or not set(labels.dims) <= set(space.dims):
        raise InputError(
            f"the regions lie over {list(labels.dims)} and the fit over {list(space.dims)}: "
            "rename their dimensions, and select one label of any other"
        )
    return labels


def _matched(labels: xr.DataArray, space: Space, dim: str) -> np.ndarray:
    """For each of the fit's positions along `dim`, the labels' position, or −1."""
    size = space.shape[space.dims.index(dim)]
    ids = [v.name for v in space.located if v.attrs.get("cf_role") == "timeseries_id"]
    key = next((k for k in (*ids, dim) if k in labels.coords and k in space.coords), None)
    if key is None:
        shared = [v for v in space.located if v.name in labels.coords and dim in v.dims]
        if labels.sizes[dim] != size or not all(
            same_labels(labels[v.name].transpose(*v.dims).to_numpy(), v.to_numpy()) for v in shared
        ):
            raise InputError(
                f"the regions' locations along {dim!r} are not the fit's, and there are no labels "
                "to match them by: give the same ones, in the same order"
            )
        return np.arange(size)
    ours, theirs = space.coords[key], labels[key]
    if len(space.dims) == 2 and ours.dtype.kind in "iuf" and theirs.dtype.kind in "iuf":
        return _along_axis(ours, theirs)
    if not (listed := as_ids(theirs.to_numpy())).is_unique:
        raise InputError(f"the regions repeat {some(listed[listed.duplicated()])}: list each once")
    return positions(as_ids(ours.to_numpy()), listed)


def _along_axis(ours: xr.DataArray, theirs: xr.DataArray) -> np.ndarray:
    """Match a grid's axis, allowing for rounding."""
    nearest, cells_apart = _nearest(ours, theirs)
    is_same = cells_apart <= 0.02
    if (between := ~is_same & (cells_apart < 0.75)).any():
        raise InputError(
            f"the regions are on another grid, without the {ours.name} "
            f"{some(ours.values[between], 3)}: put them on the fit's first, as with "
            "xarray's reindex_like and its method 'nearest'"
        )
    return np.where(is_same, nearest, -1)


def _nearest(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest position on their axis, and its distance in cells. Longitudes wrap around."""
    wanted, known = (degrees(axis).to_numpy().astype(float) for axis in (ours, theirs))
    step = np.median(np.abs(np.diff(known if len(known) > 1 else wanted)).tolist() or 1)
    if cf.is_periodic_angle(ours):
        wanted, known = wanted % 360, np.add.outer([-360, 0, 360], known % 360).ravel()
    order = np.argsort(known)
    nearest = order[np.searchsorted((known[order][1:] + known[order][:-1]) / 2, wanted)]
    return nearest % theirs.size, np.abs(known[nearest] - wanted) / step


def _meanings(names: np.ndarray, attrs: Mapping[Any, Any]) -> np.ndarray:
    """Numbers as words, if CF's flag attributes give a word for each."""
    values, words = (
        np.ravel(attrs.get("flag_values", ())),
        str(attrs.get("flag_meanings", "")).split(),
    )
    meanings = dict(zip(values.tolist(), words, strict=False))
    if len(set(words)) == len(values) and all(name in meanings for name in names.tolist()):
        return np.array([meanings[name] for name in names.tolist()], object)
    return names


def _ids_of(space: Space) -> pd.Index:
    if len(space.dims) > 1:
        raise InputError("a grid's cells have no ids: give the regions as a DataArray, or polygons")
    return as_ids(range(space.size) if (ids := space.ids()) is None else ids)


def _column_by_id(table: pd.DataFrame, space: Space, var: str | None) -> pd.Series:
    """A table's column of regions, indexed by the column that holds most of the fit's ids."""
    ids = _ids_of(space)
    table = table if table.index.name is None and table.shape[1] > 1 else table.reset_index()
    table = table.rename(columns=str)
    shared = {c: (positions(ids, as_ids(table[c]).unique()) >= 0).sum() for c in table if c != var}
    key = max(shared, key=shared.__getitem__)
    others = [name for name in table if name != key]
    usual = others if len(others) == 1 else [name for name in others if name.lower() == "region"]
    return table.set_index(key)[_chosen(var, others, usual)]


def _of_mapping(mapping: Mapping[Any, Any] | pd.Series, space: Space) -> Assignment:
    """From each id to its region; or from each region to a list of its ids."""
    pairs = list(mapping.items())
    if all(pd.api.types.is_list_like(value) for _, value in pairs):
        pairs = [(one, region) for region, listed in pairs for one in listed]
    elif any(pd.api.types.is_list_like(value) for _, value in pairs):
        raise InputError("regions mixes lists with single labels: map each id to one region")
    ids, (codes, listed) = _ids_of(space), as_ids(one for one, _ in pairs).factorize()
    located = np.full(len(listed) + 1, -1)
    located[positions(ids, listed)] = np.arange(space.size)
    if len(unknown := listed[located[:-1] < 0]) == len(listed):
        raise InputError(
            f"the regions name none of the fit's ids, such as {some(ids, 3)}: map those to regions"
        )
    if len(unknown):
        warn(f"{len(unknown):,} id(s) of the regions are not in the fit: {some(unknown)}")
    names, numbers = _numbered(np.array([region for _, region in pairs], object))
    inside = (located[codes] >= 0) & (numbers >= 0)
    return names, located[codes][inside], numbers[inside]


def _of_polygons(shapes: Shapes, space: Space, var: str | None) -> Assignment:
    """A location lies in every polygon that holds its centre. Those of one name are one region."""
    shapely = require("shapely", "shapes", "regions from polygons")
    if (points := Placed(space).points or _inside_outlines(space, shapely)) is None:
        raise InputError(
            "the fit's locations have no positions, so polygons cannot hold them: fit with "
            "coordinates, or give the regions as a mapping from ids"
        )
    x, y, crs = points.x, points.y, shapes.geometry.crs
    turns = [0]
    if points.spherical and crs and not crs.is_geographic:
        transformer = require("pyproj", "shapes", "regions from polygons").Transformer
        x, y = transformer.from_crs(4326, crs, always_xy=True).transform(x, y)
    elif points.spherical:
        turns = [-360, 0, 360]
    names, numbers = _numbered(_polygon_names(shapes, var), sort=False)
    pairs = [np.empty((2, 0), np.int64)]
    for polygon, number in zip(shapes.geometry.values, numbers, strict=True):
        west, south, east, north = shapely.bounds(polygon)
        for turn in turns if number >= 0 else ():
            near = np.flatnonzero(
                (x >= west - turn) & (x <= east - turn) & (y >= south) & (y <= north)
            )
            inside = near[shapely.intersects_xy(polygon, x[near] + turn, y[near])]
            pairs.append(np.array([inside, np.full(len(inside), number)]))
    locations, numbers = np.hstack(pairs)
    return names, locations, numbers


def _inside_outlines(space: Space, shapely: Any) -> Points | None:
    """For locations that have only polygons: a point inside the largest part of each."""
    if not (rings := space.outlines()):
        return None
    places = np.full((space.size, 2), np.nan)
    parts = [(location, shapely.Polygon(ring)) for location, ring in rings]
    for location, part in sorted(parts, key=lambda pair: pair[1].area):
        places[location] = part.representative_point().coords[0]
    on_globe = "longitude" in space.coords["outline_xy"].attrs.get("comment", "")
    return Points(places[:, 0], places[:, 1], on_globe)


def _polygon_names(shapes: Shapes, var: str | None) -> np.ndarray:
    """By default an index of text, a column called region or name, or the first column of text."""
    table = shapes.table
    has_names = table.index.name is not None or table.index.dtype.kind not in "iu"
    table = (table.reset_index(allow_duplicates=True) if has_names else table).rename(columns=str)
    usual = list(table.columns[: int(has_names)])
    usual += [name for name in table if name.lower() in ("region", "name")]
    usual += [name for name in table if table[name].dtype.kind in "OUT"]
    usual += [name for name in table if table[name].dtype.kind in "iu"]
    if var is None and not usual:
        return table.index.to_numpy()
    return table[_chosen(var, list(table.columns), usual)].to_numpy()
