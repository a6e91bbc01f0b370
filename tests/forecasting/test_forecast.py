import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from benchmarks import forecast_peers, forecasts
from sdpd_dask.forecasting import formula
from sdpd_dask.models.protocol import patches
from sdpd_dask.models.protocol.model import model_of
from tests import oracle
from tests.support import (
    common_shock,
    few_cycles,
    field,
    flat,
    provenance,
    tiles_of,
    to_zarr,
)

MODELS = [
    *(("rook", m) for m in ("stationary", "generalized", "classic", "var")),
    ("correlation", "stationary"),
]


@pytest.mark.parametrize(("weights", "model"), MODELS)
@common_shock
def test_the_plain_formula_with_cycle_and_trend_put_back(weights, model):
    data = field(4, 5, 400)
    data += 280 + 5 * np.cos(data.time.dt.month) + xr.DataArray(0.01 * np.arange(400), dims="time")
    result = sdpd.fit(data[:380], weights, model=model, anomalies="month", detrend=True)
    found = sdpd.forecast(result, data[100:397], 3, guard=False)
    design = np.c_[np.eye(12)[data.time.dt.month - 1], np.arange(400)]
    base = design @ np.linalg.lstsq(design[:380], flat(data)[:380], rcond=None)[0]
    matrix, state = sdpd.transition_matrix(result).values, flat(data)[396] - base[396]
    wanted = [np.linalg.matrix_power(matrix, h) @ state + base[396 + h] for h in (1, 2, 3)]
    np.testing.assert_allclose(flat(found.forecast), wanted, atol=1e-7)
    xr.testing.assert_equal(found.time, data.time[397:])
    assert found.forecast.units == "K"
    guarded = sdpd.forecast(result, data, 30)
    assert ((guarded.lower < guarded.forecast) & (guarded.forecast < guarded.upper)).all()


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2000-01-31", periods=43, freq="ME"),
        pd.date_range("2000-01-01", periods=43, freq="QS") + pd.Timedelta(days=14),
        pd.date_range("2000-01-01", periods=43, freq="30D"),
        pd.date_range("2000-01-01", periods=43, freq="6h"),
        pd.bdate_range("2000-01-06", periods=43),
        xr.date_range("2000-01-01", periods=43, freq="YS", calendar="360_day"),
        xr.date_range("2000-01-19", periods=43, freq="D", calendar="noleap"),
        pd.Index(1900 + 5 * np.arange(43)),
        pd.Index(0.5 * np.arange(43)),
    ],
)
def test_future_labels_and_the_trend_s_clock(times):
    data = field(3, 3, 43).assign_coords(time=times) * 1e-3
    data += xr.DataArray(np.arange(43), dims="time")
    result = sdpd.fit(data[:15], "rook", model="classic", detrend=True)
    found = sdpd.forecast(result, data[18:40], 3)
    assert list(found.indexes["time"]) == list(times[40:])
    np.testing.assert_allclose(found.forecast, data[40:], atol=0.1)


def test_masked_constant_and_missing_locations():
    data = field()
    data[:, 0, 0], data[:, 5, 5], data[-1, 2, 2] = np.nan, 3, np.nan
    with pytest.warns(sdpd.SdpdWarning, match="1 location.* no value at the last time"):
        found = sdpd.forecast(sdpd.fit(data, "rook"), data)
    assert found.to_dataarray().notnull().sum() == 3 * 47
    assert (found.isel(lat=5, lon=5).to_dataarray() == 3).all()


def test_data_that_are_not_the_fit_s_are_refused():
    result = sdpd.fit(data := field(), "rook")
    for other, message in [
        (data[:, ::-1], "same order"),
        (data[:, 1:], "same order"),
        (data[::2], "time step"),
        (data.assign_attrs(units="degC"), "convert"),
        (data[-5:], "whole span"),
    ]:
        with pytest.raises(sdpd.SdpdError, match=message):
            sdpd.forecast(result, other)
    with pytest.warns(sdpd.SdpdWarning, match="intervals"):
        short = sdpd.forecast(result, data[-5:], guard=False)
    xr.testing.assert_allclose(short.forecast, sdpd.forecast(result, data, guard=False).forecast)


def test_a_singular_model_is_an_error_unless_guarded():
    result = sdpd.fit(data := field(), "rook")
    result.lambda0[:] = 1
    with pytest.raises(sdpd.SdpdError, match="singular"):
        sdpd.forecast(result, data, guard=False)
    assert abs(sdpd.forecast(result, data).forecast).max() < abs(data).max()


def test_a_backtest_is_a_series_of_forecasts_from_the_early_fit():
    data = field(steps=100)
    data[90:] += 2  # Would move the mean, if it reached the fit.
    found = sdpd.backtest(data, "rook", 2, holdout=10, guard=False, anomalies="month")
    result = sdpd.fit(data[:90], "rook", anomalies="month")
    errors = [
        sdpd.forecast(result, data[:t], 2, guard=False).forecast[1] - data[t + 1]
        for t in range(90, 99)
    ]
    local = found.local_rmse.sel(horizon=2)
    np.testing.assert_allclose(
        local.sel(forecaster="model"), np.sqrt(np.mean(np.square(errors), axis=0))
    )
    held = data[91:].groupby("time.month") - data[:90].groupby("time.month").mean()
    np.testing.assert_allclose(local.sel(forecaster="climatology"), np.sqrt((held**2).mean("time")))
    again = sdpd.backtest(
        sdpd.fit(data, "rook", anomalies="month"), data, 2, holdout=10, guard=False
    )
    xr.testing.assert_allclose(again, found)


def test_the_rivals_equal_plain_numpy():
    y = flat(field(steps=200))
    y[2:] += 0.6 * y[:-2]
    scores = sdpd.backtest(y, oracle.rook(6, 8), 2, holdout=40)
    found, order = scores.rmse[:, 0].to_series(), provenance(scores)["ar_order"]
    y = y - y[:160].mean(axis=0)
    slope = (y[1:160] * y[:159]).sum(axis=0) / (y[:159] ** 2).sum(axis=0)
    components = y @ (patterns := np.linalg.svd(y[:160])[2][:15]).T
    propagator = np.linalg.lstsq(components[:159], components[1:160])[0]
    wanted = {"persistence": y, "ar1": slope * y, "lim": components @ propagator @ patterns}
    for name, ahead in wanted.items():
        assert found[name] == pytest.approx(np.sqrt(np.mean((ahead[159:-1] - y[160:]) ** 2)))
    errors = forecast_peers.autoregression(y, 160, order)(2)[159:-2] - y[161:]
    assert order > 1
    assert scores.rmse.sel(forecaster="arp")[1] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_on_the_model_s_own_panels_the_guard_costs_nothing_and_intervals_cover():
    found = np.mean(
        [forecasts.study("stationary", "W2", 100, 500, None, s) for s in range(3)], axis=0
    )
    found = dict(zip(forecasts.COLUMNS, found, strict=True))
    assert found["over the formula"] < 1.02
    assert found["over AR(1)"] < 1
    assert 0.85 < found["covered"] < 0.95


def test_the_guard_is_chosen_on_a_patch_of_a_larger_panel():
    truth = sdpd.simulate("rook", (80, 90), 120)
    patch, whole = formula.choose_patch(model_of(sdpd.fit(truth, "rook")), 120)
    assert 3000 < whole.sum() < len(patch) <= 6000
    assert np.isin(sdpd.weights_matrix(truth)[patch[whole]].indices, patch).all()


@pytest.mark.parametrize("name", ["sst", "traffic"])
def test_real_data_are_forecast_better_than_by_the_rivals(real_data, name):
    arguments = {
        "sst": ("sst_north_atlantic/sst.mon.mean.nc", "rook", {"anomalies": "month"}),
        "traffic": (
            "traffic/los_speed.csv",
            real_data / "traffic/los_adj.csv",
            {"normalize": "l1"},
        ),
    }[name]
    with pytest.warns() if name == "traffic" else np.errstate():
        rmse = sdpd.backtest(real_data / arguments[0], arguments[1], 1, **arguments[2]).rmse
    assert rmse.sel(forecaster="model") < 0.99 * rmse.drop_sel(forecaster="model").min()


def test_the_commands(tmp_path, sdpd_command, on_cluster):
    source, fit = to_zarr(field(), tmp_path / "in", (60, 3, 4)), tmp_path / "fit"
    sdpd.fit(source, "rook", output=fit)
    for state in ("done", "unchanged"):
        ran = sdpd_command(
            "forecast", fit, source, "--steps", 2, "-o", tmp_path / "ahead", "--json"
        )
        assert json.loads(ran.out)["state"] == state
    with tiles_of(12), on_cluster():
        wanted = sdpd.forecast(fit, source, 2, output=tmp_path / "by-workers")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "ahead"), wanted, atol=1e-5)
    assert provenance(wanted)["fit"]["kind"] == "fit"
    assert "persistence" in sdpd_command("backtest", source, "-w", "rook", "-o", tmp_path / "b").out
    assert xr.open_zarr(tmp_path / "b").local_skill.shape == (7, 3, 6, 8)


def test_gaps_at_the_origin_cost_little():
    data = field(10, 10, 300)
    whole = sdpd.backtest(data, "queen", 1).rmse[:, 0].to_series()
    data[240:] = data[240:].where(np.random.default_rng(0).random((60, 10, 10)) > 0.1)
    assert sdpd.backtest(data, "queen", 1).rmse[0, 0] < 1.03 * whole["model"]


@pytest.mark.filterwarnings("ignore::sdpd_dask.SdpdWarning")
def test_half_the_values_missing_cost_no_more_than_they_cost_an_ar1():
    data = field(10, 10, 200).where(np.random.default_rng(0).random((200, 10, 10)) > 0.5)
    found = sdpd.backtest(data, "rook", 1).sel(horizon=1)
    assert found.rmse.sel(forecaster="model") < 1.02 * found.rmse.sel(forecaster="ar1")
    assert 0.85 < found.coverage < 0.95


def test_a_season_never_observed_borrows_from_its_neighbours():
    days = pd.date_range("2001-01-01", "2008-12-30")
    data = field(3, 3, len(days)).assign_coords(time=days) / 10
    data += 20 * np.cos(2 * np.pi * xr.DataArray(days.day_of_year.values, dims="time") / 365)
    data.loc["2004-12-31"] = np.nan
    result = sdpd.fit(data, "rook", anomalies="dayofyear")
    np.testing.assert_allclose(sdpd.forecast(result, data).forecast, 20, atol=1)
    np.testing.assert_allclose(sdpd.fill_gaps(result, data).t.loc["2004-12-31"], 20, atol=1)


def test_forecasts_the_formula_and_fills_agree_on_seasons_never_observed():
    data = field(3, 3, 120) / 100
    data += 10.0 * np.abs(data.time.dt.month - 9)  # A straight line from January to September.
    data[np.isin(data.time.dt.month, [2, 3, 4, 5]), 1, 1] = np.nan
    result, line = sdpd.fit(data, "rook", anomalies="month"), [80, 70, 60, 50, 40, 30]
    for guard in (True, False):
        ahead = sdpd.forecast(result, data, steps=6, guard=guard)
        np.testing.assert_allclose(ahead.forecast[:, 1, 1], line, atol=0.2)
    filled = sdpd.fill_gaps(result, data, method="quick")
    np.testing.assert_allclose(filled.t[12:18, 1, 1], line, atol=0.2)


@few_cycles
def test_intervals_allow_for_a_cycle_from_few_years():
    noise = field(10, 10, 72).copy(data=np.random.default_rng(0).standard_normal((72, 10, 10)))
    assert 0.85 < sdpd.backtest(noise, "rook", 1, holdout=36, anomalies="month").coverage < 0.95


def test_mix_ups_are_named():
    result = sdpd.fit(data := field(), "rook")
    stations = data.stack(station=("lat", "lon")).reset_index("station")
    var, trend = sdpd.fit(data, model="var"), sdpd.fit(data.values, "rook", detrend=True)
    for arguments, message in [
        ((sdpd.fit(stations, "knn:4"), stations.sortby("lon")), "same order"),
        ((var.isel(lat=slice(None, None, -1)), data[:, ::-1]), "reordered"),
        ((trend, data.values[-30:]), "cannot be placed"),
        ((data, result), "result first"),
        ((result, result), "result of a fit"),
        ((result.where(result.status == 1), data), "masked"),
    ]:
        with pytest.raises(sdpd.SdpdError, match=message):
            sdpd.forecast(*arguments)
    with pytest.warns(sdpd.SdpdWarning, match="same quantity"):
        sdpd.forecast(result, data + 273.15)


def test_an_export_and_a_transposed_grid_give_the_same(tmp_path):
    result = sdpd.fit(data := field(), "rook", anomalies="month")
    sdpd.export(result, tmp_path / "fit.nc")
    found = sdpd.forecast(tmp_path / "fit.nc", data.transpose("lon", "time", "lat"))
    xr.testing.assert_allclose(found, sdpd.forecast(result, data))


@common_shock
def test_a_changed_covariate_is_a_changed_input(tmp_path):
    data, options = (
        xr.Dataset({"y": field(), "x": field(seed=1)}),
        {"model": "classic", "exog": "x"},
    )
    with pytest.warns(sdpd.SdpdWarning, match="covariates"):
        sdpd.backtest(data, "rook", var="y", output=tmp_path / "b", **options)
    with pytest.raises(sdpd.SdpdError, match="other input"):
        sdpd.backtest(
            data.assign(x=field(seed=2)), "rook", var="y", output=tmp_path / "b", **options
        )


def test_a_patch_keeps_to_its_size_with_many_links():
    links = sdpd.weights_matrix(sdpd.simulate("W3", 900, 8))
    numbers, whole = patches.patch_of(links, np.ones(900, bool), 200)
    assert len(numbers) <= 200
    assert whole.any()
    assert np.isin(links[numbers[whole]].indices, numbers).all()


@pytest.mark.filterwarnings("ignore:.*missing|.*gaps:sdpd_dask.SdpdWarning")
def test_a_store_allocated_ahead_is_read_up_to_its_last_observation(tmp_path):
    data, options = field(4, 5, 100), {"anomalies": "month", "detrend": True}
    padded = data.reindex(time=pd.date_range("2000", periods=140, freq="MS"))
    store = to_zarr(padded, tmp_path / "in", (10, 4, 5))
    found, wanted = (sdpd.backtest(y, "rook", 2, **options) for y in (store, data))
    xr.testing.assert_allclose(found, wanted, rtol=1e-5)
    result = sdpd.fit(store, "rook", **options)
    xr.testing.assert_allclose(sdpd.backtest(result, store, 2), wanted, rtol=1e-5)
    for _ in ("learnt", "stored"):
        found = sdpd.forecast(result, store, 2, forecaster=tmp_path / "learnt")
        xr.testing.assert_allclose(found, sdpd.forecast(result, data, 2), atol=1e-4)


def test_a_backtest_takes_the_member_that_was_chosen():
    members = xr.concat([field(4, 5), field(4, 5, seed=1)], pd.Index(["a", "b"], name="member"))
    chosen = sdpd.fit(members, "rook", by="member", window=40, stride=20).sel(member="b")
    found = sdpd.backtest(chosen.isel(window=-1), members, 1)
    np.testing.assert_allclose(found.rmse, sdpd.backtest(members[1], "rook", 1).rmse, 1e-5)


def test_a_backtest_knows_the_covariates_up_to_each_origin_and_no_further(tmp_path):
    x = field(4, 5, 120, seed=1, errors="independent")
    y = 0.2 * field(4, 5, 120, errors="independent") + x.shift(time=1, fill_value=0)
    data, options = xr.Dataset({"y": y, "x": x}), {"var": "y", "model": "transport"}
    result = sdpd.fit(data.isel(time=slice(116)), "rook", exog="x(t-1)", **options)
    with pytest.warns(sdpd.SdpdWarning, match="holds them at their means"):
        found = sdpd.backtest(result, data, 2, holdout=4).rmse.to_pandas()
    assert found[1]["model"] < 0.4 * found[1]["ar1"]
    assert found[2]["model"] > 0.8 * found[2]["ar1"]
    pasts = (data.isel(time=slice(now)) for now in range(116, 120))
    errors = [sdpd.forecast(result, d, forecaster=tmp_path / "f").forecast - y for d in pasts]
    assert found[1]["model"] == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-4)
