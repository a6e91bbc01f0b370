import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.fields import sdpd_grid
from tests.support import assert_same, dense_weights, field, flagged, flat, tiles_of

MODELS = ["stationary", "generalized", "transport"]


def fit(data, **options):
    return sdpd.fit(data, "rook", var="y", **{"exog": "x"} | options)


@pytest.mark.parametrize("model", MODELS[:2])
@pytest.mark.parametrize("covariate", ["own", "shared"])
def test_the_truth_lies_within_the_errors_whatever_the_tiling(model, covariate):
    truth = sdpd_grid(10, 1500, "smooth", seed=0, covariate=covariate)
    result = fit(truth, model=model)
    assert result.beta.dims == ("exog", "row", "column")
    for name in ("lambda0", "lambda1", "beta"):
        assert 0.87 < (abs(result[name] - truth[name]) < 1.96 * result[f"{name}_se"]).mean() < 1
    assert ((result.lambda0 - truth.lambda0) ** 2).where(sdpd.trusted(result)).mean() < 0.02
    with tiles_of(12):
        assert_same(fit(truth, model=model), result, ["lambda0", "beta", "beta_se", "status"], 1e-6)


def test_a_covariate_identifies_lambda0_where_lambda1_is_the_same_everywhere():
    truth = sdpd_grid(8, 500, "paper's", seed=0, covariate="own", one_lambda1=True)
    assert ((fit(truth).lambda0 - truth.lambda0) ** 2).mean() < 0.02


def test_the_generalized_model_equals_fuller_s_estimator_by_least_squares():
    truth = sdpd_grid(4, 200, "paper's", seed=0, covariate="own")
    result = fit(truth, model="generalized")
    weights, (y, x) = dense_weights(result), (flat(v - v.mean("time")) for v in (truth.y, truth.x))
    u = y @ weights.T
    for i in range(16):
        included, both = np.c_[y[:-1, i], u[:-1, i], x[1:, i]], np.c_[y[1:, i], u[1:, i]]
        z = np.c_[included, (u @ weights.T)[:-1, i], y[:-1, weights[i] > 0], (x @ weights.T)[1:, i]]
        a, b = (both.T @ (both - v @ np.linalg.lstsq(v, both, 1e-10)[0]) for v in (included, z))
        kappa = np.linalg.eigvals(np.linalg.solve(b, a)).real.min() - 1 / (
            198 - np.linalg.matrix_rank(z, 1e-8)
        )
        lambda0 = (a - kappa * b)[0, 1] / (a - kappa * b)[1, 1]
        wanted = [lambda0, *np.linalg.lstsq(included, both @ [1, -lambda0])[0]]
        found = [result[name].values.flat[i] for name in ("lambda0", "lambda1", "lambda2", "beta")]
        np.testing.assert_allclose(found, wanted, atol=1e-8)


@pytest.fixture(scope="module")
def driven():
    """y takes 1 of x, 0.5 of the neighbours' x a step earlier, and −2 of an index."""
    noise, x = field(steps=303), field(steps=303, seed=1, errors="independent")
    index = x.time.copy(data=np.random.default_rng(0).standard_normal(303))
    near = x.copy(data=(flat(x) @ dense_weights(sdpd.fit(x, "rook")).T).reshape(x.shape))
    shocks = noise.copy(data=np.random.default_rng(1).standard_normal(noise.shape))
    y = 0.1 * shocks + x + 0.5 * near.shift(time=1, fill_value=0) - 2 * index
    for t in range(1, len(y)):
        y.values[t] += 0.4 * y.values[t - 1]
    return xr.Dataset({"y": y, "x": x + 50, "index": index + 7})


TERMS = ["x", "W*x(t-1)", "index"]


@pytest.mark.parametrize("model", MODELS)
def test_lags_and_an_index_are_fitted_and_their_future_is_used(driven, model):
    past, future = driven.isel(time=slice(300)), driven.isel(time=slice(300, None))
    result = fit(past, model=model, exog=TERMS, detrend=True)
    np.testing.assert_allclose(result.beta.median(["lat", "lon"]), [1, 0.5, -2], atol=0.03)
    assert list(result.exog) == TERMS
    assert not flagged(result, "gaps").any()
    ahead = sdpd.forecast(result, past, 3, future=future)
    assert np.sqrt(((ahead.forecast - future.y) ** 2).mean()) < 0.2
    assert ((ahead.lower < future.y) & (future.y < ahead.upper)).mean() > 0.75
    assert (ahead.upper - ahead.lower).mean() < 0.6
    arrays = {"x": future.x.values, "index": future["index"].values}
    assert_same(sdpd.forecast(result, past, 3, future=arrays), ahead, ["forecast"])
    with pytest.warns(sdpd.SdpdWarning, match="holds them at their means"):
        assert np.sqrt(((sdpd.forecast(result, past, 3).forecast - future.y) ** 2).mean()) > 1
    assert np.nanstd(sdpd.residuals(result, past)) == pytest.approx(0.1, rel=0.1)
    checks = sdpd.diagnose(result, past).checks
    assert checks["serial"].facts["tested"] == 48
    assert checks["tails"].verdict == "ok"


def test_files_a_cycle_and_the_command(driven, tmp_path, sdpd_command):
    seasonal = driven.assign(x=driven.x + 9 * np.sin(driven.time.dt.month))
    for name, span in {"a": slice(100), "b": slice(100, 300), "future": slice(300, 302)}.items():
        seasonal.isel(time=span).to_netcdf(tmp_path / f"{name}.nc")
    files, store = tmp_path / "[ab].nc", tmp_path / "fit.zarr"
    result = fit(files, model="transport", exog=TERMS, anomalies="month", output=store)
    np.testing.assert_allclose(result.beta.median(["lat", "lon"]), [1, 0.5, -2], atol=0.03)
    arguments = (
        "forecast",
        store,
        files,
        "--future",
        tmp_path / "future.nc",
        "-o",
        tmp_path / "ahead.zarr",
    )
    assert sdpd_command(*arguments, "--steps", 2).code == 0
    assert abs(xr.open_zarr(tmp_path / "ahead.zarr").forecast - driven.y).mean() < 0.2
    assert "future has no 'x' at '2025-03-01" in sdpd_command(*arguments, "--steps", 3).err
    sdpd.export(store, tmp_path / "fit.csv")
    table = pd.read_csv(tmp_path / "fit.csv")
    np.testing.assert_allclose(table["beta_index"], result.beta.sel(exog="index").values.ravel())


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.filterwarnings("ignore:at the scale of")
def test_a_covariate_that_is_constant_missing_or_repeated_somewhere(driven, model):
    data = driven.copy(deep=True)
    data.x[:, 0, 0], data.x[:, 5, 7], data.x[9, 3, 3] = 0.1, np.nan, np.nan
    unblurred = {"scale": 0} if model == "transport" else {}
    result = fit(data, model=model, exog=["x", "index", "W*index"], **unblurred)
    assert np.isnan(result.beta[0, 0, 0])
    assert np.isnan(result.beta[2]).all()
    assert np.isfinite(result.beta[1, 0, 0])
    assert flagged(result, "too_short")[5, 7]
    assert flagged(result, "gaps").sum() == 2


def test_diagnose_tests_the_restriction_beside_covariates():
    for restricted in (True, False):
        truth = sdpd_grid(8, 3000, "paper's", seed=0, covariate="own", restricted=restricted)
        assert sdpd.diagnose(fit(truth), truth).checks["restriction"].facts["fails"] != restricted


def test_a_variable_whose_name_ends_like_a_lag_is_taken_as_it_is(driven):
    named = driven.rename({"x": "x(t-1)"})
    assert_same(
        fit(named, exog="x(t-1)", model="transport"), fit(driven, model="transport"), ["beta"]
    )
