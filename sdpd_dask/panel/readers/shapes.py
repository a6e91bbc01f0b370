"""Reading the locations' polygons or points, and matching them to the panel's locations.

Shapes come from a shapefile, a GeoPackage, GeoJSON or a GeoDataFrame. They give the locations their
coordinates, their neighbours (see `weights.polygons`) and their outlines on maps. The shapes are
often in another order than the data, so they are matched by whichever column holds the data's ids.
"""

import io
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, require, some, suggest, warn
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel.readers.tables.coordinates import coordinate_variables
from sdpd_dask.panel.readers.tables.ids import are_names, as_ids, positions
from sdpd_dask.panel.space.locations import Space

_PURPOSE = "reading shapes"
#: Outlines for maps are simplified to this share of their whole extent.
_DETAIL = 1 / 4000


def has_geometry(table: Any) -> bool:
    """Whether an object is a GeoDataFrame or a GeoSeries, told without importing geopandas."""
    return isinstance(table, pd.DataFrame | pd.Series) and hasattr(type(table), "to_crs")


@dataclass(frozen=True)
class Shapes:
    """The geometries of a file or a GeoDataFrame, with its other columns."""

    identity: Identity
    geometry: Any  #: A GeoSeries.
    table: pd.DataFrame  #: The other columns, any of which may hold the ids.
    id_column: str | None

    @classmethod
    def read(cls, place: Place, options: Options) -> "Shapes":
        require("geopandas", "shapes", _PURPOSE)
        pyogrio = require("pyogrio", "shapes", _PURPOSE)
        is_shapefile = place.name.lower().endswith(".shp")
        if is_shapefile and not place.is_local:
            raise InputError(f"{place} is one of several files: copy them to a disk, or zip them")

        def source() -> Any:
            return place.path if place.is_local else io.BytesIO(place.read())

        with reading(place), warnings.catch_warnings(action="ignore"):  # GDAL's, about field types.
            layers = [name for name, kind in pyogrio.list_layers(source()) if kind]
            layer = options.sheet if len(layers) > 1 else None
            if len(layers) > 1 and layer not in layers:
                raise InputError(f"{place} has several layers: set sheet; {suggest('', layers)}")
            frame = pyogrio.read_dataframe(source(), layer=layer)
        if not has_geometry(frame):
            raise InputError(f"{place} holds no shapes: check the file")
        parts = [Place(place.fs, place.path[:-3] + ending) for ending in ("dbf", "prj")]
        places = (place, *(part for part in parts if is_shapefile and part.exists()))
        return cls.of_frame(frame, options, str(place), places)

    @classmethod
    def of_frame(
        cls,
        frame: Any,
        options: Options,
        name: str = "the GeoDataFrame",
        places: tuple[Place, ...] = (),
    ) -> "Shapes":
        geometry = frame.geometry
        if (absent := geometry.isna() | geometry.is_empty).any():
            warn(
                f"{absent.sum():,} row(s) of {name} have no readable shape, and so no neighbours: "
                f"rows {some(np.flatnonzero(absent) + 1)}"
            )
        table = pd.DataFrame(index=frame.index)
        if isinstance(frame, pd.DataFrame):
            table = pd.DataFrame(frame.drop(columns=geometry.name))
        hashes = [pd.util.hash_pandas_object(t).values for t in (geometry.to_wkb(), table.map(str))]
        identity = Identity(name, digest(*hashes, str(geometry.crs)), places)
        return cls(identity, geometry, table, options.location_dim)

    def columns(self) -> dict[str, pd.Index]:
        """The columns that may hold ids, as text, and the index unless it only counts rows."""
        index = self.table.index
        is_count = index.name is None and index.dtype.kind == "i" and len(self.table.columns) > 0
        is_count |= index.equals(pd.RangeIndex(len(index)))
        table = self.table if is_count else self.table.reset_index(allow_duplicates=True)
        return {str(name): as_ids(column) for name, column in table.items() if _may_be_ids(column)}

    def matched(self, ids: np.ndarray | None, size: int, quiet: bool = False) -> tuple[Any, str]:
        """Each location's geometry, which may be None, and how they were matched."""
        name, columns = self.identity.name, self.columns()
        wanted = pd.Index([]) if ids is None else as_ids(ids)
        found = {}  # For each column: the location of each shape.
        for column, labels in columns.items() if ids is not None else ():
            codes, distinct = labels.factorize()
            located = np.full(len(distinct) + 1, -1)
            located[positions(wanted, distinct)] = np.arange(size)
            found[column] = located[codes]
        counts = {column: len(set(rows.tolist()) - {-1}) for column, rows in found.items()}
        best = [c for c in counts if counts[c] == max(counts.values()) and 2 * counts[c] > size]
        best = [c for c in counts if c == self.id_column and 2 * counts[c] > size] or best
        if not best:
            return self._by_position(ids, size, bool(columns), quiet), "by position"
        if rivals := [c for c in best if not np.array_equal(found[c], found[best[0]])]:
            raise InputError(
                f"the data's ids match the columns {some([best[0], *rivals])} of {name}, but in "
                "different ways: name the right one as location_dim, and give the data's that name"
            )
        rows = found[best[0]]
        if not quiet and len(lacking := wanted.delete(np.unique(rows[rows >= 0]))):
            warn(
                f"{len(lacking):,} location(s) are not in the column {best[0]!r} of {name}, so "
                f"they have no neighbours: {some(lacking)}"
            )
        return self._gathered(rows, size), f"by id, in the column {best[0]}"

    def _by_position(self, ids: np.ndarray | None, size: int, has_ids: bool, quiet: bool) -> Any:
        name = self.identity.name
        if ids is not None and are_names(ids) and has_ids:
            raise InputError(
                f"no column of {name} holds the data's ids ({some(as_ids(ids), 3)}): choose other "
                f"ids with location_dim, or add them to its columns {some(self.columns(), 12)}"
            )
        if size != len(self.geometry):
            raise InputError(
                f"{name} has {len(self.geometry):,} shapes for {size:,} locations, and there are "
                "no ids to match them by: give both sides ids"
            )
        if not quiet and (has_ids or (ids is not None and are_names(ids))):
            warn(f"{name} and the data share no ids, so they are matched by position: check that")
        return self.geometry.reset_index(drop=True)

    def _gathered(self, rows: np.ndarray, size: int) -> Any:
        """Each location's geometry: the union of its shapes, such as one for each island."""
        shapely = require("shapely", "shapes", _PURPOSE)
        own, found = np.asarray(self.geometry.values), np.full(size, None, object)
        found[rows[rows >= 0]] = own[rows >= 0]
        others = np.flatnonzero((rows >= 0) & ~shapely.equals_exact(found[rows], own))
        for k in others:
            found[rows[k]] = shapely.union_all(shapely.make_valid([found[rows[k]], own[k]]))
        return type(self.geometry)(found, crs=self.geometry.crs)

    def of(self, ids: np.ndarray | None, size: int, dim: str) -> dict[str, Any]:
        """The centres of some locations, as coordinates."""
        shapely = require("shapely", "shapes", _PURPOSE)
        geometry = self.matched(ids, size)[0]
        centres = type(geometry)(shapely.centroid(np.asarray(geometry.values)), crs=geometry.crs)
        centres = _on_the_globe(centres.where(~centres.is_empty, None))
        x, y = centres.x.to_numpy(), centres.y.to_numpy()
        return coordinate_variables({"lat": y, "lon": x} if centres.crs else {"x": x, "y": y}, dim)

    def attached_to(self, space: Space) -> Space:
        """The space with its shapes, for contiguity, and their outlines, for maps."""
        geometry, how = self.matched(space.ids(), space.size, quiet=True)
        coords = space.coords.assign_coords(outlines(geometry))
        return replace(space, coords=coords, shapes=(np.asarray(geometry.values), how))


def _may_be_ids(column: pd.Series) -> bool:
    return column.dtype.kind != "f" or bool((column.dropna() % 1 == 0).all())


def _on_the_globe(geometry: Any) -> Any:
    return geometry.to_crs(4326) if geometry.crs else geometry


def outlines(geometry: Any) -> dict[str, xr.Variable]:
    """The polygons' rings as plain coordinates, which `Space.outlines` reads back."""
    shapely = require("shapely", "shapes", _PURPOSE)
    geometry = _on_the_globe(geometry)
    west, south, east, north = geometry.total_bounds
    simple = geometry.simplify(_DETAIL * max(east - west, north - south))
    parts, owners = shapely.get_parts(np.asarray(simple.values), return_index=True)
    rings, of_part = shapely.get_rings(shapely.orient_polygons(parts), return_index=True)
    if not len(rings):
        return {}
    points, sizes = shapely.get_coordinates(rings), shapely.get_num_coordinates(rings)
    whose = {"long_name": "number of each ring's location", "location_count": len(geometry)}
    about = {"comment": "longitude and latitude" if geometry.crs else "plane coordinates"}
    return {
        "outline_xy": xr.Variable(("outline_point", "outline_axis"), points, about),
        "outline_size": xr.Variable("outline_ring", sizes, {"long_name": "points of each ring"}),
        "outline_location": xr.Variable("outline_ring", owners[of_part], whose),
    }
