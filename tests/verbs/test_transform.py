"""`transform`, `residuals` and `trusted`."""

import gc

import numpy as np
import pytest

import sdpd_dask as sdpd
from tests.support import assert_same, common_shock, dense_weights, field, flat, tiles_of

BY_HAND = {
    "log": np.log,
    "log1p": np.log1p,
    "diff": lambda data: data.diff("time"),
    "logdiff": lambda data: np.log(data).diff("time"),
}


def positive(steps=80):
    return np.exp(0.05 * field(steps=steps).cumsum("time") / 4 + 3).assign_attrs(units="K")


@pytest.mark.parametrize("transform", BY_HAND)
def test_it_equals_transforming_by_hand_and_forecasts_come_back_in_the_data_s_units(transform):
    data, by_hand = positive(), BY_HAND[transform](positive())
    with tiles_of(9):
        result = sdpd.fit(data[::-1].chunk(time=7), "rook", transform=transform)
    assert_same(result, plain := sdpd.fit(by_hand, "rook"))
    assert result.sigma2.attrs.get("units") == ("K^2" if transform == "diff" else None)
    ahead, wanted = sdpd.forecast(result, data, 3), sdpd.forecast(plain, by_hand, 3).forecast
    back = {
        "log": np.exp(wanted),
        "log1p": np.expm1(wanted),
        "diff": wanted.cumsum("time") + data.values[-1],
        "logdiff": np.exp(wanted.cumsum("time")) * data.values[-1],
    }
    np.testing.assert_allclose(ahead.forecast, back[transform], rtol=1e-7)
    assert ahead.forecast.attrs["units"] == "K"
    assert ((ahead.lower < ahead.forecast) & (ahead.forecast < ahead.upper)).all()
    assert_same(
        sdpd.backtest(result, data, holdout=10), sdpd.backtest(plain, by_hand, holdout=10), ["rmse"]
    )


def test_intervals_of_summed_differences_cover_at_every_horizon():
    data = field(20, 20, 212, errors="independent").cumsum("time")
    result = sdpd.fit(data[:200], "rook", model="transport", transform="diff")
    ahead = sdpd.forecast(result, data[:200], 12)
    covered = ((ahead.lower < data) & (data < ahead.upper)).mean(["lat", "lon"])
    np.testing.assert_allclose(covered, 0.9, atol=0.07)


@pytest.mark.parametrize("transform", BY_HAND)
def test_filled_values_are_in_the_data_s_units_and_the_rest_untouched(transform):
    whole = positive()
    data = whole.copy()
    data[20:23, 2, 2] = np.nan
    filled = sdpd.fill_gaps(sdpd.fit(data, "rook", transform=transform), data).t
    assert (filled == data).sum() == data.count()
    np.testing.assert_allclose(filled[20:23, 2, 2], whole[20:23, 2, 2], rtol=0.05)


def test_the_logarithm_of_a_zero_is_refused():
    data = positive()
    data[3, 1, 1] = 0
    with pytest.raises(
        sdpd.SdpdError, match="needs values above 0, and the data hold 0: use log1p"
    ):
        sdpd.fit(data, "rook", transform="log")


@common_shock
def test_differences_leave_the_classic_model_a_whole_panel_with_its_covariates():
    data = positive().to_dataset(name="y").assign(x=field(steps=80, seed=1))
    by_hand = data.isel(time=slice(1, None)).assign(y=data.y.diff("time"))
    options = {"model": "classic", "var": "y", "exog": "x"}
    found = sdpd.fit(data, "rook", transform="diff", **options)
    assert_same(found, sdpd.fit(by_hand, "rook", **options), ["lambda0", "beta"])


@common_shock
@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ("rook", {}),
        ("correlation", {}),
        ("rook", {"model": "generalized"}),
        ("rook", {"model": "classic", "effects": "twoways"}),
    ],
)
def test_residuals_are_the_model_s_equation(weights, options):
    data = field()
    data[:, 0, 0] = np.nan
    result = sdpd.fit(data, weights, **options)
    with tiles_of(9):
        found = sdpd.residuals(result, data)
    assert found.chunks is not None
    assert found.dims == data.dims
    y = np.nan_to_num(flat(data - data.mean("time")))
    u, (lambda0, lambda1) = (
        y @ dense_weights(result).T,
        (result[f"lambda{j}"].values.ravel() for j in (0, 1)),
    )
    lambda2 = result.lambda2.values.ravel() if "lambda2" in result else -lambda0 * lambda1
    wanted = (y[1:] - lambda0 * u[1:] - lambda1 * y[:-1] - lambda2 * u[:-1])[:, 1:]
    wanted -= wanted.mean(axis=1, keepdims=True) * ("effects" in options)
    np.testing.assert_allclose(flat(found)[1:, 1:], wanted, atol=1e-9)
    assert np.isnan(found[0]).all()
    assert np.isnan(found[:, 0, 0]).all()


def test_the_residuals_scratch_lasts_as_long_as_anything_made_of_them(tmp_path):
    result = sdpd.fit(data := field(), "rook")
    variance = (sdpd.residuals(result, data, scratch=tmp_path / "scratch") ** 2).mean("time")
    gc.collect()
    np.testing.assert_allclose(variance, result.sigma2)
    del variance
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())
    stored = sdpd.residuals(result, data, output=tmp_path / "residuals.zarr")
    np.testing.assert_allclose((stored**2).mean("time"), result.sigma2)


@common_shock
def test_trusted_allows_gaps_and_nothing_else():
    data = field(steps=300)
    data[:, 0, 0] = data[5:9] = np.nan
    result = sdpd.fit(data, "rook")
    assert sdpd.trusted(result).dtype == bool
    assert (sdpd.trusted(result) == (result.status == 1 + 16)).all()
    assert 0 < sdpd.trusted(result).sum() < 47
    assert sdpd.trusted(sdpd.fit(data[9:], "rook", model="classic")).sum() == 47
