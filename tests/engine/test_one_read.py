"""How often a fit reads its input, and that the answer does not depend on it."""

from unittest import mock

import numpy as np
import pytest
import zarr
from scipy.ndimage import gaussian_filter

import sdpd_dask as sdpd
from sdpd_dask.models.stationary import sparse_weights
from sdpd_dask.panel.readers import stored
from tests.support import assert_same, field, interrupted_after, provenance, tiles_of, to_zarr

STEPS, SIDE, TILES = 24, 240, 16
#: The two tiles that give the guess are always read again.
ONCE, TWICE = 1 + 2 / TILES, 2


@pytest.fixture(scope="module")
def rough():
    data = field(SIDE, SIDE, STEPS, errors="independent").astype(np.float32)
    return data.clip(-8, 8).assign_coords(lat=np.linspace(-60, 60, SIDE), lon=np.arange(SIDE) * 1.5)


@pytest.fixture
def counts(monkeypatch):
    """The number of values in each reading of the input."""
    read, found = stored._Piece.read, []

    def counted(self):
        found.append((values := read(self)).size)
        return values

    monkeypatch.setattr(stored._Piece, "read", counted)
    return found


def fit(store, weights="rook", most_set_aside=0.9, **options):
    """Such small tiles have wide borders, and must be allowed to set more aside."""
    limit = mock.patch.object(sparse_weights, "MOST_SET_ASIDE", most_set_aside)
    with tiles_of(SIDE * SIDE // TILES), limit:
        return sdpd.fit(store, weights, **options)


def in_chunks(data, folder):
    return to_zarr(data, folder / "in.zarr", (STEPS // 2, 30, 60))


def with_land(data):
    data = data.copy()
    data[:, 50:70, 100:130], data[:, 119:121, 7], data[:, 200, 200] = np.nan, np.nan, 3
    return data


def with_gaps(data):
    is_seen = np.random.default_rng(0).random(data.shape) > 0.004
    is_seen[:, :20] = np.random.default_rng(1).random(is_seen[:, :20].shape) > 0.05
    return data.where(is_seen)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda data: data, {}),
        (with_land, {"weights": "queen", "normalize": "l2", "detrend": True}),
        (with_gaps, {}),
        (lambda data: data.cumsum("time").astype(float), {"transform": "diff", "anomalies": 4}),
    ],
)
def test_a_panel_of_like_tiles_is_read_once_with_the_same_result(
    rough, tmp_path, counts, change, options
):
    data = change(rough).assign_coords(rough.coords).rename("t")
    result = fit(in_chunks(data, tmp_path), **options)
    assert provenance(result)["plan"]["tiles"] == TILES
    assert sum(counts) / data.size == ONCE
    assert_same(result, fit(data, **options), tolerance=0)  # Data in memory take two passes.


def test_a_tile_with_too_many_close_calls_is_read_again(rough, tmp_path, counts):
    result = fit(in_chunks(rough, tmp_path), most_set_aside=0.4)
    assert ONCE < sum(counts) / rough.size < TWICE
    assert_same(result, fit(rough), tolerance=0)


def test_a_guess_that_the_whole_panel_belies_is_dropped(rough, tmp_path, counts):
    """The tiles that are looked at first lack the strong swing that one corner has."""
    data = rough.copy()
    data[:, :50, :50] += 20 * np.sin(np.arange(STEPS), dtype=np.float32)[:, None, None]
    result = fit(in_chunks(data, tmp_path))
    assert sum(counts) / data.size == TWICE
    assert_same(result, fit(data), tolerance=0)
    assert (result.lambda0 != fit(rough).lambda0)[60:].sum() > 1000  # The guess would have erred.


@pytest.mark.parametrize("kind", ["smooth", "mostly land"])
def test_tiles_that_give_no_guess_are_read_twice(rough, tmp_path, counts, kind):
    smooth = rough.copy(data=gaussian_filter(rough.values, (0, 8, 8)))
    data = smooth if kind == "smooth" else rough.where(rough.lat < -40)
    result = fit(in_chunks(data, tmp_path))
    assert sum(counts) / data.size == TWICE
    assert_same(result, fit(data), tolerance=0)


@pytest.mark.parametrize("is_damaged", [False, True])
def test_a_resumed_fit_uses_what_was_set_aside_if_it_is_whole(rough, tmp_path, counts, is_damaged):
    store, output = in_chunks(rough, tmp_path), tmp_path / "fit.zarr"
    with interrupted_after("baselines"):
        fit(store, output=output)
    counts.clear()
    if is_damaged:
        file = next(output.glob(".sdpd/scratch/*/aside/3"))
        file.write_bytes(bytes(file.stat().st_size))
    assert_same(fit(store, output=output), fit(rough), tolerance=0)
    assert sum(counts) / rough.size == ONCE - (not is_damaged)


def test_workers_give_the_same(rough, tmp_path, on_cluster):
    with on_cluster():
        result = fit(in_chunks(rough, tmp_path))
    assert_same(result, fit(rough), tolerance=0)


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
