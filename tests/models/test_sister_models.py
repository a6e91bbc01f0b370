import json
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.kernels import spectrum
from tests import oracle
from tests.support import assert_same, dense_weights, field, flagged, flat, tiles_of

LAMBDAS = ["lambda0", "lambda1", "lambda2"]


@pytest.mark.parametrize("equations", ["all", "local"])
@pytest.mark.parametrize(("design", "p", "steps"), [("W2", 70, 40), ("W1", 20, 90), ("W3", 30, 60)])
def test_generalized_equals_the_dense_transcription(equations, design, p, steps):
    truth = sdpd.simulate(design, p, steps, model="generalized")
    with tiles_of(9):
        result = sdpd.fit(truth, truth, model="generalized", equations=equations)
    wanted = oracle.generalized(truth.y.values, dense_weights(truth), equations == "local")
    assert_same(result, wanted, wanted, 1e-8)


@pytest.mark.parametrize("equations", ["all", "local"])
def test_generalized_errors_fall_as_the_series_grow(equations):
    def errors(steps):
        truth = sdpd.simulate("rook", (7, 7), steps, model="generalized")
        result = sdpd.fit(truth, "rook", model="generalized", equations=equations)
        return np.array([abs(result[name] - truth[name]).median() for name in LAMBDAS])

    assert (errors(8000) < errors(250) / 2).all()


@pytest.mark.parametrize("equations", ["all", "local"])
def test_generalized_with_gaps_and_an_island(equations):
    data = field(model="generalized")
    data[:, 0, 1] = data[:, 1, 0] = data[7, 4, 4] = np.nan
    result = sdpd.fit(data, "rook", model="generalized", equations=equations)
    assert flagged(result, "estimated").sum() == 46
    assert flagged(result, "gaps").sum() == 5
    assert np.isnan([result.lambda0[0, 0], result.lambda2[0, 0]]).all()
    own = (data[:, 0, 0] - data[:, 0, 0].mean()).values
    assert result.lambda1[0, 0] == pytest.approx(own[1:] @ own[:-1] / (own[:-1] @ own[:-1]))


def terms(result, suffix):
    found = {name: float(result[name + suffix]) for name in (*LAMBDAS, "sigma2")}
    return found | (result["beta" + suffix].to_series().to_dict() if "beta" in result else {})


@pytest.mark.parametrize("number", range(6))
def test_classic_matches_the_reference_fits(real_data, number):
    folder = real_data / "cigarettes"
    reference = json.loads((folder / "reference.json").read_text())
    wanted, tolerance = reference["fits"][number], reference["tolerance"]
    options = {"exog": wanted["exog"], "effects": wanted["effects"], "normalize": "l1"}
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


@pytest.mark.parametrize("effects", ["individual", "twoways"])
@pytest.mark.parametrize(
    ("design", "shape", "coefficients"),
    [
        ("rook", (30, 30), (0.5, 0.3, -0.1)),
        ("W2", 900, (0.5, 0.3, 0.1)),
        ("rook", (30, 30), (0.85, 0.3, -0.2)),
        ("rook", (30, 30), (0.97, 0.3, -0.3)),
    ],
)
def test_probed_traces_stay_well_within_a_standard_error(
    monkeypatch, effects, design, shape, coefficients
):
    truth = sdpd.simulate(design, shape, 100, model="classic", coefficients=coefficients)
    exact = sdpd.fit(truth, truth, model="classic", effects=effects)
    monkeypatch.setattr(spectrum, "EXACT_LIMIT", 0)
    probed = sdpd.fit(truth, truth, model="classic", effects=effects)
    for name, true in zip(LAMBDAS, coefficients, strict=True):
        raw, error = f"{name}_uncorrected", exact[f"{name}_se"]
        assert abs(probed[raw] - exact[raw]) < 0.1 * error
        assert abs(probed[name] - exact[name]) < 0.1 * error
        assert abs(exact[name] - true) < 4 * exact[f"{name}_se"]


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
    for changed, matrix, options, message in [
        (data.where(data.x < 3), weights, {}, "balanced panel"),
        (data.assign(x=data.x * 0 + data.x[0]), weights, {}, "collinear"),
        (data, 2 * weights, {"effects": "twoways"}, "sum to one"),
        (data, weights, {"exog": ["W*z"]}, "no variable 'z'"),
    ]:
        with pytest.raises(sdpd.SdpdError, match=message):
            classic(changed, matrix, **options)
