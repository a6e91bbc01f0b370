"""Latent and sparse Ŵ, blockwise covariances, fits from covariances, and the VAR."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sparse
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.engine import covariance
from sdpd_dask.engine.passes import correlations as correlated
from tests import oracle
from tests.support import assert_same, dense_weights, field, flagged, flat, tiles_of, to_zarr

LAMBDAS = ["lambda0", "lambda1"]


def expected(found):
    return dict(zip(LAMBDAS, found, strict=False))


def cut(matrix, level, lag):
    return matrix * ((np.abs(matrix) >= level) | (np.eye(len(matrix), dtype=bool) & (lag == 0)))


@pytest.mark.parametrize(("p", "steps"), [(90, 40), (25, 120)])
def test_the_latent_matrix(tmp_path, p, steps):
    panel = sdpd.simulate("W1", p, steps).y.values
    weights, masked = oracle.latent_weights(panel), np.insert(panel, 3, np.nan, axis=1)
    with tiles_of(11):
        sdpd.fit(masked, "correlation", output=tmp_path / "fit")
    result = sdpd.open_result(tmp_path / "fit")
    assert_same(result.drop_isel(location=3), expected(oracle.fit(panel, weights)), LAMBDAS, 1e-8)
    whole = np.insert(np.insert(weights, 3, 0, axis=0), 3, 0, axis=1)
    np.testing.assert_allclose(dense_weights(result), whole, atol=1e-12)


def test_the_latent_matrix_allows_whole_missing_steps_but_no_scattered_gaps():
    data = field()
    data[9] = np.nan
    result = sdpd.fit(data, "correlation")
    assert_same(result, sdpd.fit(data, dense_weights(result)))
    data[20, 1, 1] = np.nan
    with pytest.raises(sdpd.SdpdError, match="correlation:20"):
        sdpd.fit(data, "correlation")


@pytest.mark.parametrize("setting", ["5", "0.55"])
def test_a_sparse_estimate_of_w(monkeypatch, setting):
    monkeypatch.setattr(correlated, "SIDE", 7)
    panel = sdpd.simulate("W2", 60, 80).y.values
    sizes = np.abs(full := np.corrcoef(panel.T) - np.eye(60))
    kept = full * (sizes >= (np.sort(sizes)[:, [-5]] if setting == "5" else 0.55))
    kept /= np.maximum(np.linalg.norm(kept, axis=1, keepdims=True), 1e-9)
    with tiles_of(16):
        result = sdpd.fit(panel, f"correlation:{setting}")
    np.testing.assert_allclose(dense_weights(result), kept, atol=1e-12)
    assert_same(result, sdpd.fit(panel, kept))


@pytest.mark.parametrize("lag", [0, 1])
@pytest.mark.parametrize("form", ["memory", "dask", "zarr"])
def test_covariances(tmp_path, monkeypatch, lag, form):
    monkeypatch.setattr(covariance, "SIDE", 4)
    monkeypatch.setattr(covariance, "_SERIES_VALUES", 900)
    data = field()
    wanted = oracle.covariances(oracle.anomalies(flat(data), data.time.dt.month))[lag]
    source = {"memory": data, "dask": data.chunk(time=9)}.get(form)
    source = to_zarr(data, tmp_path / "in", (20, 4, 3)) if source is None else source
    found = sdpd.covariance(source, lag, anomalies="month")
    assert found.data.numblocks == (12, 12)
    assert (found.lat[9], found.other_lon[9]) == (11, 21)
    np.testing.assert_allclose(found, wanted, atol=1e-12)
    found.to_zarr(tmp_path / "plain", consolidated=False)

    thin = sdpd.covariance(source, lag, 0.4, anomalies="month").data.compute()
    assert isinstance(thin, sparse.COO)
    np.testing.assert_allclose(thin.todense(), cut(wanted, 0.4, lag), atol=1e-12)


def test_covariances_with_gaps_use_the_shared_times():
    frame = pd.DataFrame(flat(field(2, 3)))
    frame[frame.abs() > 2.5] = np.nan
    frame[4] = np.nan
    centred, seen = (frame - frame.mean()).fillna(0), frame.notna() * 1
    wanted = centred.T @ centred / (seen.T @ seen - 1).where(lambda n: n > 0)
    np.testing.assert_allclose(sdpd.covariance(frame), wanted)


def test_a_validated_threshold_cuts_noise_and_keeps_structure():
    rng = np.random.default_rng(0)
    panel = np.repeat(rng.standard_normal((200, 20)), 3, axis=1) + rng.standard_normal((200, 60))
    truth = np.kron(np.eye(20), np.ones((3, 3))) + np.eye(60)
    found = sdpd.covariance(panel, threshold="auto")
    assert 0.3 < found.threshold < 0.8
    errors = [np.linalg.norm(s - truth) for s in (found.data.compute().todense(), np.cov(panel.T))]
    assert errors[0] < errors[1] / 3


def test_the_covariance_command_and_a_fit_from_its_stores(tmp_path, sdpd_command):
    source, stores = to_zarr(field(), tmp_path / "in"), [tmp_path / "s0", tmp_path / "s1"]
    for lag, store in enumerate(stores):
        assert (
            sdpd_command("covariance", source, "--lag", lag, "--threshold", 0.2, "-o", store).code
            == 0
        )
    wanted = cut(oracle.covariances(flat(field()))[1], 0.2, 1)
    np.testing.assert_allclose(xr.open_zarr(stores[1]).covariance, wanted, atol=1e-12)
    flags = [f"--covariances={store}" for store in stores]
    assert sdpd_command("fit", source, "-w", "rook", *flags, "-o", tmp_path / "fit").code == 0
    assert_same(
        sdpd.open_result(tmp_path / "fit"), sdpd.fit(source, "rook", threshold=0.2), LAMBDAS
    )


@pytest.mark.parametrize("level", [0, 0.15])
def test_a_fit_from_thresholded_covariances(level):
    truth = sdpd.simulate("W2", 40, 300)
    sigmas = [cut(s, level, lag) for lag, s in enumerate(oracle.covariances(truth.y.values))]
    with tiles_of(9):
        result = sdpd.fit(truth, truth, threshold=level)
    wanted = expected(oracle.section3(*sigmas, dense_weights(truth)))
    assert_same(result, wanted, LAMBDAS, 1e-8)
    assert flagged(sdpd.fit(truth, truth, threshold="auto"), "estimated").all()


def test_a_thresholded_fit_counts_the_pairs_that_a_gap_leaves():
    data = field()
    data[20, 2, 2] = np.nan
    result = sdpd.fit(data, "rook", threshold=0.1)
    assert (result.n_obs[2, 2], result.n_obs[0, 0]) == (57, 59)
    assert flagged(result, "gaps")[2, 2]
    assert not flagged(result, "gaps")[0, 0]


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, sparse.COO, pd.DataFrame])
def test_a_fit_from_the_user_s_covariances_alone(form):
    truth = sdpd.simulate("W3", 30, 4)
    weights = dense_weights(truth)
    sigmas = oracle.population(weights, truth.lambda0.values, truth.lambda1.values, np.eye(30))
    assert_same(sdpd.fit(None, weights, covariances=[form(s) for s in sigmas]), truth, LAMBDAS)


def test_a_fit_from_lazy_covariances_with_a_masked_cell():
    data = field()
    data[:, 2, 2] = np.nan
    pair = [sdpd.covariance(data, lag) for lag in (0, 1)]
    assert_same(sdpd.fit(data, "rook", covariances=pair), sdpd.fit(data, "rook"), LAMBDAS)


def test_the_var_is_yule_walker_and_agrees_with_statsmodels_up_to_end_terms():
    from statsmodels.tsa.api import VAR

    panel = sdpd.simulate("W2", 12, 400).y.values
    with tiles_of(5):
        found = sdpd.fit(panel, model="var").transition.values
    s0, s1 = oracle.covariances(panel)
    np.testing.assert_allclose(found, s1 @ np.linalg.inv(s0), atol=1e-10)
    y = panel - panel.mean(axis=0)
    without_last = s0 - np.outer(y[-1], y[-1]) / 399
    adjusted = found @ s0 @ np.linalg.inv(without_last) * 398 / 399
    np.testing.assert_allclose(adjusted, VAR(y).fit(1, trend="n").coefs[0], atol=1e-10)


@pytest.mark.parametrize("gaps", [0, 1])
def test_the_var_s_variances_are_those_of_least_squares_on_the_whole_pairs(gaps):
    panel = sdpd.simulate("W2", 12, 400).y.values
    panel[100 : 100 + gaps, 3] = np.nan
    result, y = sdpd.fit(panel, model="var"), panel - np.nanmean(panel, axis=0)
    t = np.flatnonzero(~np.isnan(y[1:] + y[:-1]).any(axis=1))
    np.testing.assert_allclose(result.sigma2, np.linalg.lstsq(y[t], y[t + 1])[1] / len(t), 0.01)
    assert (result.n_obs == 399 - 2 * gaps).all()
    assert (flagged(result, "gaps") == gaps).all()


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        (None, {"model": "var", "last": 48}, "more time steps than locations.*'stationary'"),
        (None, {}, "'weights' is required"),
        ("rook", {"effects": "twoways"}, "belongs to model='classic'"),
        ("rook", {"threshold": 1, "estimator": "efficient"}, "do not go together"),
        ("correlation", {"model": "classic"}, "needs a sparse W"),
        ("correlation:48", {}, "from 1 to 47"),
        ("rook", {"covariances": (np.eye(3), np.eye(3))}, "cover 3 locations"),
    ],
)
def test_refusals(weights, options, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        sdpd.fit(field(), weights, **options)
