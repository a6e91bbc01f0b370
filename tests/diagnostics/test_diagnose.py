import json

import numpy as np
import pytest
import scipy.stats
import xarray as xr

import sdpd_dask as sdpd
from benchmarks import coverage, diagnostics
from sdpd_dask.diagnostics.kernels import local as testing
from sdpd_dask.kernels.dynamics import transition as dynamics
from tests.support import common_shock, dense_weights, field, tiles_of, to_zarr


@pytest.mark.parametrize("design", ["W1", "W2", "W3"])
def test_intervals_cover(design):
    shares = [
        coverage.study("stationary", None, design, 100, 500, "correlated", seed)
        for seed in range(12)
    ]
    assert (np.abs(np.mean(shares, axis=0) - 0.95) < 0.035).all()


def test_false_alarms_are_rare():
    assert (
        np.mean([diagnostics.alarms("none", seed)[:-1] for seed in range(20)], axis=0) <= 0.15
    ).all()


@pytest.mark.parametrize("plant", [plant for plant in diagnostics.PLANTS if plant != "t(4) errors"])
def test_a_planted_violation_is_found(plant):
    column = [*diagnostics.ALARMS, "weights"].index(diagnostics.PLANTS[plant])
    assert sum(diagnostics.alarms(plant, seed)[column] for seed in range(3)) >= 2


@pytest.mark.parametrize("model", diagnostics.MODELS)
def test_the_true_model_is_recommended(model):
    column = 2 + diagnostics.MODELS.index(model)
    assert sum(diagnostics.choice(model, "rook", seed)[column] for seed in range(6)) >= 5


def test_a_common_shock_does_not_hide_a_generalized_panel_with_a_full_w():
    assert sum(diagnostics.choice("generalized", "W1", seed)[3] for seed in range(12)) >= 11


def test_removing_a_short_cycle_raises_no_alarms():
    found = []
    for seed in range(6):
        y = sdpd.simulate("rook", (20, 20), 36, model="classic", seed=seed).y
        y = y.assign_coords(time=xr.date_range("2000", periods=36, freq="MS"))
        checked = sdpd.diagnose(sdpd.fit(y, "rook", anomalies="month", model="classic"), y)
        found.append([checked.model == "classic", checked.checks["serial"].verdict != "problem"])
    assert (np.sum(found, axis=0) >= 5).all()
    with pytest.warns(sdpd.SdpdWarning, match="too small, and sigma2 31%"):
        sdpd.fit(y, "rook", anomalies="month")


def test_p_values_are_uniform_under_their_nulls():
    rng = np.random.default_rng(0)
    uneven = rng.standard_normal((3000, 500)) * np.linspace(0.3, 2, 500)
    walks = sdpd.fit(rng.standard_normal((200, 2000)).cumsum(axis=0), np.roll(np.eye(2000), 1, 0))
    assert 0.02 < np.mean(testing.heavy_tails(rng.standard_t(4, (3000, 500))) < 0.05) < 0.06
    assert 0.03 < np.mean(testing.serial_correlation(uneven) < 0.05) < 0.09
    assert np.mean(testing.unit_root(walks.lambda1.values, 199, 200, False) < 0.05) < 0.06
    p = rng.random(50) ** 3
    np.testing.assert_allclose(testing.adjusted(p), scipy.stats.false_discovery_control(p))


def test_the_smallest_singular_value_and_its_bound(monkeypatch):
    result = sdpd.fit(data := field(steps=2000), "rook", estimator="efficient")
    result["status"] &= ~128
    s = np.eye(48) - result.lambda0.values.reshape(-1, 1) * dense_weights(result)
    wanted = np.linalg.svd(s, compute_uv=False)[-1]
    facts = sdpd.diagnose(result, data).checks["invertible"].facts
    assert facts["smallest_singular_value"] == pytest.approx(wanted, rel=0.03)
    monkeypatch.setattr(dynamics, "DIRECT_LIMIT", 0)
    facts = sdpd.diagnose(result).checks["invertible"].facts
    assert not facts["exact"]
    assert facts["smallest_singular_value"] >= wanted


def test_tiles_gaps_and_a_cluster_change_nothing(on_cluster):
    data = field(steps=120)
    data[:, 0, 1] = data[:, 1, 0] = data[30:40, 3, 3] = np.nan
    result = sdpd.fit(data, "rook", anomalies="month")
    whole = sdpd.diagnose(result, data)
    with tiles_of(7), on_cluster():
        tiled = sdpd.diagnose(result, data)
    xr.testing.assert_allclose(tiled.maps, whole.maps)
    assert str(tiled) == str(whole)


@pytest.mark.parametrize(
    ("weights", "model"),
    [("correlation", "stationary"), ("rook", "generalized"), ("rook", "classic"), (None, "var")],
)
@common_shock
def test_every_model_is_diagnosed(weights, model):
    found = sdpd.diagnose(sdpd.fit(data := field(steps=400), weights, model=model), data)
    assert "Do anomalies fade with time?" in str(found)
    assert (found.checks["serial"].verdict == "skipped") == (model == "var")


def test_the_command_finds_the_data_unless_they_changed(tmp_path, sdpd_command):
    source = to_zarr(field(steps=300), tmp_path / "in")
    sdpd.fit(source, "rook", last=250, output=tmp_path / "fit")
    for state in ("done", "unchanged"):
        facts = json.loads(
            sdpd_command("diagnose", tmp_path / "fit", "--json", "-o", tmp_path / "d").out
        )
        assert (facts["model"], facts["state"]) == ("stationary", state)
    to_zarr(field(steps=300, seed=1), source, mode="w")
    assert "not at hand" in sdpd_command("diagnose", tmp_path / "fit").out


def test_what_is_true_of_the_north_atlantic(real_data):
    file = real_data / "sst_north_atlantic/sst.mon.mean.nc"
    text = " ".join(
        str(sdpd.diagnose(sdpd.fit(file, "rook", anomalies="month", detrend=True))).split()
    )
    assert "λ0 is close to 1" in text
    assert "No. Echoes between neighbours can magnify a shock" in text
    assert "no exact solution at 630 of 2,180 locations (29%)" in text


def test_the_rank_of_a_large_w_is_bounded_by_its_blocks():
    truth = sdpd.simulate("rook", (45, 47), 8)
    facts = sdpd.diagnose(sdpd.fit(truth, "rook")).checks["weights"].facts
    assert (facts["rank"], facts["exact"]) == (
        45 * 47 - 1,
        False,
    )  # One more black cell than white.
