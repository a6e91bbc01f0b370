"""Inputs behind a URL: what is read, and how many bytes that takes."""

import contextlib
import hashlib
import re
from http.server import BaseHTTPRequestHandler

import fsspec
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.sources import windows
from tests import servers
from tests.panel.reading import VALUES, assert_reads, grid, opened, saved


@contextlib.contextmanager
def web(folder, ranges=True, tags=False):
    """Serves a folder's files, ignores queries, and lists nothing."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            file = folder / self.path.partition("?")[0].lstrip("/")
            if not file.is_file():
                return self.send_error(404)
            content = file.read_bytes()
            part = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", "") * ranges)
            self.send_response(206 if part else 200)
            if tags:
                self.send_header("ETag", f'"{hashlib.sha256(content).hexdigest()}"')
            content = content[int(part[1]) : int(part[2]) + 1] if part else content
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            return self.wfile.write(content * (self.command == "GET"))

        def log_message(self, *_):
            pass

        do_HEAD = do_GET

    with servers.serving(Handler) as url:
        yield url


@pytest.mark.parametrize("tags", [False, True])
def test_a_file_of_the_same_size(tmp_path, tags):
    digests = []
    with web(tmp_path, tags=tags) as url:
        for values in (VALUES, VALUES, -VALUES):
            saved(grid(values), tmp_path / "in.nc")
            digests.append(assert_reads(f"{url}/in.nc", values).identity.digest)
    assert digests[0] == digests[1] != digests[2] if tags else digests == [None] * 3


def test_a_table_is_known_by_its_values(tmp_path):
    digests = []
    with web(tmp_path) as url:
        for last in "112":
            (tmp_path / "in.csv").write_text(f"t,a,b\n1,1,2\n2,2,1\n3,4,4\n4,3,{last}\n")
            digests.append(opened(f"{url}/in.csv?key=secret").identity.digest)
    assert digests[0] == digests[1] != digests[2]


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_a_consolidated_store_on_a_server_without_listings(tmp_path, version):
    grid().to_zarr(tmp_path / "in.zarr", zarr_format=version, consolidated=True)
    grid().to_zarr(tmp_path / "loose.zarr", zarr_format=version, consolidated=False)
    with web(tmp_path, tags=True) as url:
        assert assert_reads(f"{url}/in.zarr").identity.digest is None
        assert_reads(f"{url}/in.zarr/v")
        with pytest.raises(InputError, match="no consolidated metadata"):
            opened(f"{url}/loose.zarr")


def test_a_chunk_that_a_server_lacks(tmp_path):
    array = zarr.create_array(tmp_path / "in", shape=VALUES.shape, chunks=(6, 4, 5), dtype="f8")
    array[6:], expected = VALUES[6:], np.r_[VALUES[:6] * np.nan, VALUES[6:]]
    with web(tmp_path) as url, pytest.warns(sdpd.SdpdWarning, match="1 of the 4 chunks"):
        assert_reads(f"{url}/in", expected, None)


@pytest.mark.parametrize("unlimited", [[], ["time"]])
@pytest.mark.parametrize(
    "form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
def test_every_kind_of_netcdf_by_a_url_with_a_query(tmp_path, form, unlimited):
    expected = np.where(VALUES > 2, np.nan, VALUES)
    data = grid(expected, units="K").assign(other=("time", np.ones(24, "i2")))
    packing = {"v": {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -9999}}
    settings = {"engine": "netcdf4", "unlimited_dims": unlimited, "encoding": packing}
    saved(data, tmp_path / "in.nc", format=form, **settings)
    with web(tmp_path, ranges=bool(unlimited)) as url:
        url += "/in.nc?signature=a/b"
        assert assert_reads(url, expected, tolerance=1e-3).units == "K"
        region = {"lat": (41, 42), "lon": (14, 11)}
        assert_reads(url, expected[:, 1:3, [0, 1, 4]], tolerance=1e-3, region=region)


def test_a_variable_that_is_shorter_than_its_times(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for dim, size in zip(("time", "y", "x"), (None, 4, 5), strict=True):
            file.createDimension(dim, size)
        file.createVariable("time", "i4", "time")[:] = np.arange(24)
        file.createVariable("v", "f8", ("time", "y", "x"))[:20] = VALUES[:20]
    with web(tmp_path) as url:
        for path in (tmp_path / "in.nc", f"{url}/in.nc"):
            assert_reads(path, np.r_[VALUES[:20], VALUES[20:] * np.nan], None)


STORED = {
    "chunked.nc": {"encoding": {"v": {"zlib": True, "chunksizes": (20, 20, 20)}}},
    "contiguous.nc": {},
    "classic.nc": {"format": "NETCDF3_64BIT", "unlimited_dims": ["time"]},
    "in.zarr": {"encoding": {"v": {"chunks": (20, 20, 20)}}, "consolidated": False},
}


@pytest.mark.parametrize("name", STORED)
def test_a_pass_fetches_the_input_about_once(tmp_path, watched_s3, name):
    bucket, options, proxy = watched_s3
    values = np.random.default_rng(0).standard_normal((60, 40, 60), "f4")
    write = xr.Dataset.to_zarr if name.endswith("zarr") else xr.Dataset.to_netcdf
    write(grid(values), path := tmp_path / name, **STORED[name])
    fsspec.filesystem("s3", **options).put(str(path), f"{bucket}/{name}", recursive=True)
    proxy.requests.clear()
    source = opened(f"{bucket}/{name}", storage_options=options).source
    cuts = [np.arange(0, 61, 20), np.arange(0, 41, 20), np.array([0, 60])]
    for window, block in zip(windows(cuts), source.loaders(cuts), strict=True):
        np.testing.assert_array_equal(block(), values[window])
    size = sum(file.stat().st_size for file in (path, *path.rglob("*")) if file.is_file())
    assert 0.9 * size < proxy.downloaded < 1.2 * size
    # A plain array takes a request for each time of a box, and a chunked one for each chunk.
    assert len(proxy.requests) < (100 if "encoding" in STORED[name] else 200)
