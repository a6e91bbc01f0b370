"""The classic model's errors under unequal variances, against their spread over simulations."""

import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.classic import LAMBDAS, Case, errors_of, panel
from sdpd_dask.models.classic.kernels import likelihood
from tests.support import assert_same, tiles_of


def fitted(case, seed=0, **options):
    data, weights, sigma2 = panel(case, seed)
    options |= {"model": "classic", "effects": case.effects, "exog": ["x"] * case.exog}
    return sdpd.fit(data, weights, var="y", **options), sigma2


@pytest.mark.filterwarnings("ignore::sdpd_dask.SdpdWarning")
def test_the_errors_match_the_spread_of_the_estimates():
    case = Case("by location and time", 30, 60)
    errors, spreads = np.stack([errors_of(*fitted(case, seed)) for seed in range(80)], axis=1)
    ratio = np.sqrt(np.mean(spreads**2, axis=0) / np.mean(errors**2, axis=0))
    np.testing.assert_allclose(ratio, 1.07, atol=0.25)


@pytest.mark.parametrize("effects", ["individual", "twoways"])
def test_the_covariance_equals_a_dense_sandwich_with_the_true_variances(effects):
    case = Case("by location", 40, 3000, effects)
    (data, weights, _), result = panel(case, 0), fitted(case)[0]
    within = np.eye(40) - (effects == "twoways") / 40
    y, x = (data[name].values - data[name].values.mean(axis=0) for name in "yx")
    z = np.array([y[:-1], y[:-1] @ weights.T, x[1:]])
    solve = np.linalg.inv(np.eye(40) - LAMBDAS[0] * weights)
    h, omega = (
        within @ weights @ solve @ within,
        64 ** np.random.default_rng(40).random((40, 2))[:, 0],
    )
    omega, mean = np.diag(omega / omega.mean()), np.trace(h) / np.trace(within)
    columns = np.r_[[np.tensordot([*LAMBDAS[1:], 1], z, 1) @ h.T], z @ within]
    form = h - mean * within
    a = np.einsum("ati,bti->ab", columns, columns)
    a[0, 0] += 2999 * (np.trace(h @ omega @ h.T) + np.trace(h @ h) - 2 * mean * np.trace(h))
    b = np.einsum("ati,i,bti->ab", columns, omega.diagonal(), columns)
    b[0, 0] += 2999 * np.trace(omega @ form @ omega @ (form + form.T))
    bias = np.linalg.inv(a)[0] * 2999 * np.trace(form @ omega)
    wanted = np.linalg.inv(a) @ b @ np.linalg.inv(a) + np.outer(bias, bias)
    found, scale = result.coefficient_covariance.values[:4, :4], np.sqrt(wanted.diagonal())
    np.testing.assert_allclose((found - wanted) / np.outer(scale, scale), 0, atol=0.1)


def test_errors_that_are_correlated_within_a_period_widen_the_intervals():
    """x and the errors have shocks with one map, so half their variance does not average out."""
    rng, dims = np.random.default_rng(0), ("time", "location")
    x, e = rng.standard_normal((2, 400, 60)) + rng.standard_normal((2, 400, 1)) * np.tile(
        [1, -1], 30
    )
    data, weights = xr.Dataset({"y": (dims, e), "x": (dims, x)}), panel(Case("equal", 60), 0)[1]
    result = sdpd.fit(data, weights, var="y", exog="x", model="classic")
    assert result.beta_se.item() == pytest.approx(np.sqrt((60 + 3) / 4 / 60 / 400), rel=0.2)


@pytest.mark.parametrize("limit", [1500, 0])
def test_the_bias_of_lambda0_is_known_and_its_interval_holds(monkeypatch, limit):
    monkeypatch.setattr(likelihood, "EXACT_LIMIT", limit)
    case = Case("by number of neighbours", 48, 60_000, "individual", exog=False)
    (result, _), (usual, _) = fitted(case), fitted(case, robust=False)
    error = result.lambda0.item() - LAMBDAS[0]
    assert result.lambda0_bias.item() == pytest.approx(error, rel=0.4)
    assert 3 * usual.lambda0_se < abs(error) < 1.96 * result.lambda0_se


@pytest.mark.parametrize(
    "variances", ["equal", "by location", "a break in time", "with the covariate"]
)
def test_the_residuals_choose_and_the_result_says_so(variances):
    (chosen, _), expected = fitted(case := Case(variances)), variances != "equal"
    assert chosen.robust == expected
    assert ("allow for unequal" if expected else "assume equal") in sdpd.summary(chosen)
    with tiles_of(10):
        assert_same(
            fitted(case, robust=expected)[0], chosen, ["lambda0_se", "sigma2_se", "effect_se"]
        )
    other = fitted(case, robust=not expected)[0]
    assert other.robust != expected
    assert (other.lambda0, other.beta) == (chosen.lambda0, chosen.beta)
    assert other.lambda0_se != chosen.lambda0_se


def test_the_flags_and_the_stored_covariance(tmp_path, sdpd_command):
    data, weights, _ = panel(Case("by location", effects="individual"), 0)
    data.to_netcdf(tmp_path / "y.nc")
    np.save(tmp_path / "w.npy", weights)
    words = ["fit", tmp_path / "y.nc", "-w", tmp_path / "w.npy", "--var", "y", "--exog", "x"]
    for flags, robust in ([], 1), (["--no-robust"], 0), (["--robust"], 1):
        output = tmp_path / f"fit{''.join(flags)}.zarr"
        assert sdpd_command(*words, "--model", "classic", *flags, "-o", output).code == 0
        result = xr.load_dataset(output, engine="zarr")
        assert result.robust == robust
        names = ["lambda0", "lambda1", "lambda2", "x", "sigma2"]
        matrix = result.coefficient_covariance.sel(coefficient=names, other_coefficient=names)
        np.testing.assert_allclose(np.sqrt(np.diag(matrix)), sdpd.table(result).std_error[:5])
    assert "belongs to --model classic" in sdpd_command(*words, "--robust").err
