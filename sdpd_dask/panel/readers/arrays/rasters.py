"""Opening GeoTIFFs through rioxarray, with either a file or a band for each time.

`readers.files` calls `opened` for each file. A GeoTIFF has no time coordinate, so the dates come
from the bands' descriptions, or later from the files' names.
"""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, require, warn
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.arrays.opened import Opened
from sdpd_dask.panel.time.spellings import dates_in_names


@contextlib.contextmanager
def _open(place: Place, **options: Any) -> Iterator[xr.DataArray]:
    """Open a raster. Pixels that it masks in any way are NaN, and the others are still packed."""
    rioxarray = require("rioxarray", "raster", "reading GeoTIFF")
    with contextlib.ExitStack() as stack:
        target = place.path if place.is_local else stack.enter_context(place.fs.open(place.path))
        yield stack.enter_context(
            rioxarray.open_rasterio(target, masked=True, cache=False, lock=False, **options)
        )


@dataclass(frozen=True)
class _Raster:
    """Reads one GeoTIFF in a task, opening it for each read."""

    place: Place
    band_dim: str

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        with _open(self.place, parse_coordinates=False) as array:
            return array.rename(band=self.band_dim).variable.isel(indexers).load()


def files_beside(place: Place) -> list[Place]:
    """The sidecar files in which GDAL finds a raster's missing code, its mask or its position."""
    paths = f"{place.path}.aux.xml", f"{place.path}.msk", f"{place.path.rpartition('.')[0]}.tfw"
    return [Place(place.fs, path) for path in paths if place.is_local and os.path.exists(path)]


@contextlib.contextmanager
def opened(place: Place, options: Options, is_alone: bool) -> Iterator[Opened]:
    with contextlib.ExitStack() as stack:
        with warnings.catch_warnings(action="ignore"):  # Of a file without a CRS, which will do.
            array = stack.enter_context(_open(place))
        if {"scales", "offsets"} & set(array.attrs):
            raise InputError(f"the bands of {place} are packed differently: unscale it with GDAL")
        crs = array.rio.crs
        for axis in (axis for axis in "xy" if crs and axis in array.coords):
            degrees, units = cf.ATTRS["lon" if axis == "x" else "lat"], {"units": crs.linear_units}
            array[axis].attrs |= degrees if crs.is_geographic else units
        names, dim = np.atleast_1d(array.attrs.pop("long_name", [])).tolist(), "band"
        if len(array) > 1 and "band" not in options.select:
            dates = dates_in_names([str(name) for name in names], options.date_format, place)
            if dates is not None or is_alone:
                array, dim = array.drop_vars("band").rename(band="time"), "time"
            if dates is not None:
                array = array.assign_coords(time=dates)
            elif is_alone and not options.consecutive:
                warn(f"the bands of {place} have no dates, and are taken as consecutive times")
        array.encoding["dtype"] = array.encoding.get("rasterio_dtype", array.dtype)
        chunks = array.encoding.get("preferred_chunks", {})
        chunks = {dim if key == "band" else key: n for key, n in chunks.items()}
        if chunks.get("x") == array.sizes["x"]:  # Strips of a few rows are too small to read alone.
            chunks["y"] *= max(1, (1 << 18) // (chunks["x"] * chunks["y"]))
        array.encoding["preferred_chunks"] = chunks
        name = options.var or "value"
        yield Opened(array.to_dataset(name=name), lambda _: (_Raster(place, dim), {}), name)
