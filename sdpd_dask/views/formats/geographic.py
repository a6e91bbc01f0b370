"""Exporting an output for a GIS, for `sdpd.export`.

GeoPackage gets a polygon or a point for each location. GeoTIFF gets a band for each map, and needs
an evenly spaced grid.
"""

import itertools
import math
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.space.systems import Placed, crs_of, is_rotated
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.tables import Table, windows

_MOST_BANDS = 65_535


def _geometry(space: Space) -> tuple[np.ndarray, Any]:
    """Each location's outline, or else its position; and their coordinate system."""
    shapely = require("shapely", "shapes", "writing GeoPackage")
    if outlines := space.outlines():
        parts: dict[int, list[list[np.ndarray]]] = {}
        for location, ring in outlines:
            if shapely.LinearRing(ring).is_ccw or location not in parts:
                parts.setdefault(location, []).append([])
            parts[location][-1].append(ring)
        shapes = np.full(space.size, None, object)
        for location, own in parts.items():
            shapes[location] = shapely.MultiPolygon([(rings[0], rings[1:]) for rings in own])
        is_global = "longitude" in space.coords["outline_xy"].attrs.get("comment", "")
        return shapes, 4326 if is_global else None
    if (points := Placed(space).points) is None:
        raise InputError("these locations have no positions: fit with coordinates, or write .csv")
    x = (points.x + 180) % 360 - 180 if points.spherical else points.x
    shapes = shapely.points(x, points.y)
    shapes[~np.isfinite(x + points.y)] = None
    return shapes, 4326 if points.spherical else None


def write_geopackage(shown: Shown, path: Path, part: str | None) -> None:
    geopandas = require("geopandas", "shapes", "writing GeoPackage")
    table, (shapes, crs) = _located(shown, part), _geometry(shown.space)
    sizes = [table.dataset.sizes[dim] for dim in table.dims]
    # GDAL wants the name to end in .gpkg, and remarks on shapes that have no coordinate system.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        for k, piece in enumerate(table.pieces()):
            where = dict(zip(table.dims, np.unravel_index(piece.index, sizes), strict=True))
            locations = np.ravel_multi_index(
                [where[d] for d in shown.space.dims], shown.space.shape
            )
            frame = geopandas.GeoDataFrame(piece, geometry=shapes[locations], crs=crs)
            frame.to_file(
                f"{folder}/all.gpkg", layer=shown.kind, index=False, mode="a" if k else "w"
            )
        shutil.move(f"{folder}/all.gpkg", path)


def _located(shown: Shown, part: str | None) -> Table:
    if part not in (None, "locations") or shown.is_matrix or shown.is_regional:
        raise InputError("this table has no row for each location: write .csv, .parquet or .xlsx")
    return Table(shown, "locations")


def _axes(space: Space) -> tuple[list[tuple[str, np.ndarray, float, float]], Any]:
    """For y and then x: the dimension, its order in the image, its outer edge and its step."""
    axes, points = [v for v in space.located if v.ndim == 1], space.points()
    found = [cf.find_coordinate(name, axes) for name in ("lat", "lon")]
    is_global, scale = all(v is not None for v in found), 1.0
    crs: Any = 4326
    if not is_global:
        found, crs = [cf.find_projected(name, axes) for name in "yx"], crs_of(space)
        metres = points.metres if points else None
        scale = metres / crs.axis_info[0].unit_conversion_factor if crs and metres else 1
    laid, remedy = [], "write .nc or .gpkg"
    for is_x, axis in enumerate(found):
        if len(space.dims) != 2 or points is None or axis is None or axis.size < 2:
            raise InputError(f"a GeoTIFF holds a regular grid with coordinates: {remedy}")
        values = scale * axis.to_numpy().astype(float)
        if is_global and is_x:
            values, signed = np.unwrap(values, period=360), (values + 180) % 360 - 180
            values = signed if np.ptp(signed) < np.ptp(values) + 1e-3 else values
        order = np.argsort(values if is_x else -values)
        step = (values[order[-1]] - values[order[0]]) / (len(order) - 1)
        if not np.allclose(
            values[order], values[order[0]] + step * np.arange(len(order)), 0, abs(step) / 20
        ):
            raise InputError(f"{axis.name!r} is not evenly spaced, as a GeoTIFF must be: {remedy}")
        laid.append((str(axis.dims[0]), order, values[order[0]] - step / 2, step))
    if is_rotated(space):
        raise InputError(f"a GeoTIFF cannot describe a rotated pole: {remedy}")
    return laid, crs


def write_geotiff(shown: Shown, path: Path, part: str | None) -> None:
    """A band for each variable at each time, with north at the top."""
    rasterio = require("rasterio", "raster", "writing GeoTIFF")
    table = _located(shown, part)
    ((y, rows, top, dy), (x, columns, left, dx)), crs = _axes(shown.space)
    dataset = table.dataset.isel({y: rows, x: columns})
    arrays = [v.transpose(..., y, x) for v in dataset.data_vars.values() if {x, y} <= set(v.dims)]
    count = sum(math.prod(array.shape[:-2]) for array in arrays)
    if not 0 < count <= _MOST_BANDS:
        raise InputError(f"this has {count:,} maps, and a GeoTIFF 1 to {_MOST_BANDS:,}: write .nc")
    dtype = np.result_type(np.float32, *(v.dtype for v in arrays if v.dtype.kind == "f"))
    layout = {"tiled": True, "interleave": "band", "bigtiff": "if_safer", "nodata": np.nan}
    transform = rasterio.Affine(dx, 0, left, 0, dy, top)
    with rasterio.open(
        path, "w", "GTiff", len(columns), len(rows), count, crs, transform, dtype, **layout
    ) as file:
        file.update_tags(provenance=shown.dataset.attrs.get("provenance", ""))
        first = 1
        for array in arrays:
            further = [str(dim) for dim in array.dims[:-2]]
            bands = first + np.arange(math.prod(array.shape[:-2])).reshape(array.shape[:-2])
            labels = itertools.product(*([shown.label(one) for one in array[d]] for d in further))
            for band, label in zip(bands.ravel().tolist(), labels, strict=True):
                file.set_band_description(band, " ".join([str(array.name), *label]))
                file.set_band_unit(band, str(array.attrs.get("units", "")))
            for window in windows(array.to_dataset(), [*further, y, x]):
                values = array.isel(window).to_numpy().astype(dtype)
                some = np.ravel(bands[tuple(window[dim] for dim in further)]).tolist()
                box = rasterio.windows.Window.from_slices(window[y], window[x])
                file.write(values.reshape(-1, *values.shape[-2:]), some, box)
            first += bands.size
