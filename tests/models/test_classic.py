import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar
from statsmodels.tools import eval_measures

import sdpd_dask as sdpd
from tests import oracle
from tests.support import assert_same, dense_weights, field, flagged, flat, provenance, tiles_of

LAMBDAS = ["lambda0", "lambda1", "lambda2"]


def terms(result, suffix):
    found = {name: float(result[name + suffix]) for name in (*LAMBDAS, "sigma2")}
    return found | (result["beta" + suffix].to_series().to_dict() if "beta" in result else {})


@pytest.mark.parametrize("number", range(6))
def test_classic_matches_the_reference_fits(real_data, number):
    folder = real_data / "cigarettes"
    reference = json.loads((folder / "reference.json").read_text())
    wanted, tolerance = reference["fits"][number], reference["tolerance"]
    options = {"exog": wanted["exog"], "effects": wanted["effects"], "normalize": "l1"}
    options["robust"] = False  # SDPDmod's errors assume equal variances.
    with warnings.catch_warnings(record=True, action="always") as caught, tiles_of(20):
        result = sdpd.fit(
            folder / "panel.csv", folder / "contiguity.csv", var="logc", model="classic", **options
        )
    raw = pytest.approx(wanted["uncorrected"], abs=tolerance["coefficients"])
    assert terms(result, "_uncorrected") == raw
    if "bias_corrected" not in wanted:
        assert "unstable (its largest root is 1.045)" in str(caught[0].message)
        assert terms(result, "") == raw
        assert flagged(result, "nonstationary")
        return
    assert terms(result, "") == pytest.approx(
        wanted["bias_corrected"], abs=tolerance["coefficients"]
    )
    for name, error in wanted["se_bias_corrected"].items():
        assert terms(result, "_se")[name] == pytest.approx(
            error, tolerance["standard_errors_relative"]
        )


@pytest.fixture(scope="module")
def economy():
    """y responds to x with β = 0.8 and to Wx with −0.3."""
    rng, weights = np.random.default_rng(0), oracle.rook(7, 8)
    x, y = rng.standard_normal((61, 56)), np.zeros((61, 56))
    for t in range(1, 61):
        drive = 0.4 * y[t - 1] - 0.1 * weights @ y[t - 1] + 0.8 * x[t] - 0.3 * weights @ x[t]
        y[t] = np.linalg.solve(np.eye(56) - 0.35 * weights, drive + rng.standard_t(9, 56))
    dims = ("time", "location")
    return xr.Dataset({"y": (dims, y + rng.standard_normal(56)), "x": (dims, x)}), weights


def classic(data, weights, **options):
    return sdpd.fit(data, weights, var="y", model="classic", **{"exog": ["x", "W*x"]} | options)


@pytest.mark.filterwarnings("ignore")
def test_classic_agrees_with_spreg_without_the_correction(economy):
    import libpysal
    import spreg

    data, weights = economy
    y, x = data.y.values, data.x.values[1:]
    columns = np.column_stack([v.ravel() for v in (y[:-1], y[:-1] @ weights.T, x, x @ weights.T)])
    w = libpysal.weights.full2W(weights)
    theirs = spreg.Panel_FE_Lag(y[1:].reshape(-1, 1), columns, w, epsilon=1e-10)
    ours = classic(data, weights, bias_correction=False)
    found = [ours.lambda1, ours.lambda2, *ours.beta, ours.lambda0]
    np.testing.assert_allclose(found, theirs.betas.ravel(), atol=1e-6)
    np.testing.assert_allclose(ours.beta_se, theirs.std_err[2:4], rtol=0.02)


def test_classic_log_likelihood_and_effects(economy):
    data, weights = economy
    weights = weights * np.linspace(0.7, 1, 56)[:, None]
    fit, eye = classic(data, weights), np.eye(56)
    lambda0, lambda1, lambda2, own, lagged = map(float, [*(fit[n] for n in LAMBDAS), *fit.beta])
    s = eye - lambda0 * weights
    for run, matrix in ("short", s), ("long", s - lambda1 * eye - lambda2 * weights):
        effect = np.linalg.solve(matrix, own * eye + lagged * weights)
        direct, total = np.trace(effect) / 56, effect.sum() / 56
        np.testing.assert_allclose(fit.effect.sel(run=run)[0], [direct, total - direct, total])
    assert fit.effect_se[0, 0, 0] == pytest.approx(float(fit.beta_se[0]), rel=0.1)
    determinant = np.linalg.slogdet(eye - float(fit.lambda0_uncorrected) * weights)[1]
    value = -56 * 30 * (np.log(2 * np.pi * fit.sigma2_uncorrected) + 1) + 60 * determinant
    assert float(fit.log_likelihood) == pytest.approx(float(value))
    assert float(fit.aic) == pytest.approx(eval_measures.aic(float(value), 56 * 60, 6))
    assert float(fit.bic) == pytest.approx(eval_measures.bic(float(value), 56 * 60, 6))


@pytest.mark.parametrize("effects", ["individual", "twoways"])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_classic_ignores_scale_and_order(economy, effects, scale):
    data, weights = economy
    order = np.random.default_rng(0).permutation(56)
    with tiles_of(10):
        moved = classic(
            data.isel(location=order) * scale, weights[order][:, order], effects=effects
        )
    names = [*LAMBDAS, "lambda0_se", "beta", "effect", "effect_se"]
    assert_same(moved, classic(data, weights, effects=effects), names)


def test_classic_drops_masked_cells_and_stores_its_scalars(tmp_path):
    data = field(model="classic")
    data[:, 2, 2] = np.nan
    result = sdpd.fit(data, "rook", model="classic", output=tmp_path / "fit")
    keep = np.delete(np.arange(48), 18)
    assert_same(
        result, sdpd.fit(flat(data)[:, keep], oracle.rook(6, 8, keep=keep), model="classic")
    )
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "fit"), result)
    sdpd.export(result, tmp_path / "fit.csv")
    assert pd.read_csv(tmp_path / "fit.csv").lambda2.nunique() == 1


def test_classic_refusals(economy):
    data, weights = economy
    trend, national = data.time / 7 * data.x[0], data.x * 0 + data.x[:, 0] / 3
    two_days = data.head(time=4).assign_coords(time=pd.date_range("2000", periods=4, freq="12h"))
    for changed, matrix, options, message in [
        (data.where(data.x < 3), weights, {}, "balanced panel.*gaps in the data"),
        (data.assign(x=data.x.where(data.x < 3)), weights, {}, "gaps in 'x'"),
        (data.assign(x=data.x * 0 + data.x[0] / 3), weights, {"exog": ["W*x"]}, "collinear"),
        (data.assign(x=trend), weights, {"exog": ["x"], "detrend": True}, "collinear"),
        (data.assign(x=national), weights, {"exog": ["x"], "effects": "twoways"}, "collinear"),
        (two_days, weights, {"anomalies": "hour", "detrend": True}, "too few"),
        (data.assign(x=data.x * 0 + data.x[0]), weights, {}, "collinear"),
        (data, 2 * weights, {"effects": "twoways"}, "sum to one"),
        (data, weights, {"exog": ["W*z"]}, "no variable 'z'"),
    ]:
        with pytest.raises(sdpd.SdpdError, match=message):
            classic(changed, matrix, **options)


def monthly(data):
    return data.assign_coords(time=pd.date_range("2000", periods=data.sizes["time"], freq="MS"))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_classic_ignores_the_scale_of_w(economy, scale):
    data, weights = economy
    weights = weights * np.linspace(0.7, 1, 56)[:, None]
    plain, scaled = classic(data, weights), classic(data, weights * scale)
    assert float(scaled.lambda0) * scale == pytest.approx(float(plain.lambda0))
    assert_same(scaled, plain, ["lambda1", "effect", "effect_se"], 1e-6)


def test_a_cycle_and_a_trend_are_effects_like_the_mean(economy):
    data, weights = economy
    fit = classic(monthly(data), weights, anomalies="month", detrend=True)
    dummies = np.column_stack([np.eye(12)[np.arange(60) % 12], np.arange(60)])
    left = np.eye(60) - dummies @ np.linalg.pinv(dummies)
    y, x = data.y.values, data.x.values[1:]
    z = np.column_stack(
        [(left @ v).ravel() for v in (y[:-1], y[:-1] @ weights.T, x, x @ weights.T)]
    )

    def regression(lambda0):
        s = np.eye(56) - lambda0 * weights
        delta, [squares] = np.linalg.lstsq(z, (left @ y[1:] @ s.T).ravel())[:2]
        return 28 * np.log(squares) - np.linalg.slogdet(s)[1], delta, squares / (56 * 48)

    lambda0 = minimize_scalar(lambda x: regression(x)[0], bracket=(0.2, 0.4), tol=1e-10).x
    _, delta, sigma2 = regression(lambda0)
    wanted = [lambda0, *delta[:2], sigma2, *delta[2:]]
    np.testing.assert_allclose(list(terms(fit, "_uncorrected").values()), wanted, atol=1e-6)


@pytest.mark.parametrize("removed", [{"detrend": True}, {"anomalies": "month"}])
def test_the_correction_allows_for_what_was_removed(removed):
    truth = sdpd.simulate("rook", (50, 50), 60, model="classic", coefficients=(0.3, 0.5, 0))
    fit = sdpd.fit(monthly(truth.y), "rook", model="classic", **removed)
    for name in (*LAMBDAS, "sigma2"):
        assert abs(fit[name] - truth[name][0, 0]) < 3 * fit[f"{name}_se"]


def test_the_root_is_that_of_the_published_coefficients():
    truth = sdpd.simulate("rook", (8, 8), 30, model="classic", coefficients=(0.1, 0.5, 0))
    fit = sdpd.fit(truth, truth, model="classic")
    roots = np.linalg.eigvals(sdpd.transition_matrix(fit))
    assert float(fit.largest_root) == pytest.approx(np.abs(roots).max())


def test_a_fit_that_the_correction_makes_unstable_says_so():
    y = oracle.classic_panel(oracle.rook(8, 8), (0, 1.02, 0), 25, np.random.default_rng(0), 0).y
    with pytest.warns(sdpd.SdpdWarning, match="unstable once corrected"):
        fit = sdpd.fit(y, oracle.rook(8, 8), model="classic")
    assert fit.largest_root_uncorrected < 1 < fit.largest_root
    assert flagged(fit, "nonstationary")


def test_time_effects_can_hide_an_explosive_common_root():
    rng, weights = (
        np.random.default_rng(0),
        dense_weights(sdpd.simulate("W3", 100, 8, model="classic")),
    )
    data = oracle.classic_panel(weights, (0.3, 0.5, 0.28), 60, rng, burn_in=0)
    with pytest.warns(sdpd.SdpdWarning, match="never settles"):
        fit = classic(data, weights, effects="twoways")
    assert fit.largest_root < 1 < np.abs(np.linalg.eigvals(sdpd.transition_matrix(fit))).max()
    with pytest.warns(sdpd.SdpdWarning, match="does not die away"):
        assert sdpd.impulse_response(fit, 0, 3).total.isnull().all()


def test_classic_warns_of_common_shocks_and_of_codes_in_a_covariate(economy):
    data, weights = economy
    shocked = data.assign(y=data.y + np.random.default_rng(1).standard_normal((61, 1)))
    with pytest.warns(sdpd.SdpdWarning, match="move together.*twoways"):
        classic(shocked, weights)
    assert not provenance(classic(shocked, weights, effects="twoways"))["warnings"]
    with pytest.warns(sdpd.SdpdWarning, match="covariate 'x' holds -9999"):
        classic(data.assign(x=data.x.where(data.x < 3, -9999)), weights)
