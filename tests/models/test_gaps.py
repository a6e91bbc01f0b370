import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.fields import drifting_grid, rook, sdpd_grid, smoothed
from benchmarks.gaps import covered, hidden, median_error
from sdpd_dask.kernels.gaps.entrywise import EntrywiseCovariances
from sdpd_dask.kernels.series import Seasons, Series
from tests import oracle
from tests.support import assert_same, dense_weights, field, flagged, flat, tiles_of

LOCAL = {"model": "generalized", "equations": "local"}
MODELS = [{}, {"model": "generalized"}, LOCAL, {"model": "transport", "smoothing": 3}]


def entry(a, b, lag, weights=1.0):
    """The covariance of a with b, `lag` steps earlier, with a weight for each time."""
    steps, weights = len(a), weights * np.ones(len(a))
    a, b = a - np.nanmean(a), b - np.nanmean(b)
    (n_a, var_a), (n_b, var_b) = (
        (seen.sum(), np.average(x[seen] ** 2, weights=weights[seen]))
        for x in (a, b)
        for seen in [~np.isnan(x)]
    )
    t = np.flatnonzero(~np.isnan(a[lag:] + b[: steps - lag]))
    x, y, w = a[t + lag], b[t], weights[t]
    correlation = w @ (x * y) / np.sqrt((w @ x**2) * (w @ y**2))
    left = 1 - 1 / n_a - 1 / n_b + len(t) / (n_a * n_b)
    return correlation * np.sqrt(var_a * var_b) / left * (1 - 1 / steps)


def entries(panel, lag, weights=1.0):
    return np.array([[entry(a, b, lag, weights) for b in panel.T] for a in panel.T])


def smooth_sea(steps=240, seed=0):
    """Like monthly sea temperatures: persistent, and a few per cent apart at neighbours."""
    rng = np.random.default_rng(seed)
    broad, fine = rng.standard_normal((2, steps, 144))
    broad = smoothed(broad, rook(12), 60)
    broad /= broad.std()
    for t in range(1, steps):
        broad[t] += 0.9 * broad[t - 1]
        fine[t] += 0.4 * fine[t - 1]
    cycle = 5 * np.sin(np.arange(steps) * np.pi / 6)[:, None]
    return field(12, 12, steps).copy(data=(290 + cycle + broad + 0.05 * fine).reshape(-1, 12, 12))


@pytest.fixture(scope="module")
def rough():
    data = field(4, 5, 400, errors="independent")
    return hidden(data, "30% scattered", 0)


def test_a_few_gaps_leave_every_sum_the_pairs_at_which_a_whole_neighbourhood_is_seen():
    truth = sdpd.simulate("W2", 30, 200, errors="independent")
    panel, weights = truth.y.values, dense_weights(truth)
    panel[np.random.default_rng(0).integers(200, size=30), np.arange(30)] = np.nan
    with tiles_of(7):
        result = sdpd.fit(panel, weights)
    y = panel - np.nanmean(panel, axis=0)
    seen, y = ~np.isnan(y), np.nan_to_num(y)
    for i in range(30):
        whole = seen[:, (weights[i] != 0) | (np.arange(30) == i)].all(axis=1)
        t = np.flatnonzero(whole[1:] & whole[:-1])
        lambda0, lambda1, _ = oracle.section3(y[t].T @ y[t], y[t + 1].T @ y[t], weights)
        assert result.n_obs[i] == len(t)
        assert result.lambda0[i] == pytest.approx(lambda0[i], abs=1e-8)
        assert result.lambda1[i] == pytest.approx(lambda1[i], abs=1e-8)
    assert flagged(result, "gaps").all()


@pytest.mark.parametrize("options", MODELS)
def test_land_and_skipped_times_need_no_entries(options, monkeypatch):
    data = field()
    data[:, 2:4, 2] = data[20:35] = np.nan
    monkeypatch.delattr(EntrywiseCovariances, "of")
    result = sdpd.fit(data, "rook", **options)
    assert set(result.n_obs.values[flagged(result, "estimated")]) == {43}


def test_entries_equal_the_transcription_and_an_influence_is_the_effect_of_weighing_a_block(rough):
    panel, maps = flat(rough)[:, :3], np.array([[1, 0, 0], [0.2, 0.5, -0.3]])
    series = Series.fit(panel.T.copy(), Seasons.none(400))
    found = EntrywiseCovariances.of(series, np.arange(3)[None], maps[None], 2)
    block = np.searchsorted(np.arange(1, 31) * 400 // 30, np.arange(400), side="right")
    for lag in 0, 1:
        np.testing.assert_allclose(found.means[0, lag], maps @ entries(panel, lag) @ maps.T, 1e-10)
        for k in 0, 11, 29:
            more, less = (entries(panel, lag, 1 + step * (block == k)) for step in (1e-4, -1e-4))
            wanted = maps @ (more - less) @ maps.T / 2e-4
            np.testing.assert_allclose(found.influence[0, lag, ..., k], wanted, 1e-5)


def test_the_stationary_fit_is_section_3_on_those_entries(rough):
    result, panel = sdpd.fit(rough, "rook"), flat(rough)
    lambda0, lambda1, _ = oracle.section3(entries(panel, 0), entries(panel, 1), oracle.rook(4, 5))
    trusted = sdpd.trusted(result).values.ravel()
    assert trusted.sum() >= 5
    np.testing.assert_allclose(result.lambda0.values.ravel()[trusted], lambda0[trusted], 1e-8)
    np.testing.assert_allclose(result.lambda1.values.ravel()[trusted], lambda1[trusted], 1e-8)


def test_the_generalized_fit_is_fullers_on_those_entries(rough):
    result, panel, weights = sdpd.fit(rough, "rook", **LOCAL), flat(rough), oracle.rook(4, 5)
    s0, s1 = entries(panel, 0), entries(panel, 1)
    joint, unit = np.block([[s0, s1], [s1.T, s0]]), np.eye(20)
    for i in 6, 7, 8, 11, 12, 13:
        own = np.array([unit[i], weights[i]])
        now, included = np.c_[own, 0 * own], np.c_[0 * own, own]
        instruments = np.eye(40)[20 + np.r_[i, np.flatnonzero(weights[i])]]
        on_included, on_all = (
            np.linalg.solve(x @ joint @ x.T, x @ joint @ now.T) for x in (included, instruments)
        )
        a = now @ joint @ (now.T - included.T @ on_included)
        b = now @ joint @ (now.T - instruments.T @ on_all)
        kappa = np.linalg.eigvals(np.linalg.solve(b, a)).real.min()
        c = a - (kappa - 1 / (result.n_obs.values.flat[i] - 6)) * b
        lambda0 = c[0, 1] / c[1, 1]
        found = [result[f"lambda{k}"].values.flat[i] for k in range(3)]
        np.testing.assert_allclose(found, [lambda0, *(on_included @ [1, -lambda0])], 1e-7)


@pytest.mark.filterwarnings("ignore:at the scale of")
def test_the_transport_fit_is_least_squares_on_the_entries_of_steps_and_differences():
    data = hidden(field(3, 3, 1000, seed=1), "50% scattered", 0)
    result, panel = sdpd.fit(data, "rook", model="transport", smoothing=0, scale=0), flat(data)
    y, near = panel[:, 4], panel[:, [3, 5, 1, 7]]
    s = entries(np.c_[np.diff(y, append=np.nan), y, near - y[:, None]], 0)
    # Each neighbour is brought to y's spread, as it is at the times that the two share.
    own, others = y - np.nanmean(y), near - np.nanmean(near, axis=0)
    squares = [
        np.nansum(v**2, axis=0) for v in (own[:, None] + 0 * others, others + 0 * y[:, None])
    ]
    ratios = np.sqrt(squares[0] / squares[1])
    scaling = np.diag(np.r_[1, 1, ratios])
    scaling[2:, 1] = ratios - 1
    s = scaling @ s @ scaling.T
    s[1, 0] = -s[0, 0] / 2
    change, *b = np.linalg.solve(s[1:, 1:], s[1:, 0])
    found = [result[name][1, 1] for name in ("memory", "exchange", "drift_x", "drift_y")]
    assert found[0] == pytest.approx(1 + change, abs=0.004)  # The rest is its bias, removed.
    np.testing.assert_allclose(found[1:], [sum(b), b[0] - b[1], b[2] - b[3]], 1e-8)


@pytest.mark.parametrize("options", MODELS)
@pytest.mark.filterwarnings("ignore:at the scale of")
def test_tiling_and_units_do_not_matter(options):
    sea = smooth_sea(120)[:, :6, :8]
    sea[:, :, :3] = field(6, 3, 120).values  # So that every basis has its turn.
    data = hidden(sea, "10% scattered", 0)
    data[:, 3:] = hidden(sea, "50% clouds", 0)[:, 3:]
    data[:, 0, 0] = np.nan
    whole = sdpd.fit(data, "rook", anomalies="month", **options)
    with tiles_of(7):
        tiled = sdpd.fit(data * 1024, "rook", anomalies="month", **options)
    names = [name for name in whole if name.startswith(("lambda", "memory", "drift", "status"))]
    assert flagged(whole, "estimated").sum() == 47
    assert_same(tiled, whole, names, 1e-5)


@pytest.mark.parametrize("mask", ["50% scattered", "50% clouds"])
@pytest.mark.parametrize("options", [{}, LOCAL])
def test_half_the_values_still_give_lambda0_within_its_errors(mask, options):
    truth = sdpd_grid(20, 1500, "paper's", 0)
    whole = median_error(sdpd.fit(truth.y, "rook", **options), truth, "lambda0")
    result = sdpd.fit(hidden(truth.y, mask, 0), "rook", **options)
    assert median_error(result, truth, "lambda0") < 3 * whole
    assert 88 < covered(result, truth, "lambda0") < 99
    assert 88 < covered(result, truth, "lambda1") < 99.5


@pytest.mark.parametrize("mask", ["50% scattered", "50% clouds"])
def test_half_the_values_still_give_the_drift_within_its_errors(mask):
    inner = {"row": slice(1, -1), "column": slice(1, -1)}
    truth = drifting_grid(20, 360, 40, seed=0)
    result = sdpd.fit(hidden(truth.y, mask, 0), "rook", model="transport").isel(inner)
    for name in "memory", "drift_x":
        assert median_error(result, truth.isel(inner), name) < 0.06
        assert 80 < covered(result, truth.isel(inner), name) < 99.5


@pytest.mark.parametrize("mask", ["10% scattered", "50% scattered", "50% clouds"])
def test_what_is_trusted_in_a_smooth_field_agrees_with_the_whole_fit(mask):
    sea = smooth_sea().astype("float32")
    whole = sdpd.fit(sea, "rook", anomalies="month")
    result = sdpd.fit(hidden(sea, mask, 0), "rook", anomalies="month")
    assert median_error(result, whole, "lambda0") < 0.03
    assert ((result.sigma2 > 0) ^ flagged(result, "too_short")).all()
    assert flagged(result, "too_short").mean() < 0.25
    for name in "lambda0", "lambda1":
        is_far = abs(result[name] - whole[name]) > 3 * result[f"{name}_se"]
        assert (is_far & sdpd.trusted(result)).mean() < 0.05


@pytest.mark.parametrize("options", MODELS)
def test_what_follows_a_fit_takes_gaps_too(options):
    data = hidden(field(5, 6, 240), "30% scattered", 0)
    result = sdpd.fit(data, "rook", anomalies="month", detrend=True, **options)
    assert flagged(result, "estimated").all()
    left = sdpd.residuals(result, data)
    assert 0 < left.notnull().mean() < 0.3
    assert "serial" in sdpd.diagnose(result, data).checks


def test_members_and_windows_are_fitted_as_they_would_be_alone():
    members = xr.concat([hidden(field(4, 4, 200), "30% scattered", k) for k in (0, 1)], "member")
    assert_same(sdpd.fit(members, "rook", by="member").isel(member=1), sdpd.fit(members[1], "rook"))
    windows = sdpd.fit(members[0], "rook", window=100)
    assert_same(windows.isel(window=0), sdpd.fit(members[0, :100], "rook"))


@pytest.mark.parametrize("model", ["stationary", "generalized", "transport"])
def test_covariates_use_whole_neighbourhoods(model):
    truth = sdpd_grid(5, 1000, "independent", 0, covariate="own")
    truth["y"] = hidden(truth.y, "10% scattered", 0)
    result = sdpd.fit(truth, "rook", var="y", exog="x", model=model)
    assert 250 < result.n_obs[2, 2] < 620
    assert median_error(result, truth, "beta") < 0.15


def test_weights_that_are_estimated_from_gappy_series_are_fitted_through_them(rough):
    result = sdpd.fit(rough, "correlation:4")
    assert (result.n_obs > 150).mean() > 0.9
    assert result.lambda0.notnull().all()


@pytest.mark.parametrize("block", [1, 25])
def test_the_error_still_falls_as_the_series_grow(block):
    def errors(steps):
        truth = sdpd.simulate("rook", (12, 12), steps)
        lost = np.random.default_rng(0).random((steps // block, 12, 12)) < 0.1
        result = sdpd.fit(truth.y.where(~lost.repeat(block, axis=0)), "rook")
        return [abs(result[name] - truth[name]).median() for name in ("lambda0", "lambda1")]

    short, medium, long = np.array([errors(steps) for steps in (250, 1000, 4000)])
    assert (medium < 0.75 * short).all()
    assert (long < 0.75 * medium).all()


def test_a_short_series_is_flagged_and_its_neighbours_do_without_it():
    data = sdpd.simulate("rook", (4, 4), 50).y
    data[3:, 1, 1] = np.nan
    result = sdpd.fit(data, "rook")
    assert np.flatnonzero(flagged(result, "too_short")).tolist() == [5]
    assert flagged(result, "estimated").sum() == 15
