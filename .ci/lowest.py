"""Check that the package gives the right numbers with the lowest versions that it declares.

`make lowest` runs this script twice in an environment of its own: with `plain` after installing
the package alone, and with `extras` after adding every extra. Each check fits observed sea
temperature, stored in another format, and compares λ0 with the dense formulas of tests/oracle.py.
The data come from SDPD_TEST_DATA if that is set, and otherwise they are the demo's.
"""

import os
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import sdpd_dask as sdpd

# By its path, because with the checkout on sys.path the installed package would not be tested.
oracle = runpy.run_path(str(Path(__file__).parents[1] / "tests/oracle.py"))

FILL = -999.0


def sea_temperature() -> xr.DataArray:
    """Monthly values in a patch of 12 × 20 cells, with NaN on land."""
    if folder := os.environ.get("SDPD_TEST_DATA"):
        sst = xr.load_dataset(Path(folder, "sst_north_atlantic/sst.mon.mean.nc")).sst[:, :12, 60:80]
    else:
        import iris_sample_data

        whole = xr.load_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"))
        sst = whole.surface_temperature[:, :12, 320:340].rename(latitude="lat", longitude="lon")
    assert 0.05 < sst.isnull().mean() < 0.8, "the patch must hold both land and sea"
    coords = {dim: sst[dim].values for dim in sst.dims}
    return xr.DataArray(sst.values, coords, name="sst")


class Reference:
    """The oracle's λ0 of a field's anomalies under rook weights."""

    def __init__(self, sst: xr.DataArray) -> None:
        panel = sst.values.reshape(len(sst), -1).astype(float)
        sea = np.flatnonzero(np.isfinite(panel).all(axis=0))
        weights = oracle["rook"](*sst.shape[1:], keep=sea)
        assert weights.any(axis=1).all(), "the oracle needs a neighbour for each cell"
        anomalies = oracle["anomalies"](panel[:, sea], sst.time.dt.month)
        self.lambda0 = np.full(panel.shape[1], np.nan)
        self.lambda0[sea] = oracle["fit"](anomalies, weights)[0]

    def check(self, what: str, lambda0: Any) -> None:
        np.testing.assert_allclose(np.ravel(lambda0), self.lambda0, rtol=1e-6, err_msg=what)
        print(f"λ0 is right: {what}")

    def check_fit(self, what: str, data: Any, weights: Any = "rook", **options: Any) -> xr.Dataset:
        result = sdpd.fit(data, weights, anomalies="month", **options)
        self.check(what, result.lambda0)
        return result


def as_table(sst: xr.DataArray) -> pd.DataFrame:
    """A column for each cell, named by the cell's number."""
    cells = sst.stack(cell=["lat", "lon"], create_index=False).astype(float).to_pandas()
    return cells.rename(columns="cell{}".format)


def plain(sst: xr.DataArray, reference: Reference) -> None:
    sst.to_netcdf("sst.nc")
    command = "fit sst.nc -w rook --anomalies month -o fit.zarr --quiet"
    sdpd_command = Path(sys.executable).with_name("sdpd")
    subprocess.run([sdpd_command, *command.split()], check=True, stdout=subprocess.DEVNULL)
    reference.check("NetCDF, by the command", sdpd.open_result("fit.zarr").lambda0)

    # A store with room for three more months, which hold Zarr's own fill value. No attribute names
    # that value. If it is taken as data, `last` counts back from the wrong month.
    ahead = sst.time.values[-1] + np.arange(1, 4) * np.timedelta64(30, "D")
    padded = sst.reindex(time=np.r_[sst.time.values, ahead]).fillna(FILL)
    padded.to_zarr("sst.zarr", encoding={"sst": {"fill_value": FILL}}, consolidated=False)
    reference.check_fit("Zarr with a fill value", "sst.zarr", last=len(sst))
    opened = xr.open_zarr("sst.zarr", consolidated=False)
    reference.check_fit("Zarr with a fill value, opened by xarray", opened, last=len(sst))

    (table := as_table(sst)).to_csv("sst.csv")
    weights = pd.DataFrame(oracle["rook"](*sst.shape[1:]), table.columns, table.columns)
    reference.check_fit("CSV", "sst.csv", weights, normalize="l1")


def extras(sst: xr.DataArray, reference: Reference) -> None:
    import eccodes
    import fsspec
    import geopandas
    import icechunk
    import jinja2  # noqa: F401
    import rioxarray
    import s3fs  # noqa: F401
    import shapely
    from PIL import Image

    with fsspec.open("memory://sst.nc", "wb") as file:
        sst.to_netcdf("sst.nc")
        file.write(Path("sst.nc").read_bytes())
    result = reference.check_fit("NetCDF behind a URL", "memory://sst.nc")

    icechunk.set_logs_filter("error")  # It warns that a local repository allows only one writer.
    storage = icechunk.local_filesystem_storage("repository")
    session = icechunk.Repository.create(storage).writable_session("main")
    sst.to_zarr(session.store, consolidated=False)
    session.commit("sea temperature")
    reference.check_fit("Icechunk", "repository")

    bands = sst.rename(lat="y", lon="x").rio.write_crs(4326).rio.write_nodata(np.nan)
    bands.attrs["long_name"] = tuple(sst.time.dt.strftime("%Y-%m-%d").values)
    bands.rio.to_raster("sst.tif")
    reference.check_fit("GeoTIFF", "sst.tif")

    with open("sst.grib", "wb") as file:
        for time, values in zip(sst.time.to_index(), sst.fillna(FILL).values, strict=True):
            message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
            keys = {"dataDate": int(f"{time:%Y%m%d}"), "Nj": sst.shape[1], "Ni": sst.shape[2]}
            for axis, length, letter in (
                ("latitude", keys["Nj"], "j"),
                ("longitude", keys["Ni"], "i"),
            ):
                ends = (length, 1) if axis == "latitude" else (1, length)
                keys[f"{axis}OfFirstGridPointInDegrees"] = ends[0]
                keys[f"{axis}OfLastGridPointInDegrees"] = ends[1]
                keys[f"{letter}DirectionIncrementInDegrees"] = 1
            keys |= {"packingType": "grid_ieee", "missingValue": FILL, "bitmapPresent": 1}
            eccodes.codes_set_key_vals(message, keys)
            eccodes.codes_set_values(message, values.ravel().astype(float))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    reference.check_fit("GRIB", "sst.grib")

    table, (rows, columns) = as_table(sst), np.indices(sst.shape[1:]).reshape(2, -1)
    table.to_parquet("sst.parquet")
    squares = shapely.box(columns, rows, columns + 1, rows + 1)
    geopandas.GeoDataFrame({"cell": table.columns}, geometry=squares, crs=4326).to_file(
        "cells.gpkg"
    )
    reference.check_fit("Parquet with polygons", "sst.parquet", coordinates="cells.gpkg")

    sdpd.export(result, "fit.xlsx")
    exported = pd.read_excel("fit.xlsx").set_index(["lat", "lon"]).lambda0.to_xarray()
    reference.check("the export to xlsx", exported.reindex_like(sst[0], method="nearest"))
    sdpd.export(result, "fit.tif")
    with rioxarray.open_rasterio("fit.tif", band_as_variable=True) as raster:
        (band,) = (v for v in raster.values() if v.attrs["long_name"] == "lambda0")
        reference.check("the export to GeoTIFF", band.sel(y=sst.lat, method="nearest"))

    sdpd.plot(result, "lambda0", output="fit.png")
    with Image.open("fit.png") as picture:
        assert len(set(picture.convert("L").tobytes())) > 100, "the map is blank"

    healpix = {"grid_mapping_name": "healpix", "refinement_level": 1, "indexing_scheme": "nested"}
    values = table.dropna(axis=1).to_numpy()[:, :48]
    cells = xr.DataArray(values, {"crs": ((), 0, healpix)}, ("time", "cell"))
    assert sdpd.weights_matrix(sdpd.fit(cells, "rook", anomalies=12)).nnz == 4 * 48


if __name__ == "__main__":
    checks, field = {"plain": plain, "extras": extras}[sys.argv[1]], sea_temperature()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        checks(field, Reference(field))
