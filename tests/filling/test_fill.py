import json
import re
from unittest import mock

import dask
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import sdpd_dask as sdpd
from benchmarks import filling, filling_scale, filling_sets
from benchmarks.masks import clouds
from sdpd_dask.filling import careful, fill, patches
from sdpd_dask.filling.kernels import holes
from tests.support import field, provenance, tiles_of, to_zarr

each_method = pytest.mark.parametrize("method", ["careful", "quick"])


@pytest.fixture
def one_trial(monkeypatch):
    """A small panel is tried six times over, which most tests need not wait for."""
    monkeypatch.setattr(holes, "_MOST_TRIALS", 1)


@pytest.fixture
def small_patches(monkeypatch, one_trial):
    monkeypatch.setattr(patches, "_MOST_LOCATIONS", 220)


@pytest.fixture(scope="module")
def gappy():
    data = field(steps=120, dtype="float32") + 280
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.1)
    data[:, 0, 0] = data[17] = np.nan
    data[:, 5, 5] = data[:, 5, 5] * 0 + 4
    return data


@pytest.fixture(scope="module")
def cloudy():
    """A smooth field, the same under clouds, and the fit to that."""
    rng, truth = np.random.default_rng(0), field(16, 24, 96)
    truth[:] = 20 * gaussian_filter(rng.normal(size=truth.shape), (0.7, 2, 2), mode="wrap")
    hidden = clouds(96, np.indices((16, 24)).reshape(2, -1).T, rng).reshape(truth.shape)
    data = truth.where(~hidden).rename("y")
    return truth, data, sdpd.fit(data, "rook")


def error(found, truth):
    return float(((found.y - truth) ** 2).where(found.filled).mean() ** 0.5)


def covered(found, truth):
    return float(((found.lower <= truth) & (truth <= found.upper)).where(found.filled).mean())


@each_method
def test_only_gaps_change_and_they_are_marked(gappy, method, one_trial):
    found = sdpd.fill_gaps(sdpd.fit(gappy, "rook", anomalies="month"), gappy, method=method)
    for name in "t", "lower", "upper":
        np.testing.assert_array_equal(found[name].where(~found.filled), gappy)
        assert (found[name].dtype, found[name].units) == (np.float32, "K")
        assert (found[name][:, 5, 5] == 4).all()
    assert found.t.count() == 120 * 47
    assert provenance(found)["filled"] == found.filled.sum()
    inside = (found.lower < found.t) & (found.t < found.upper)
    assert inside.sum() == found.filled.sum() - found.filled[:, 5, 5].sum()


def test_intervals_cover_and_the_holes_tell_the_error(cloudy, one_trial):
    truth, data, result = cloudy
    careful, quick = (sdpd.fill_gaps(result, data, method=m, level=0.8) for m in fill._METHODS)
    assert error(careful, truth) < 0.7 * error(quick, truth)
    for found in careful, quick:
        assert covered(found, truth) == pytest.approx(0.8, abs=0.08)
        facts = provenance(found)["filling"]
        assert 0.8 < facts["rmse_on_holes"] / error(found, truth) < 1.6
        assert (facts["level"], facts["calibrated"]) == (0.8, True)


def test_patches_meet_without_a_step(cloudy, small_patches):
    truth, data, result = cloudy
    joined = filling_scale.seams(sdpd.fill_gaps(result, data), filling.flat(truth), result)
    with mock.patch.object(careful, "_JOINING_ROUNDS", 0):
        apart = filling_scale.seams(sdpd.fill_gaps(result, data), filling.flat(truth), result)
    assert joined["seam: errors"] < 1.25
    assert joined["steps"] < 1.25 < apart["steps"]


@each_method
def test_neither_tiles_nor_chunks_nor_threads_change_a_bit(
    cloudy, method, small_patches, tmp_path, sdpd_command
):
    data = cloudy[1][:40]
    result = sdpd.fit(data, "queen", detrend=True, output=tmp_path / "fit")
    with dask.config.set(scheduler="sync"):
        wanted = sdpd.fill_gaps(result, data, method=method)
    source, full = to_zarr(data[::-1], tmp_path / "in", (7, 6, 8)), tmp_path / "full"
    with tiles_of(50), mock.patch("sdpd_dask.engine.fixed_tiles.TILE_BYTES", 8000):
        assert (
            sdpd_command("fill", tmp_path / "fit", source, "--method", method, "-o", full).code == 0
        )
    xr.testing.assert_equal(found := xr.open_zarr(full), wanted)
    assert provenance(found)["filling"] == provenance(wanted)["filling"]


def test_a_filled_panel_can_be_fitted_without_naming_its_variable(gappy):
    whole = sdpd.fill_gaps(sdpd.fit(gappy, "rook"), gappy, method="quick")
    assert sdpd.fit(whole, "rook").n_obs.max() == 119


@each_method
def test_a_floor_and_a_ceiling_in_the_data_are_kept(gappy, method, one_trial):
    ice = (50 + 40 * (gappy - 280)).clip(0, 100).rename("lower")
    found = sdpd.fill_gaps(sdpd.fit(ice, "rook"), ice, method=method)
    assert 0 == found.lower.min() == found.y.min()
    assert 100 == found.upper.max() == found.y.max()


@each_method
def test_nights_without_sun_do_not_narrow_the_day_s_intervals(method, one_trial):
    truth, hours = field(8, 10, 240).rename("y"), np.arange(240)
    truth["time"] = np.datetime64("2020-01-01T00", "ns") + hours * np.timedelta64(1, "h")
    sun = np.sin(2 * np.pi * (hours - 0.5) / 24).clip(0)[:, None, None]
    truth = (100 + 10 * truth) * sun
    data = truth.where(np.random.default_rng(0).random(truth.shape) > 0.2)
    found = sdpd.fill_gaps(sdpd.fit(data, "rook", anomalies="hour"), data, method=method)
    day, width = sun.ravel() > 0, (found.upper - found.lower).where(found.filled)
    assert covered(found.isel(time=day), truth[day]) == pytest.approx(0.9, abs=0.04)
    assert width[~day].mean() < 0.02 * width[day].mean()


@each_method
def test_units_do_not_matter_even_where_squares_overflow_float32(gappy, method, one_trial):
    result, unit = sdpd.fit(gappy, "rook"), np.float32(2.0**70)
    plain, huge = (sdpd.fill_gaps(result, one, method=method) for one in (gappy, gappy * unit))
    for name in "t", "upper":
        np.testing.assert_allclose(huge[name] / unit, plain[name], atol=1e-3)


def test_a_logarithm_gives_skewed_intervals_and_skipped_times_stay_out(one_trial):
    truth = np.exp(field(steps=120) / 2 + np.linspace(0, 3, 120)[:, None, None])
    truth = truth.drop_isel(time=[30, 31, 77]).rename("y")
    data = truth.where(np.random.default_rng(0).random(truth.shape) > 0.2)
    with pytest.warns(sdpd.SdpdWarning, match="skipped"):
        found = sdpd.fill_gaps(sdpd.fit(data, "rook", transform="log", detrend=True), data)
    np.testing.assert_allclose(found.lower * found.upper, found.y**2)
    assert provenance(found)["filled"] == data.isnull().sum()
    assert covered(found, truth) == pytest.approx(0.9, abs=0.05)


@each_method
def test_too_few_holes_give_a_warning_and_no_gaps_give_none(method, one_trial):
    data = field(2, 2, 30)
    result = sdpd.fit(data, "rook")
    assert not sdpd.fill_gaps(result, data, method=method).filled.any()
    data[5:7, 0, 0] = np.nan
    with pytest.warns(sdpd.SdpdWarning, match="too few to calibrate 90%"):
        found = sdpd.fill_gaps(result, data, method=method)
    assert (found.upper > found.lower).sum() == 2
    assert not provenance(found)["filling"]["calibrated"]
    assert "too few" in provenance(found)["warnings"][0]


def test_the_command_says_what_it_would_do_and_then_how_it_went(
    gappy, one_trial, monkeypatch, tmp_path, sdpd_command
):
    sdpd.fit(source := to_zarr(gappy, tmp_path / "in"), "rook", output=tmp_path / "fit")
    command = "fill", tmp_path / "fit", source, "-o", tmp_path / "full"
    assert re.search("careful, since .*\ntime +about 1 s", sdpd_command(*command, "--dry-run").out)
    monkeypatch.setattr(fill, "_MOST_VALUES", 5000)
    planned = json.loads(sdpd_command(*command, "--dry-run", "--json").out)["plan"]
    assert not (tmp_path / "full").exists()
    text, done = sdpd_command(*command).out, json.loads(sdpd_command(*command, "--json").out)
    for facts in planned, done:
        assert (facts["method"], facts["reason"]) == ("quick", "the panel has over 5,000 values")
    assert re.search(f"held-out error +{done['rmse_on_holes']} K", text)
    assert done["values_filled"] == xr.open_zarr(tmp_path / "full").filled.sum()


def test_a_job_s_dry_run_leaves_out_a_fill_whose_fit_is_still_to_come(
    gappy, tmp_path, sdpd_command
):
    to_zarr(gappy, tmp_path / "in.zarr")
    (job := tmp_path / "job.toml").write_text(
        'data = "in.zarr"\n[[step]]\nweights = "rook"\noutput = "fit.zarr"\n'
        '[[step]]\ncommand = "fill"\noutput = "full.zarr"\n'
    )
    steps = json.loads(sdpd_command("run", job, "--dry-run", "--json").out)["steps"]
    assert [step["state"] for step in steps] == ["planned", "not run"]


def test_short_of_memory_auto_is_quick_and_says_so(gappy, monkeypatch):
    monkeypatch.setattr(careful, "_BYTES_PER_VALUE", 1 << 20)
    result = sdpd.fit(gappy, "rook")
    with pytest.raises(sdpd.SdpdError, match="'quick' needs less"):
        sdpd.fill_gaps(result, gappy, method="careful", memory_limit="1GiB")
    with pytest.warns(sdpd.SdpdWarning, match="quick method.*needs a memory limit"):
        facts = provenance(sdpd.fill_gaps(result, gappy, memory_limit="1GiB"))
    assert facts["filling"]["method"] == "quick"
    assert "quick method" in facts["warnings"][0]


def test_a_fill_that_was_cut_off_resumes(cloudy, small_patches, tmp_path):
    source = to_zarr(cloudy[1][:40], tmp_path / "in")
    result = sdpd.fit(source, "rook", output=tmp_path / "fit")
    with (
        mock.patch.object(careful, "_joining", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        sdpd.fill_gaps(tmp_path / "fit", source, output=tmp_path / "full")
    with mock.patch.object(careful, "careful_guesses", side_effect=AssertionError):
        found = sdpd.fill_gaps(tmp_path / "fit", source, output=tmp_path / "full")
    xr.testing.assert_equal(found, sdpd.fill_gaps(result, source))


def test_it_needs_a_sparse_w():
    with pytest.raises(sdpd.SdpdError, match="correlation:20"):
        sdpd.fill_gaps(sdpd.fit(field(), "correlation"), field())


def test_it_has_under_three_quarters_of_dineof_s_error_on_cloudy_sst(real_data):
    case = filling_sets.sea("SST", real_data / "sst_north_atlantic", 55, -50, 14, 16)
    truth = filling.flat(case.data)
    hidden = clouds(len(truth), case.places, np.random.default_rng(1))
    data, result = filling.with_gaps(case, hidden)
    baseline = filling.peers.climatology(y := filling.flat(data), filling.peers.calendar(360, 12))
    theirs = filling.rmse((baseline + filling.peers.dineof(y - baseline) - truth)[hidden])
    assert error(sdpd.fill_gaps(result, data), case.data) < 0.75 * theirs
