"""Shared shocks that last: `factors` takes them out, and `diagnose` finds them."""

import numpy as np
import pytest

import sdpd_dask as sdpd
from benchmarks.fields import drifting_grid, sdpd_grid
from benchmarks.shocks import MODELS, lasting_shocks, significant
from tests.support import assert_same, flat, tiles_of

pytestmark = pytest.mark.filterwarnings("ignore::sdpd_dask.SdpdWarning")
SIDE, STEPS = 12, 300


def only_shocks(count=1, seed=0):
    noise = np.random.default_rng(seed).standard_normal((STEPS, SIDE, SIDE))
    return noise + lasting_shocks(count, SIDE, STEPS, seed)


def less_components(y, count):
    """By a dense singular value decomposition: each series less its regression on the factors."""
    z = flat(y - y.mean(axis=0))
    factors = np.linalg.svd(z / z.std(axis=0), full_matrices=False)[0][:, :count]
    padded = np.pad(factors, [(1, 1), (0, 0)], mode="edge")
    x = np.c_[np.ones(len(z)), factors, padded[:-2], padded[2:]]
    return (z - x @ np.linalg.lstsq(x, z)[0]).reshape(y.shape)


@pytest.mark.parametrize("model", MODELS)
def test_the_fit_is_that_of_the_series_less_their_principal_components(model):
    y = sdpd_grid(SIDE, STEPS, "independent", 0).y.values + lasting_shocks(2, SIDE, STEPS, 0)
    options = MODELS[model] | ({"scale": 0} if model == "transport" else {})
    with tiles_of(40):
        found = sdpd.fit(y, "rook", factors=2, **options)
    wanted = sdpd.fit(less_components(y, 2), "rook", **options)
    names = ("exchange", "drift_x") if model == "transport" else ("lambda0", "lambda1")
    assert_same(found, wanted, names, 1e-5)
    assert found.factor_loading.sizes["factor"] == 2


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_a_lasting_shock_passes_for_spillover_until_it_is_taken_out(model, gaps):
    y = only_shocks()
    y[np.random.default_rng(1).random(y.shape) < gaps] = np.nan
    if not (gaps and model == "generalized"):  # Its intervals are then too wide to be misled.
        assert significant(sdpd.fit(y, "rook", **MODELS[model])) > 60
    assert significant(sdpd.fit(y, "rook", factors=1, **MODELS[model])) < 25


@pytest.mark.parametrize("model", MODELS)
def test_diagnose_finds_the_shocks_and_names_the_remedy(model):
    y = only_shocks(2)
    diagnosis = sdpd.diagnose(sdpd.fit(y, "rook", **MODELS[model]), y)
    assert diagnosis.checks["placebo"].verdict == "problem"
    assert "factors=2" in diagnosis.checks["placebo"].text
    assert "factors=2" in str(diagnosis.recommendation)


def test_real_spillover_raises_no_alarm():
    y = drifting_grid(SIDE, STEPS, 40, 0).y
    fit = sdpd.fit(y, "rook", model="transport")
    assert sdpd.diagnose(fit, y).checks["placebo"].verdict != "problem"


@pytest.mark.parametrize("model", ["generalized", "transport"])
def test_residuals_are_without_the_shock_and_forecasts_carry_it(model):
    y, shock = only_shocks(), lasting_shocks(1, SIDE, STEPS, 0)
    fit = sdpd.fit(y, "rook", factors=1, **MODELS[model])
    errors = flat(sdpd.residuals(fit, y))[2:]
    np.testing.assert_allclose(np.mean(errors**2, axis=0), fit.sigma2.values.ravel(), rtol=0.05)
    assert np.abs(np.corrcoef(errors.T, shock[2:, 0, -1])[-1, :-1]).max() < 0.05
    origin = 50 + np.argmax(np.abs(shock[50:, 0, -1]))
    ahead = sdpd.forecast(fit, y[: origin + 1], 1, guard=False).forecast[0] - y.mean(axis=0)
    truth = 0.9 * (shock[origin] - shock.mean(axis=0))
    assert np.median(ahead / truth) == pytest.approx(1, abs=0.25)


def test_the_learnt_forecast_and_the_formula_both_gain_from_the_shock():
    y = only_shocks()
    scores = sdpd.backtest(sdpd.fit(y, "rook", model="transport", factors=1), y)
    plain = sdpd.backtest(sdpd.fit(y, "rook", model="transport"), y)
    rmse = scores.rmse.sel(horizon=1)
    assert rmse.sel(forecaster="formula") < plain.rmse.sel(horizon=1, forecaster="formula")
    assert (rmse.sel(forecaster=["model", "formula"]) < rmse.sel(forecaster="ar1")).all()


def test_factors_are_the_same_on_a_cluster_and_are_stored(on_cluster, tmp_path):
    y = only_shocks()
    with on_cluster(), tiles_of(40):
        sdpd.fit(y, "rook", factors=1, output=tmp_path / "fit.zarr")
    names = "lambda0", "factor_loading", "factor_transition"
    assert_same(sdpd.open_result(tmp_path / "fit.zarr"), sdpd.fit(y, "rook", factors=1), names)


@pytest.mark.parametrize(
    "options", [{"factors": -1}, {"factors": 200}, {"factors": 1, "model": "classic"}]
)
def test_bad_factors_are_refused(options):
    with pytest.raises(sdpd.SdpdError, match="factors"):
        sdpd.fit(only_shocks(), "rook", **options)
