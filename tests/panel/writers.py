"""Small files of each format, written by that format's own library."""

import json

import eccodes
import h5py
import icechunk
import numpy as np
import rasterio

from tests.panel.reading import VALUES, grid, saved


def write_grib(path, messages):
    """Each message is a run's start, a step in hours, a map, and further keys."""
    corners = {
        "latitudeOfFirstGridPointInDegrees": 43,
        "latitudeOfLastGridPointInDegrees": 40,
        "longitudeOfFirstGridPointInDegrees": 10,
        "longitudeOfLastGridPointInDegrees": 14,
        "iDirectionIncrementInDegrees": 1,
        "jDirectionIncrementInDegrees": 1,
    }
    with open(path, "ab") as file:
        for start, step, values, more in messages:
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"dataDate": int(f"{start:%Y%m%d}"), "dataTime": 100 * start.hour, "step": step}
            keys |= {"Ni": 5, "Nj": 4, "bitsPerValue": 24, "shortName": "2t"} | corners | more
            for key, value in keys.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, values.ravel())
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def write_tiff(path, maps, names=None):
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(1, 0, 9.5, 0, -1, 43.5)}
    with rasterio.open(
        path, "w", "GTiff", 5, 4, len(maps), dtype="int16", nodata=-3000, **place
    ) as f:
        f.write(np.nan_to_num(100 * maps, nan=-3000).round().astype("i2"))
        f.scales, f.descriptions = [0.01] * len(maps), names or [None] * len(maps)
    return path


def write_icechunk(path, dataset):
    storage = icechunk.local_filesystem_storage(str(path))
    session = icechunk.Repository.create(storage).writable_session("main")
    dataset.to_zarr(session.store, consolidated=False)
    session.commit("the field")
    return path


def write_references(path, source):
    """As kerchunk does: Zarr's metadata, and the place of the values within a NetCDF file."""
    grid().to_zarr(folder := path.with_suffix(".labels"), consolidated=False, zarr_format=2)
    with h5py.File(saved(grid(), source)) as file:
        chunk = [str(source), file["v"].id.get_offset(), VALUES.nbytes]
    files = {str(p.relative_to(folder)): p for p in folder.rglob("*") if p.is_file()}
    refs = {key: p.read_text() if "/." in f"/{key}" else [str(p)] for key, p in files.items()}
    layout = json.loads(refs["v/.zarray"]) | {"compressor": None}
    refs |= {"v/.zarray": json.dumps(layout), "v/0.0.0": chunk}
    path.write_text(json.dumps({"version": 1, "refs": refs}))
    return path
