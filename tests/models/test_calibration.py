"""Each estimator against a known truth: its errors must be neither too small nor too large.

With right standard errors, the z-scores (estimate − truth) / error have a spread of one. Nothing
here knows how an estimate is computed, so these tests hold through a change of method.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.fields import rook, sdpd_grid, smoothed
from benchmarks.gaps import hidden
from tests import oracle
from tests.support import flagged

EFFICIENT = {"estimator": "efficient"}
LOCAL = {"model": "generalized", "equations": "local"}
LIKELIHOOD = {"model": "generalized", "estimator": "likelihood"}
GAPS = "30% scattered"


def assert_calibrated(result, truth, names):
    """The spread is the size that 68% of the z-scores stay under, which ignores a few wild ones."""
    for name in names:
        z = abs(result[name] - truth[name]) / result[f"{name}_se"]
        assert z.notnull().mean() > 0.8, name
        assert 0.8 < np.nanquantile(z, 0.683) < 1.25, name


def assert_tests_have_their_size(result, truth):
    """The model is true. So p-values are uniform, and an interval misses 2.5% on each side."""
    if "overid_p" in result:
        assert 0.38 < (result.overid_p < 0.5).mean() < 0.58
        assert 0.015 < (result.overid_p < 0.05).mean() < 0.085
        assert flagged(result, "rejected").mean() < 0.03
    if "lambda0_lower" in result:
        below, above = truth.lambda0 < result.lambda0_lower, truth.lambda0 > result.lambda0_upper
        assert min(below.mean(), above.mean()) > 0.01
        assert (below | above).mean() < 0.075


def assert_variances(result, variances, within=0.1):
    """Half the locations are that close to their own variance, and a typical one much closer."""
    low, middle, high = np.nanquantile(result.sigma2 / variances, [0.25, 0.5, 0.75])
    assert 1 - within < low < high < 1 + within
    assert middle == pytest.approx(1, abs=0.4 * within)


@pytest.fixture(scope="module")
def stationary():
    truth = sdpd.simulate("rook", (24, 24), 2000, errors="independent")
    return truth.assign(lambda2=-truth.lambda0 * truth.lambda1)


@pytest.mark.parametrize(
    ("options", "mask"),
    [
        pytest.param({}, None, id="quadratic"),
        pytest.param({}, GAPS, id="quadratic with gaps"),
        pytest.param(EFFICIENT, None, id="efficient"),
        pytest.param(EFFICIENT, "10% scattered", id="efficient with gaps"),
        pytest.param(LOCAL, None, id="local"),
        pytest.param(LOCAL, GAPS, id="local with gaps"),
        pytest.param(LIKELIHOOD, None, id="likelihood"),
    ],
)
def test_the_lambdas_and_the_variance(stationary, options, mask):
    result = sdpd.fit(hidden(stationary.y, mask, 0) if mask else stationary.y, "rook", **options)
    assert_calibrated(result, stationary, {"lambda0", "lambda1", "lambda2"} & set(result))
    assert_tests_have_their_size(result, stationary)
    assert_variances(result, stationary.sigma2)


def test_local_intervals_allow_for_the_noise_of_many_gaps(stationary):
    result = sdpd.fit(hidden(stationary.y, "50% scattered", 0), "rook", **LOCAL)
    assert_tests_have_their_size(result, stationary)


@pytest.mark.parametrize("options", [{"threshold": 0.05}, {"model": "generalized"}])
def test_the_variance_where_standard_errors_are_absent_or_known_to_be_too_small(options):
    truth = sdpd.simulate("rook", (6, 6), 4000, errors="independent")
    assert_variances(sdpd.fit(truth.y, "rook", **options), truth.sigma2)


@pytest.mark.parametrize("options", [{}, LOCAL, LIKELIHOOD], ids=["stationary", "local", "ML"])
def test_the_models_with_a_covariate(options):
    truth = sdpd_grid(20, 600, "independent", seed=0, covariate="shared")
    result = sdpd.fit(truth, "rook", var="y", exog="x", **options)
    assert_calibrated(result, truth, {"lambda0", "lambda1", "lambda2", "beta"} & set(result))
    assert_tests_have_their_size(result, truth)

    y, x = (v - v.mean("time") for v in (truth.y, truth.x))
    u = y.copy(data=(y.values.reshape(600, -1) @ rook(20).T).reshape(y.shape))
    past = truth.lambda1 * y.shift(time=1) + truth.lambda2 * u.shift(time=1)
    shocks = y - truth.lambda0 * u - past - truth.beta * x
    assert_variances(result, shocks.var("time"))


def flowing(beta, side=32, steps=600):
    """Daily anomalies that drift east near the equator, from shocks that are smooth in space."""
    rng = np.random.default_rng(0)
    shocks = smoothed(rng.standard_normal((steps, side**2)), rook(side), 2)
    x = rng.standard_normal((steps, side, side))
    y = (2 * shocks / shocks.std(axis=0)).reshape(x.shape) + beta * x
    for t in range(1, steps):
        last = np.pad(y[t - 1], 1, mode="edge")
        west, east, south, north = last[1:-1, :-2], last[1:-1, 2:], last[:-2, 1:-1], last[2:, 1:-1]
        y[t] += 0.2 * y[t - 1] + 0.25 * west + 0.05 * east + 0.1 * (south + north)
    truth = {"memory": 0.7, "exchange": 0.5, "drift_x": 0.2, "drift_y": 0, "beta": beta}
    metres = 6371008.8 * np.radians(0.1)
    truth |= {"drift_east": 0.2 / 0.7 * metres / 86400, "drift_north": 0, "sigma2": 4}
    degrees, dims = 0.1 * np.arange(side), ("time", "lat", "lon")
    coords = {"time": pd.date_range("2000", periods=steps), "lat": degrees, "lon": degrees}
    return xr.Dataset(truth | {"y": (dims, y), "x": (dims, x)}, coords)


@pytest.mark.parametrize("smoothing", [0, 3])
@pytest.mark.parametrize(("mask", "beta"), [(None, 0), (GAPS, 0), (None, 1)])
def test_the_transport_model(smoothing, mask, beta):
    truth = flowing(beta)
    data = truth[["y", "x"]].assign(y=hidden(truth.y, mask, 0) if mask else truth.y)
    options = {"model": "transport", "smoothing": smoothing, "exog": ["x"] * beta}
    # An edge cell has no side beyond the edge, so its exchange and drift are not the field's.
    result = sdpd.fit(data, "rook", var="y", **options).isel(lat=slice(1, -1), lon=slice(1, -1))
    maps = ["memory", "exchange", "drift_x", "drift_y", "drift_east", "drift_north"]
    assert_calibrated(result, truth, maps + ["beta"] * beta)
    assert_variances(result, truth.sigma2, within=0.25 if mask else 0.1)


def test_the_classic_model_over_many_draws():
    """Its few coefficients need many panels to show a spread."""
    weights, rng, fits = oracle.rook(5, 5), np.random.default_rng(1), []
    for _ in range(50):
        data = oracle.classic_panel(weights, (0.4, 0.5, -0.2), 80, rng)
        fits.append(sdpd.fit(data, weights, var="y", model="classic", exog=["x", "W*x"]))
    for name in "lambda0", "lambda1", "lambda2", "beta", "sigma2", "effect":
        values, errors = ([fit[n].values for fit in fits] for n in (name, f"{name}_se"))
        ratio = np.std(values, axis=0, ddof=1) / np.mean(errors, axis=0)
        assert ((ratio > 0.7) & (ratio < 1.35)).all(), (name, ratio)
