"""The result depends on the data alone: not on chunks, scheduler, order or scale."""

import dask
import dask.array
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sdpd_dask as sdpd
from tests.support import (
    assert_same,
    dense_weights,
    few_cycles,
    field,
    provenance,
    tiles_of,
    to_zarr,
)

DATA = field(9, 11, 40)
DATA[:, 2, 3] = np.nan
DATA[7, 5, 5] = np.nan
chunkings = st.tuples(st.integers(5, 40), st.integers(2, 9), st.integers(2, 11))
selections = st.sampled_from(["exact", "sketch"])


@given(chunkings, st.integers(8, 99), selections, st.booleans())
@few_cycles
def test_any_chunks_and_tiles(tmp_path_factory, chunks, tile, selection, stored):
    options = {"anomalies": "month", "detrend": True, "root_selection": selection}
    data = DATA.chunk(dict(zip(DATA.dims, chunks, strict=True)))
    if stored:
        data = to_zarr(DATA, tmp_path_factory.mktemp("chunks") / "in.zarr", chunks)
    with tiles_of(tile):
        found = sdpd.fit(data, "queen", **options)
    assert_same(found, sdpd.fit(DATA, "queen", **options), list(found.data_vars))


@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "processes"])
def test_any_local_scheduler(scheduler):
    expected = sdpd.fit(DATA, "rook")
    with dask.config.set(scheduler=scheduler, num_workers=1 + (scheduler == "threads")):
        found = sdpd.fit(DATA, "rook")
    assert provenance(found)["cluster"]["scheduler"] == scheduler
    assert_same(found, expected)


@pytest.mark.parametrize("form", ["memory", "dask", "by location", "by time"])
@few_cycles
def test_a_cluster(on_cluster, tmp_path, form):
    data = {"memory": DATA, "dask": DATA.chunk(time=7)}.get(form)
    if data is None:
        data = to_zarr(DATA, tmp_path / "in.zarr", (1, 9, 11) if form == "by time" else (40, 3, 4))
    with on_cluster(), tiles_of(20):
        found = sdpd.fit(data, "rook", anomalies="month")
    assert provenance(found)["cluster"]["workers"] == 2
    assert_same(found, sdpd.fit(DATA, "rook", anomalies="month"), list(found.data_vars))


@given(st.integers(0, 999), st.sampled_from(["W1", "W2", "W3"]), st.integers(5, 60))
def test_any_order_of_locations(seed, design, tile):
    truth = sdpd.simulate(design, 60, 45, seed=seed)
    panel, weights = truth.y.values, dense_weights(truth)
    order = np.random.default_rng(seed).permutation(60)
    with tiles_of(tile):
        found = sdpd.fit(panel[:, order], scipy.sparse.coo_array(weights[np.ix_(order, order)]))
    assert_same(found, sdpd.fit(panel, weights).isel(location=order))


@given(st.integers(-40, 40), st.floats(-100, 100))
def test_any_scale_and_level(power, level):
    scale = 10.0**power
    found, expected = sdpd.fit((DATA + level) * scale, "rook"), sdpd.fit(DATA, "rook")
    found["sigma2"] /= scale**2
    assert_same(found, expected, tolerance=1e-6)


def test_float32_pressure_is_summed_about_its_mean():
    pressure = (DATA + 101_325).astype("float32")
    exact = pressure.astype("float64")
    assert_same(sdpd.fit(pressure, "rook"), sdpd.fit(exact - 101_325, "rook"))


def test_arrays_of_any_kind():
    truth = sdpd.simulate("W2", 20, 30)
    panel, expected = truth.y.values, sdpd.fit(truth, truth)
    for data in (np.asfortranarray(panel), dask.array.from_array(panel, (7, 6)), panel.tolist()):
        assert_same(sdpd.fit(data, truth), expected)
    assert expected.lambda0.dims == ("location",)


def test_the_user_s_array_is_left_alone():
    data = DATA.copy()
    data[3, 3, 3] = np.inf
    before = data.copy()
    with pytest.warns(sdpd.SdpdWarning, match="1 infinite"):
        sdpd.fit(data, "rook")
    assert data.identical(before)
