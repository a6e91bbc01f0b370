"""The transport model against exact flows, which are not its own, and its blur."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage
from scipy.signal import lfilter

import sdpd_dask as sdpd
from benchmarks.flows import MEMORY, on_plane, uniform_flow
from benchmarks.gaps import hidden
from sdpd_dask.models.transport.kernels.blur import Blur, GridAxis
from sdpd_dask.models.transport.kernels.following import ScaleChoice
from tests.support import assert_same, flagged, provenance, tiles_of

MAPS = ("memory", "exchange", "drift_x", "drift_y", "memory_se", "drift_x_se", "status")
#: A cell a step, in the flows' cells of 1 km and steps of 5 minutes.
CELL_A_STEP = 1000 / 300
unresolved_is_fine = pytest.mark.filterwarnings("ignore:at the scale of")


def transport(data, weights="rook", **options):
    return sdpd.fit(data, weights, model="transport", **options)


def median_where_trusted(result, name):
    return float(result[name].where(sdpd.trusted(result)).median())


@pytest.fixture(scope="module")
def fast():
    return on_plane(uniform_flow((2.4, -1.8), noise=0.3, side=64, steps=240))


@pytest.fixture(scope="module")
def followed(fast):
    return transport(fast)


def test_a_fast_flow_gets_its_speed_and_memory_with_no_option(followed):
    assert 2 <= followed.scale <= 8
    assert provenance(followed)["options"]["scale"] == followed.scale
    assert sdpd.trusted(followed).mean() > 0.7
    for name, cells in ("velocity_x", 2.4), ("velocity_y", -1.8):
        assert followed[name].attrs["units"] == "m s-1"
        assert median_where_trusted(followed, name) == pytest.approx(cells * CELL_A_STEP, rel=0.1)
    assert median_where_trusted(followed, "memory") == pytest.approx(MEMORY, abs=0.04)
    assert f"scale of {followed.scale.item():g} cells" in sdpd.summary(followed)


@pytest.mark.parametrize("mask", ["30% scattered", "50% clouds"])
def test_gaps_move_neither_the_speed_nor_the_memory_of_a_blurred_fit(fast, followed, mask):
    result = transport(hidden(fast, mask, 0), scale=followed.scale.item())
    assert flagged(result, "gaps").all()
    assert sdpd.trusted(result).mean() > 0.6
    for name, within in ("velocity_x", 0.12), ("memory", 0.05):
        found, whole = (median_where_trusted(fit, name) for fit in (result, followed))
        assert found == pytest.approx(whole, rel=within)


@pytest.mark.parametrize(
    ("ratios", "finest", "too_fine"),
    [
        ([0.9], 0, -1),
        ([0.787, 0.793, 0.791, 0.799, 0.824], 0, -1),
        ([0.1, 0.28, 0.48, 0.75, 0.93], 8, 2),
        ([0.07, 0.12, 0.26, 0.56], 4, 2),
        ([0.22, 0.25, 0.3], 0, -1),
        ([-np.inf] * 3, 0, -1),
    ],
)
def test_a_blur_is_taken_only_for_a_clear_gain(ratios, finest, too_fine):
    assert ScaleChoice.among(dict(zip([0, 1, 2, 4, 8], ratios, strict=False))) == (finest, too_fine)


def test_clouds_and_a_cycle_do_not_make_a_smooth_field_look_noisy():
    y = uniform_flow((0.5, 0), side=32, length=6, steps=360)
    result = transport(hidden(on_plane(y), "50% clouds", 0), anomalies=12)
    assert result.scale == 0
    assert flagged(result, "unresolved").mean() < 0.1


def test_the_time_to_fade_is_in_the_axis_s_units(followed):
    unit = pd.Timedelta(1, followed.e_folding_time.attrs["units"].removesuffix("s"))
    left = followed.memory ** (followed.e_folding_time * (unit / pd.Timedelta("5min")))
    assert left.notnull().mean() > 0.8
    np.testing.assert_allclose(left.fillna(1 / np.e), 1 / np.e, 1e-5)


def test_a_scale_that_is_too_fine_is_flagged_and_the_remedy_is_named(fast, followed):
    with pytest.warns(sdpd.SdpdWarning, match=f"use scale={followed.scale.item():g}"):
        result = transport(fast, scale=0)
    assert sdpd.trusted(result).mean() <= 0.1
    assert "too fast" in str(provenance(result)["warnings"])


@pytest.mark.parametrize(("speed", "least", "most"), [(0.3, 0, 0.2), (4, 0.8, 1)])
@unresolved_is_fine
def test_stations_are_flagged_if_the_flow_outruns_them(speed, least, most):
    y = uniform_flow((speed, 0), side=24, steps=400).reshape(400, -1)
    rows, columns = np.divmod(np.arange(576), 24)
    places = {"lat": ("station", 0.01 * rows), "lon": ("station", 0.01 * columns)}
    data = xr.DataArray(y, places, ("time", "station"))
    assert least <= flagged(transport(data, "knn:4"), "unresolved").mean() <= most
    with pytest.raises(sdpd.SdpdError, match="blurs a grid"):
        transport(data, "knn:4", scale=2)


@pytest.mark.parametrize("weights", ["queen", "knn:12", "distance:2.5km"])
def test_other_neighbours_give_the_speed_of_the_rook(weights):
    data = on_plane(uniform_flow((0.5, 0), side=24, steps=200))
    rook, other = (
        transport(data, w, scale=0).velocity_x.median().item() for w in ("rook", weights)
    )
    assert other == pytest.approx(rook, rel=0.03)


def test_a_map_of_variance_is_not_read_as_memory():
    data = on_plane(uniform_flow((0.5, 0), side=16, steps=100))
    spread = np.random.default_rng(0).uniform(1, 3, data.shape[1:])
    for scale in 0, 2:
        assert_same(transport(data * spread, scale=scale), transport(data, scale=scale), MAPS, 1e-3)


@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_memory_has_no_bias_in_a_short_record_less_its_cycle_and_trend(memory):
    y = lfilter([1], [1, -memory], np.random.default_rng(0).standard_normal((280, 30, 30)), axis=0)
    time = pd.date_range("2000-01-01", periods=180, freq="MS")
    data = xr.DataArray(y[100:], {"time": time}, ("time", "y", "x"))
    result = transport(data, anomalies="month", detrend=True)
    assert result.scale == 0
    assert result.memory.mean() == pytest.approx(memory, abs=0.01)
    assert 0.89 < (abs(result.memory - memory) < 1.96 * result.memory_se).mean() < 0.98


@pytest.mark.parametrize("seed", range(3))
def test_the_blur_is_scipy_s_over_the_cells_that_have_a_value(seed):
    rng = np.random.default_rng(seed)
    maps, width = rng.standard_normal((3, 20, 40)), rng.uniform(1, 3)
    maps[rng.random(maps.shape) < 0.2] = np.nan
    cells = np.arange(20), np.arange(40)
    blur = Blur(GridAxis(cells[0], 0), GridAxis(cells[1], 40), width, np.full(20, width))
    sums, weights = (
        ndimage.gaussian_filter(x, (0, width, width), mode=("wrap", "constant", "wrap"))
        for x in (np.nan_to_num(maps), 1.0 * ~np.isnan(maps))
    )
    np.testing.assert_allclose(
        blur.of(maps, cells, cells, np.ones((20, 40)), 0), sums / weights, atol=0.015
    )


def round_the_globe(steps=80):
    y = uniform_flow((1.5, 0), side=36, steps=steps)[:, :14]
    time = pd.date_range("2000-01-01", periods=steps)
    axes = {"time": time, "lat": np.arange(-65.0, 70, 10), "lon": np.arange(0.0, 360, 10)}
    return xr.DataArray(y, axes)


@pytest.mark.parametrize(("scale", "covariate"), [(2, False), ("2000km", False), (1.5, True)])
@unresolved_is_fine
def test_a_blur_ignores_the_tiles_the_seam_and_the_order_of_the_axes(scale, covariate):
    y, rng = round_the_globe(), np.random.default_rng(0)
    y[:, 4:7, 33:] = np.nan
    data = xr.Dataset({"y": y.where(rng.random(y.shape) > 0.03)})
    data["x"] = y.copy(data=rng.standard_normal(y.shape))
    options = {"var": "y", "scale": scale, "smoothing": 2, "exog": ["x"] * covariate}
    result = transport(data, **options)
    moved = data.roll(lon=11, roll_coords=True).isel(lat=slice(None, None, -1))
    with tiles_of(60):
        again = transport(moved, **options)
    assert provenance(again)["plan"]["tiles"] > 4
    assert_same(again.reindex_like(result), result, (*MAPS, "drift_east"), 2e-3)
    assert np.isnan(result.memory[4:7, 33:]).all()
    assert result.drift_x.median() > 0.7


def test_a_covariate_keeps_its_effect_and_units_under_a_blur():
    free = on_plane(uniform_flow((0, 0), side=24, steps=300, diffusivity=0))
    x = np.random.default_rng(1).standard_normal(free.shape)
    x = free.copy(data=10 * ndimage.gaussian_filter(x, (0, 2, 2)))
    y = 50 * (free + free.copy(data=lfilter([0.4], [1, -MEMORY], x, axis=0)))
    result = transport(xr.Dataset({"v": y, "u": x}), var="v", exog="u", scale=2)
    assert result.beta.median() == pytest.approx(20, rel=0.1)


def test_forecasts_do_not_depend_on_the_scale(fast, followed):
    names = "stable_own", "stable_side", "error_memory", "sigma2"
    assert_same(transport(fast, scale=6), followed, names, 1e-9)


@unresolved_is_fine
def test_the_members_of_one_run_share_the_coarsest_scale_that_any_needs():
    members = [on_plane(uniform_flow((v, 0), side=40, steps=100)) for v in (0.3, 2)]
    alone = [transport(one).scale.item() for one in members]
    both = transport(xr.concat(members, "member"), by="member")
    assert alone[0] < alone[1]
    assert set(np.ravel(both.scale)) == {alone[1]}


@pytest.mark.parametrize(
    ("scale", "message"),
    [(-1, "scale"), ("wide", "scale"), (np.nan, "scale"), (50, "allows 6"), ("5km", "in cells")],
)
def test_a_bad_scale_is_refused(scale, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        transport(uniform_flow((0, 0), side=12, steps=30), scale=scale)


def test_diagnose_gives_the_speed_at_larger_scales(fast, followed):
    speeds = sdpd.diagnose(followed, fast).checks["scale"].facts["speeds"]
    assert len(speeds) >= 3
    assert [scale for scale, _ in speeds] == sorted({scale for scale, _ in speeds})
    np.testing.assert_allclose([speed for _, speed in speeds], 3 * CELL_A_STEP, rtol=0.2)


@unresolved_is_fine
def test_the_report_of_a_blurred_fit_has_its_speeds_and_a_backtest(tmp_path):
    data = on_plane(uniform_flow((1.5, 0), side=16, steps=80))
    verdict = sdpd.report(transport(data, scale=2), data, tmp_path / "fit.html")
    assert "learnt forecast" in verdict
    assert "m/s at the scale of 4 cells (4 km)" in (tmp_path / "fit.html").read_text()


@unresolved_is_fine
def test_rain_on_radar_moves_as_fast_as_optical_flow_finds(real_data):
    result = transport(real_data / "radar_netherlands/knmi_radar.nc", var="rain")
    assert 17 < median_where_trusted(result, "velocity_x") < 25
