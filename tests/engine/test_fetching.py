"""How many bytes of its input a whole fit fetches from S3, counted at a proxy."""

import contextlib

import fsspec
import numpy as np
import pytest

import sdpd_dask as sdpd
from tests.support import assert_same, field, provenance, tiles_of, to_zarr

DATA = field(24, 40, 120).astype(np.float32)
BY_LOCATION, BY_TIME = (120, 6, 20), (10, 24, 40)


def netcdf(**settings):
    return lambda folder: DATA.to_netcdf(folder / "all.nc", **settings)


def yearly(folder):
    for year, maps in DATA.groupby("time.year"):
        maps.to_netcdf(folder / f"{year}.nc", encoding={"t": {"zlib": True}})


#: How each input is written, its name, and how many times over a fit may fetch it.
INPUTS = {
    "Zarr by location": (lambda folder: to_zarr(DATA, folder / "z", BY_LOCATION), "z", 1.2),
    "Zarr by time": (lambda folder: to_zarr(DATA, folder / "z", BY_TIME), "z", 1.2),
    "NetCDF by location": (
        netcdf(encoding={"t": {"zlib": True, "chunksizes": BY_LOCATION}}),
        "all.nc",
        2,
    ),
    "NetCDF 3": (netcdf(format="NETCDF3_64BIT", unlimited_dims=["time"]), "all.nc", 2),
    "yearly NetCDF": (yearly, "*.nc", 2),
}


@pytest.mark.parametrize(
    ("kind", "where"),
    [
        *((kind, "threads") for kind in INPUTS),
        ("Zarr by location", "cluster"),
        ("yearly NetCDF", "cluster"),
    ],
)
def test_a_fit_fetches_its_input_about_once(tmp_path, watched_s3, request, kind, where):
    (bucket, options, proxy), (write, name, most) = watched_s3, INPUTS[kind]
    write(tmp_path)
    files = [file for file in tmp_path.rglob("*") if file.is_file()]
    for file in files:
        fsspec.filesystem("s3", **options).pipe(
            f"{bucket}/in/{file.relative_to(tmp_path)}", file.read_bytes()
        )
    proxy.requests.clear()
    workers = (
        request.getfixturevalue("on_cluster") if where == "cluster" else contextlib.nullcontext
    )
    scratch = {"scratch": f"{bucket}/scratch"} if where == "cluster" else {}
    with workers(), tiles_of(240):
        result = sdpd.fit(f"{bucket}/in/{name}", "rook", storage_options=options, **scratch)
    assert provenance(result)["plan"]["tiles"] > 2
    assert_same(result, sdpd.fit(DATA, "rook"), tolerance=1e-5)
    fetched = sum(one.downloaded for one in proxy.requests if "/in/" in one.path)
    ratio = fetched / sum(file.stat().st_size for file in files)
    print(f"{kind}, on {where}: {ratio:.2f}")
    assert 0.9 < ratio < most
