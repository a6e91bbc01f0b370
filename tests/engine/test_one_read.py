"""How often a fit reads its input, and that the answer does not depend on it."""

import pytest
import zarr

import sdpd_dask as sdpd
from sdpd_dask.panel.readers import stored
from tests.support import assert_same, field, provenance, tiles_of, to_zarr


@pytest.fixture
def counts(monkeypatch):
    """The number of values in each reading of the input."""
    read, found = stored._Piece.read, []

    def counted(self):
        found.append((values := read(self)).size)
        return values

    monkeypatch.setattr(stored._Piece, "read", counted)
    return found


def test_a_store_that_is_quick_to_decode_is_read_once_in_each_pass(tmp_path, counts):
    data = field(8, 12)
    with tiles_of(8):
        result = sdpd.fit(to_zarr(data, tmp_path / "in", (60, 2, 4)), "rook")
    assert sum(counts) == 2 * data.size
    assert sum(counts) * data.dtype.itemsize == provenance(result)["plan"]["read_bytes"]


@pytest.mark.parametrize("kind", ["by time", "gzip", "NetCDF"])
def test_an_input_that_is_regrouped_or_slow_to_decode_is_read_once(tmp_path, counts, kind):
    data, path = field(8, 12), tmp_path / "in"
    if kind == "NetCDF":
        data.to_netcdf(path, encoding={"t": {"chunksizes": (60, 2, 4)}})
    elif kind == "gzip":
        encoding = {"t": {"chunks": (60, 2, 4), "compressors": zarr.codecs.GzipCodec()}}
        data.to_zarr(path, consolidated=False, encoding=encoding)
    else:
        to_zarr(data, path, (1, 8, 12))
    with tiles_of(8):
        result = sdpd.fit(path, "rook", scratch=tmp_path / "work")
    assert sum(counts) == data.size
    assert not list((tmp_path / "work").iterdir())
    assert_same(result, sdpd.fit(data, "rook"))
