"""What only a large fit meets, brought on by making the thresholds small."""

import contextlib
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sdpd_dask as sdpd
from sdpd_dask.engine.run import Run
from sdpd_dask.weights.stencil import Stencil
from tests.support import assert_same, dense_weights, field, tiles_of


def globe(seed=0):
    """A field that wraps in longitude, with land."""
    data = field(7, 12, 30).assign_coords(
        lon=("lon", np.arange(12) * 30.0, {"units": "degrees_east"})
    )
    return data.where(np.random.default_rng(seed).random((7, 12)) > 0.2)


def links_by_hand(sea, corners):
    rows, columns = np.divmod(np.arange(sea.size), sea.shape[1])
    up, across = np.abs(rows[:, None] - rows), np.abs(columns[:, None] - columns)
    across = np.minimum(across, sea.shape[1] - across)
    steps = np.maximum(up, across) if corners else up + across
    links = (steps == 1) & sea.ravel() & sea.ravel()[:, None]
    return links / np.maximum(links.sum(axis=1, keepdims=True), 1)


@contextlib.contextmanager
def as_if_large():
    with (
        mock.patch("sdpd_dask.engine.lazy.CHUNK_VALUES", 25),
        mock.patch("sdpd_dask.results.loading.EAGER_LOCATIONS", 25),
        tiles_of(15),
    ):
        yield


@given(st.integers(0, 999), st.sampled_from(["rook", "queen"]), st.integers(4, 50))
def test_rows_that_tiles_make_are_those_of_the_whole_matrix(seed, kind, tile):
    data = globe(seed)
    weights = links_by_hand(data[0].notnull().values, corners=kind == "queen")
    with tiles_of(tile):
        found = sdpd.fit(data, kind)
    np.testing.assert_allclose(dense_weights(found), weights)
    assert_same(found, sdpd.fit(data, scipy.sparse.csr_array(weights)))


@pytest.mark.parametrize("model", ["stationary", "generalized", "transport"])
def test_the_driver_gathers_neither_w_nor_a_map(model, tmp_path):
    data = globe()
    expected = sdpd.fit(data, "rook", model=model)
    with (
        as_if_large(),
        mock.patch.object(Run, "collect", side_effect=AssertionError),
        mock.patch.object(Stencil, "matrix", side_effect=AssertionError),
        mock.patch("sdpd_dask.weights.carried.from_links", side_effect=AssertionError),
    ):
        found = sdpd.fit(data, "rook", model=model, output=tmp_path / "fit.zarr")
        assert "84 locations" in sdpd.summary(found)
    assert not any(v._in_memory for v in found.data_vars.values() if v.ndim)
    assert_same(found, expected, list(expected.data_vars))
    assert (dense_weights(found) == dense_weights(expected)).all()
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "fit.zarr").sigma2, found.sigma2)


def test_a_lazy_result_never_gives_the_numbers_of_its_successor(tmp_path):
    with as_if_large():
        old = sdpd.fit(globe(), "rook", output=tmp_path / "fit.zarr")
        before = old.lambda1.load().copy()
        sdpd.fit(globe(), "queen", output=tmp_path / "fit.zarr", overwrite=True)
    xr.testing.assert_equal(old.lambda1, before)
    with pytest.raises(sdpd.SdpdError, match="replaced or removed"):
        old.lambda0.load()


def test_masking_a_result_leaves_w_alone():
    result = sdpd.fit(globe(), "rook")
    masked = result.where(sdpd.trusted(result))
    assert masked.nbytes < 1.5 * result.nbytes
    assert (dense_weights(masked) == dense_weights(result)).all()
