"""Chunks that are read straight from their files give what Zarr's own reader gives."""

from unittest import mock

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import BloscCodec, BytesCodec, Crc32cCodec, GzipCodec, TransposeCodec, ZstdCodec

import sdpd_dask as sdpd
from sdpd_dask.base.storage import Place
from sdpd_dask.panel.readers.arrays.zarr_chunks import ChunkFiles
from tests.support import assert_same, field, tiles_of, to_zarr

OURS = {
    "zstd": {},
    "plain": {"compressors": None, "dtype": "i2", "fill_value": -7},
    "bytes": {"dtype": "u1"},
    "checked": {"compressors": [BloscCodec(), Crc32cCodec()], "fill_value": np.nan},
    "dotted keys": {"chunk_key_encoding": {"name": "default", "separator": "."}},
    "version 2": {"zarr_format": 2, "compressors": numcodecs.Blosc(), "fill_value": None},
    "version 2, zstd": {"zarr_format": 2, "dtype": "f8", "fill_value": 9.5},
}
ZARRS = {
    "gzip": {"compressors": GzipCodec()},
    "checked first": {"compressors": [Crc32cCodec(), ZstdCodec()]},
    "big-endian": {"serializer": BytesCodec(endian="big")},
    "transposed": {"filters": [TransposeCodec(order=(2, 0, 1))]},
    "sharded": {"shards": (8, 6, 10)},
    "version 2, big-endian": {"zarr_format": 2, "dtype": ">f4"},
    "version 2, column-major": {"zarr_format": 2, "order": "F"},
    "version 2, filtered": {"zarr_format": 2, "filters": [numcodecs.Delta("f4")]},
}


def written(folder, settings):
    """Its last times are never written."""
    array = zarr.create_array(
        folder, shape=(14, 7, 11), chunks=(4, 3, 5), **{"dtype": "f4"} | settings
    )
    array[:8] = np.random.default_rng(0).integers(1, 200, (8, 7, 11))
    return zarr.open_array(folder, mode="r")


@pytest.mark.parametrize("kind", OURS)
def test_any_box_is_as_zarr_reads_it(tmp_path, kind):
    array, rng = written(tmp_path, OURS[kind]), np.random.default_rng(0)
    files = ChunkFiles.of(array, Place.of(tmp_path))
    for _ in range(25):
        box = [slice(*sorted(rng.choice(n + 1, 2, replace=False).tolist())) for n in array.shape]
        np.testing.assert_array_equal(files.read(box), array[*box], strict=True)


@pytest.mark.parametrize("kind", ZARRS)
def test_any_other_layout_is_left_to_zarr(tmp_path, kind):
    assert ChunkFiles.of(written(tmp_path, ZARRS[kind]), Place.of(tmp_path)) is None


@pytest.mark.parametrize(
    "codecs", [None, ZstdCodec(), BloscCodec(), Crc32cCodec()], ids=lambda c: type(c).__name__
)
@pytest.mark.parametrize("length", [0, 8, -4])
def test_a_chunk_that_is_cut_short_is_refused(tmp_path, codecs, length):
    encoding = {"t": {"chunks": (60, 3, 4), "compressors": codecs}}
    field().to_zarr(tmp_path / "in", consolidated=False, encoding=encoding)
    chunk = tmp_path / "in/t/c/0/1/0"
    chunk.write_bytes(chunk.read_bytes()[:length])
    with pytest.raises(sdpd.SdpdError, match=r"cannot read .*in"):
        sdpd.fit(tmp_path / "in", "rook")


@pytest.mark.parametrize("codec", [numcodecs.Zstd(), numcodecs.Blosc()], ids=str)
@pytest.mark.parametrize("size", [59, 61])
def test_a_sound_chunk_of_another_size_is_refused(tmp_path, codec, size):
    array = written(tmp_path, {"zarr_format": 2, "compressors": codec})
    (tmp_path / "0.0.0").write_bytes(codec.encode(np.ones(size, "f4")))
    with pytest.raises(ValueError, match=r"reshape|too small"):
        ChunkFiles.of(array, Place.of(tmp_path)).read([slice(0, 2)] * 3)


def test_any_byte_may_end_a_chunk(tmp_path):
    array = zarr.create_array(tmp_path, data=np.arange(256, dtype="u1"), chunks=(1,))
    assert (ChunkFiles.of(array, Place.of(tmp_path)).read([slice(0, 256)]) == range(256)).all()


@pytest.mark.parametrize("chunks", [(7, 2, 3), (60, 3, 2), (1, 9, 12)])
def test_parts_of_several_stores_come_together_in_a_selection(tmp_path, chunks):
    """The stores' dimensions are in another order, and the region lies across the seam."""
    data = field(9, 12).assign_coords(lon=("lon", np.arange(12) * 30.0, {"units": "degrees_east"}))
    for k, times in enumerate([slice(25), slice(25, 60)]):
        part = data.isel(time=times).transpose("lat", "time", "lon")
        to_zarr(part, tmp_path / f"{k}.zarr", (chunks[1], chunks[0], chunks[2]))
    options = {"start": "2000-05", "region": {"lat": (11, 17), "lon": (-100, 100)}}
    with tiles_of(20), mock.patch("sdpd_dask.engine.parts._PART_VALUES", 1):
        result = sdpd.fit(tmp_path / "*.zarr", "rook", **options)
    assert result.lambda0.shape == (7, 7)
    assert_same(result, sdpd.fit(data, "rook", **options))
