"""What is learnt: its skill, its intervals, and keeping it in a store."""

import json
import math
import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from sdpd_dask.base.storage import Place
from sdpd_dask.forecasting import stored, training
from sdpd_dask.models.protocol.model import model_of
from tests.support import contents, field, provenance, tiles_of, to_zarr


def assert_alike(found, wanted):
    xr.testing.assert_allclose(found, wanted, rtol=1e-5, atol=1e-4)


@pytest.fixture(scope="module")
def seasonal():
    """A field with a cycle, a trend, land and some gaps, and a fit of its early part."""
    data = field(14, 16, 130)
    data += 280 + 5 * np.cos(data.time.dt.month) + xr.DataArray(0.02 * np.arange(130), dims="time")
    data[:, 4:6, 3:9], data[100:103, 8:, 8:] = np.nan, np.nan
    return data, sdpd.fit(data[:110], "rook", model="transport", anomalies="month", detrend=True)


def test_forecasts_do_not_depend_on_the_tiling(seasonal):
    data, result = seasonal
    data = data[:120].where(np.random.default_rng(0).random((120, 14, 16)) > 0.1)
    with pytest.warns(sdpd.SdpdWarning, match="no value at the last time"):
        whole = sdpd.forecast(result, data, 3)
    with tiles_of(25), pytest.warns(sdpd.SdpdWarning, match="no value at the last time"):
        assert_alike(sdpd.forecast(result, data, 3), whole)
    width, is_missing = (whole.upper - whole.lower)[0], data[-1].isnull()
    assert width.where(is_missing).mean() > 1.05 * width.where(~is_missing).mean()


def test_a_backtest_is_a_series_of_forecasts_from_a_stored_forecaster(seasonal, tmp_path):
    data, options = seasonal[0], {"forecaster": tmp_path / "learnt", "level": 0.8}
    with tiles_of(60):
        found = sdpd.backtest(seasonal[1], data, 2, holdout=5, level=0.8).sel(horizon=2)
    early = sdpd.fit(data[:125], "rook", model="transport", anomalies="month", detrend=True)
    ahead = [sdpd.forecast(early, data[:t], 2, **options).isel(time=1) for t in range(125, 129)]
    ahead, outcome = xr.concat(ahead, "time"), data[126:]
    local = np.sqrt(((ahead.forecast - outcome) ** 2).mean("time"))
    np.testing.assert_allclose(found.local_rmse.sel(forecaster="model"), local, 1e-4)
    miss = (ahead.lower - outcome).clip(0) + (outcome - ahead.upper).clip(0)
    score = (ahead.upper - ahead.lower + 10 * miss).mean()
    np.testing.assert_allclose(found.interval_score, score, 1e-4)
    covered = (miss == 0).sum(["lat", "lon"]) / miss[0].count()
    np.testing.assert_allclose(found.coverage_by_month.sel(month=outcome.time.dt.month), covered)


def test_a_stored_forecaster_reads_only_the_last_times(seasonal, tmp_path, sdpd_command):
    (data, result), learnt = seasonal, tmp_path / "learnt"
    first = sdpd.forecast(result, data[:125], 14, forecaster=learnt)
    with tiles_of(25):
        assert_alike(sdpd.forecast(result, data[101:125], 14, forecaster=learnt), first)
    source, fit = to_zarr(data, tmp_path / "in", (10, 14, 16)), tmp_path / "fit.nc"
    (tmp_path / "in/t/c/9/0/0").write_bytes(b"not what was written")
    sdpd.export(result, fit)
    before = contents(learnt)
    for state in ("done", "unchanged"):
        arguments = (fit, source, "--forecaster", learnt, "-o", tmp_path / "ahead", "--json")
        facts = json.loads(sdpd_command("forecast", *arguments).out)
        assert (facts["state"], facts["guard"]["learnt_until"][:7]) == (state, "2010-05")
    assert contents(learnt) == before
    wanted = sdpd.forecast(result, data, forecaster=learnt)
    assert_alike(xr.open_zarr(tmp_path / "ahead").load(), wanted)


@pytest.mark.parametrize("grid", [(23,), (7, 9)])
def test_a_stored_table_is_read_at_any_locations(grid, tmp_path):
    size, rng = math.prod(grid), np.random.default_rng(0)
    values = rng.random((size, 6))
    chunks = (*[3] * len(grid), 4)
    zarr.create_array(tmp_path, name="level", data=values.reshape(*grid, 6), chunks=chunks)
    box = np.arange(size).reshape(grid)[2:6, ...][..., 1:].ravel()
    for locations in (box, box[::-1], rng.permutation(size)[:12], np.array([size - 1])):
        tile = SimpleNamespace(locations=locations, size=len(locations))
        found = stored.StoredTables(Place.of(tmp_path)).read(tile, "level", np.array([0, 1, 5]))
        np.testing.assert_array_equal(found, values[locations][:, [0, 1, 5]])


def test_a_forecaster_that_does_not_match_is_refused_or_learnt_again(tmp_path, monkeypatch):
    result, learnt = sdpd.fit(data := field(), "rook"), tmp_path / "learnt"
    sdpd.forecast(result, data[:50], forecaster=learnt)
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes/mine.txt").write_text("mine")
    other, before = sdpd.fit(data[:55], "rook"), contents(tmp_path)
    for arguments, options, message in [
        ((other, data), {}, "another fit"),
        ((result, data, 2), {}, "only 1 step"),
        ((result, data), {"level": 0.5}, "level=0.9"),
        ((result, data[:45]), {}, "end before that"),
        ((result, data[-10:]), {}, "last 24 steps"),
        ((result, data), {"output": learnt}, "overlap"),
        ((result, data), {"forecaster": tmp_path / "notes", "overwrite": True}, "never replaced"),
        ((other, data[-10:]), {"overwrite": True}, "whole span"),
    ]:
        with pytest.raises(sdpd.SdpdError, match=message):
            sdpd.forecast(*arguments, **{"forecaster": learnt} | options)
    assert contents(tmp_path) == before
    again = sdpd.forecast(other, data, forecaster=learnt, overwrite=True)
    assert provenance(again)["guard"]["learnt_until"].startswith("2004-12")
    shutil.rmtree(learnt / "filters/c")
    with pytest.raises(sdpd.SdpdError, match="is damaged: allow overwrite"):
        sdpd.forecast(other, data, forecaster=learnt)
    monkeypatch.setattr(stored, "_OLDEST_VERSION", stored.FORECASTER_VERSION + 1)
    with pytest.raises(sdpd.SdpdError, match="another release"):
        sdpd.forecast(other, data, forecaster=learnt)


def test_a_stored_forecaster_keeps_the_clock_of_an_array_s_differences(tmp_path):
    steps = np.arange(103)[:, None, None]
    y = (field(4, 4, 103).values / 10 + 3 * (steps % 5) + 0.1 * steps).cumsum(axis=0)
    result = sdpd.fit(y[:90], "rook", transform="diff", anomalies=5, detrend=True)
    for now in (93, 100):
        ahead = sdpd.forecast(result, y[:now], 3, forecaster=tmp_path / "learnt")
        assert np.sqrt(np.mean((ahead.forecast.values - y[now : now + 3]) ** 2)) < 0.5


def test_a_stored_forecaster_follows_a_model_s_calendar(tmp_path):
    days = xr.date_range("2000-01-01", periods=62, freq="6h", calendar="360_day")
    data = field(3, 3, 62).assign_coords(time=days) / 10
    data += data.time.dt.hour
    result = sdpd.fit(data[:50], "rook", anomalies="hour")
    for now in (50, 59):
        ahead = sdpd.forecast(result, data[:now], 3, forecaster=tmp_path / "learnt")
        np.testing.assert_allclose(ahead.forecast, data[now : now + 3], atol=1)


def test_intervals_do_not_follow_seasons_that_are_only_chance():
    ahead = sdpd.forecast(sdpd.fit(data := field(steps=120), "rook"), data, 12)
    widths = (ahead.upper - ahead.lower).mean(["lat", "lon"])[2:]
    assert widths.max() < 1.25 * widths.min()


def test_intervals_follow_the_hour():
    hours = pd.date_range("2000-01-01", periods=24 * 20, freq="h")
    sun = xr.DataArray(np.sin(np.pi * (hours.hour.values - 5.5) / 12).clip(0), {"time": hours})
    data = sun * (
        500 + 50 * field(8, 8, len(hours), errors="independent").assign_coords(time=hours)
    )
    ahead = sdpd.forecast(sdpd.fit(data, "rook", anomalies="hour"), data, 24)
    assert abs(ahead.to_dataarray().isel(time=[0, 20])).max() < 2
    assert (ahead.upper - ahead.lower)[12].mean() > 100
    covered = sdpd.backtest(data, "rook", 1, anomalies="hour").coverage_by_hour[0, 6:18]
    np.testing.assert_allclose(covered, 0.9, atol=0.08)


def test_a_second_lag_and_one_side_s_neighbour_are_learnt():
    y = np.random.default_rng(0).standard_normal((300, 10, 10))
    for t in range(2, len(y)):
        y[t] += 0.3 * y[t - 2] + 0.5 * np.roll(y[t - 1], 1, axis=1)
    found = sdpd.backtest(y, "rook", 1).sel(horizon=1)
    assert found.rmse.sel(forecaster="model") < 1.05
    assert (found.difference_lower.drop_sel(forecaster="model") > 0.03).all()


def test_neighbourhoods_that_grow_too_fast_are_left_out(monkeypatch):
    monkeypatch.setattr(training, "_SMALL", 10_000)
    scattered, grid = sdpd.simulate("W2", 900, 30), sdpd.simulate("rook", (30, 30), 30)
    found = [training.count_links(model_of(sdpd.fit(y, y)), 30) for y in (scattered, grid)]
    assert found == [0, 4]


def test_on_a_worker_that_sees_none_of_the_driver_s_files(tmp_path, s3, monkeypatch):
    from distributed import Client, LocalCluster

    hide = ["unshare", "-Urm", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(tmp_path)]
    if not shutil.which("unshare") or subprocess.run([*hide, "true"], check=False).returncode:
        pytest.skip("this system cannot hide a folder from a process")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    result, (bucket, options) = sdpd.fit(data := field(), "rook"), s3
    remote = {"scratch": f"{bucket}/scratch", "storage_options": options}
    wanted, scores = sdpd.forecast(result, data), sdpd.backtest(data, "rook", 1)
    local = {"host": "127.0.0.1", "dashboard_address": None}
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, scheduler_kwargs=quiet, **local) as cluster, Client(cluster):
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
        command += ["--no-nanny", "--nthreads", "1"]
        with subprocess.Popen(
            [*hide, *command], env=os.environ | {"TMPDIR": str(tmp_path)}
        ) as worker:
            try:
                with pytest.raises(sdpd.SdpdError, match="cannot see"):
                    sdpd.forecast(result, data, cluster_timeout=120)
                for _ in ("learnt", "stored"):
                    found = sdpd.forecast(result, data, forecaster=tmp_path / "learnt", **remote)
                    assert_alike(found, wanted)
                assert_alike(sdpd.backtest(data, "rook", 1, **remote), scores)
                assert "simple rival" in sdpd.report(result, data, tmp_path / "page.html", **remote)
            finally:
                worker.kill()
