import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.optimize import minimize

import sdpd_dask as sdpd
from benchmarks.fields import drifting_grid, drifting_stations
from sdpd_dask.models.transport.kernels import stable_form
from tests.support import assert_same, dense_weights, field, flagged, flat, provenance, tiles_of

MAPS = ("memory", "exchange", "drift_x", "drift_y")
ALL = (*MAPS, *(f"{name}_se" for name in MAPS), "stable_own", "error_memory", "sigma2", "status")


def transport(data, weights="rook", **options):
    return sdpd.fit(data, weights, model="transport", **options)


def transcription(data, weights, rounds, x=None):
    """The maps and their standard errors, a location at a time, with a dense pooling kernel."""
    y = data - data.mean(axis=0)
    spread = y.std(axis=0)
    around = np.pad(y / spread, [(0, 0), (1, 1), (1, 1)], mode="edge")
    sides = around[:, 1:-1, :-2], around[:, 1:-1, 2:], around[:, :-2, 1:-1], around[:, 2:, 1:-1]
    d, y = np.stack([flat(side * spread - y) for side in sides], axis=2)[:-1], flat(y)
    (n, p), kernel = (
        y[1:].shape,
        np.linalg.matrix_power((np.eye(len(weights)) + weights) / 2, rounds),
    )
    own = y[:-1, :, None] if x is None else np.stack([y[:-1], flat(x - x.mean(axis=0))[1:]], axis=2)
    both = np.concatenate([y[1:, :, None], d], axis=2)
    slopes = np.array([np.linalg.lstsq(own[:, i], both[:, i])[0] for i in range(p)])
    left = both - np.einsum("tia,iab->tib", own, slopes)
    v = np.mean(left[..., 0] ** 2, axis=0)
    pooled = np.einsum("ij,tja,tjb,j->iab", kernel, left, left, 1 / v)
    inverse = np.linalg.pinv(pooled[:, 1:, 1:])
    b = np.einsum("iab,ib->ia", inverse, pooled[:, 1:, 0])
    e, runs = left[..., 0] - np.einsum("tia,ia->ti", left[..., 1:], b), np.arange(30) * n // 30
    scores = np.add.reduceat(left[..., 1:] * (e / v)[..., None], runs)
    on_b = np.einsum("iab,ij,rjb->ria", inverse, kernel, scores)
    on_own = np.einsum(
        "iab,rib->ria",
        np.linalg.inv(np.einsum("tia,tib->iab", own, own)),
        np.add.reduceat(own * e[..., None], runs),
    )
    on_own -= np.einsum("iab,rib->ria", slopes[..., 1:], on_b)
    maps = np.array([[1, 1, 1, 1], [1, -1, 0, 0], [0, 0, 1, -1]]).T
    values = np.c_[slopes[..., 0] - np.einsum("iab,ib->ia", slopes[..., 1:], b), b @ maps]
    used = 1 + own.shape[2] + 4 * (not rounds)
    squares = np.sum(np.concatenate([on_own, on_b @ maps], axis=2) ** 2, axis=0)
    errors = np.sqrt(squares * 30 / 29 * n / (n - used)) * stats.t.isf(0.025, 29) / 1.96
    # Kendall's bias of an AR(1) with a mean, for the share of the variance that is unexplained.
    slope = slopes[:, 0, 0]
    variance = 1 / np.linalg.inv(np.einsum("tia,tib->iab", own, own))[:, 0, 0]
    share = np.minimum(np.sum(e**2, axis=0) / variance / (1 - slope**2), 1)
    room = 0.9 * np.maximum(1 - values[:, 0], 0)
    values[:, 0] += np.minimum(share * (1 + 3 * slope) / (n - 3), room)
    errors[:, 0] /= 1 - 3 / n
    names = ["memory", *["beta"] * (x is not None), *MAPS[1:]]
    return dict(zip(names, values.T, strict=True)), dict(
        zip([f"{name}_se" for name in names], errors.T, strict=True)
    )


@pytest.mark.parametrize(("rounds", "covariate"), [(0, False), (3, True), (16, False)])
@pytest.mark.filterwarnings("ignore:at the scale of")
def test_it_equals_the_dense_transcription_whatever_the_tiling(rounds, covariate):
    data = xr.Dataset({"y": field(7, 9, 90), "x": field(7, 9, 90, seed=1)})
    options = {"var": "y", "smoothing": rounds, "exog": ["x"] * covariate, "scale": 0}
    with tiles_of(6):
        result = transport(data, **options)
    assert provenance(result)["plan"]["tiles"] > 8
    x = data.x.values if covariate else None
    values, errors = transcription(data.y.values, dense_weights(result), rounds, x)
    # The bias is removed exactly to first order only, and the product has further terms.
    np.testing.assert_allclose(result.memory.values.ravel(), values.pop("memory"), atol=0.004)
    assert_same(result, values, values, 1e-9)
    for name, wanted in errors.items():
        tolerance = 0.02 if name == "memory_se" else 1e-3
        np.testing.assert_allclose(result[name].values.ravel(), wanted, tolerance, err_msg=name)
    assert_same(transport(data, **options), result, ALL, 1e-6)


def test_a_known_drift_is_found_within_its_errors():
    truth = drifting_grid(20, 360, 40, seed=0)
    result = transport(truth.y)
    assert provenance(result)["options"]["smoothing"] == 16
    for name in ("drift_x", "drift_y"):
        errors, spread = (x[1:-1, 1:-1] for x in (result[name] - truth[name], result[f"{name}_se"]))
        assert np.sqrt((errors**2).mean()) < 0.04
        assert 0.7 < (errors / spread).std() < 1.4


def test_stations_get_their_drift_from_the_links_directions():
    truth = drifting_stations(100, 4000, seed=0)
    result = transport(truth.value, "knn:8")
    assert provenance(result)["options"]["smoothing"] == 0
    for name in MAPS:
        assert 0.75 < ((result[name] - truth[name]) / result[f"{name}_se"]).std() < 1.3
    assert np.corrcoef(result.drift_x, truth.drift_x)[0, 1] > 0.9
    plain = transport(truth.value.values, sdpd.weights_matrix(result))
    assert "drift_x" not in plain
    assert "no positions" in sdpd.summary(plain)


def eastward(steps=1500):
    """Daily anomalies that keep 0.8, and move a quarter of that one cell east, round the globe."""
    y = np.random.default_rng(0).standard_normal((steps, 5, 12))
    for t in range(1, steps):
        y[t] += 0.6 * y[t - 1] + 0.2 * np.roll(y[t - 1], 1, axis=1)
    time = pd.date_range("2000-01-01", periods=steps)
    return xr.DataArray(
        y, {"time": time, "lat": np.arange(58.0, 63), "lon": np.arange(0.0, 360, 30)}
    )


def test_drift_points_to_the_larger_coordinate_and_wraps_round_the_globe():
    data = eastward()
    result = transport(data)
    np.testing.assert_allclose(result.drift_x, 0.2, atol=0.025)
    # The plane that touches the globe sees a step of 30° along the parallel as its sine.
    metres = 6371008.8 * np.cos(np.radians(60)) * np.sin(np.radians(30))
    assert result.drift_east.sel(lat=60).mean() == pytest.approx(0.25 * metres / 86400, rel=0.05)
    assert result.drift_east.attrs["units"] == "m s-1"
    moved = data.roll(lon=5, roll_coords=True).isel(
        lat=slice(None, None, -1), lon=slice(None, None, -1)
    )
    with tiles_of(10):
        again = transport(moved).reindex_like(result)
    assert_same(again, result, (*ALL, "drift_east", "drift_north", "drift_east_se"), 1e-5)


def test_masks_gaps_islands_cycles_and_trends():
    data = field(steps=120)
    data[:, 0, 1] = data[:, 1, 0] = data[30:34, 3, 3] = np.nan
    data[:, 5, 7] = 3.0
    shifted = data + 5 * np.sin(data.time.dt.month) + xr.DataArray(np.arange(120.0), dims="time")
    result = transport(data, anomalies="month", detrend=True)
    assert_same(transport(shifted, anomalies="month", detrend=True), result, ALL, 1e-5)
    assert [flagged(result, w).sum() for w in ("estimated", "gaps", "island", "constant")] == [
        45,
        5,
        1,
        1,
    ]
    assert np.isfinite(result.memory[0, 0])
    assert np.isnan([result.exchange[0, 0], result.drift_x[0, 0], result.memory[0, 1]]).all()
    assert (sdpd.trusted(result) | flagged(result, "unresolved")).sum() == 44


def test_a_nearly_constant_cell_does_not_silence_its_neighbours():
    data = eastward()
    data[:, 2, 6] *= 1e-6
    # The dead cell passes nothing on, so the pooled drift near it is below the true 0.2.
    assert (abs(transport(data).drift_x.isel(lon=[3, 4, 9]) - 0.16) < 0.06).all()


@pytest.mark.parametrize("seed", range(8))
def test_the_stable_weights_are_the_constrained_least_squares(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((50, 5)) + 2 * rng.standard_normal((50, 1))
    columns = np.c_[x @ rng.uniform(-0.3, 0.7, 5) + rng.standard_normal(50), x]
    found, products = np.zeros(5), columns.T @ columns
    stable_form._on_simplex(products, found, np.zeros(5, bool), np.empty((8, 5)))
    wanted = minimize(
        lambda a: np.mean((columns[:, 0] - x @ a) ** 2),
        np.full(5, 0.1),
        bounds=[(0, 1)] * 5,
        constraints={"type": "ineq", "fun": lambda a: 0.999 - a.sum()},
        tol=1e-13,
    )
    np.testing.assert_allclose(found, wanted.x, atol=1e-5)


@pytest.fixture(scope="module")
def echoing():
    """A transport panel whose errors are an AR(1) with the coefficient 0.4, and its fit."""
    y, errors = np.zeros((2, 3000, 6, 6))
    shocks = np.random.default_rng(0).standard_normal(y.shape)
    for t in range(1, len(y)):
        errors[t] = 0.4 * errors[t - 1] + shocks[t] + 0.5 * shocks[t, 0, 0]
        y[t] = (
            0.1 * y[t - 1]
            + 0.7 * np.pad(y[t - 1], [(0, 0), (1, 0)], mode="edge")[:, :-1]
            + errors[t]
        )
    with pytest.warns(sdpd.SdpdWarning, match="too fast"):
        return y, transport(y, smoothing=0, scale=0)


@pytest.mark.filterwarnings("ignore:at the scale of")
def test_forecasts_and_residuals_follow_the_stable_matrix_and_the_errors_memory(echoing):
    data, result = echoing
    a, phi = sdpd.transition_matrix(result).values, result.error_memory.values.ravel()
    assert (a >= 0).all()
    assert a.sum(axis=1).max() <= 0.999 + 1e-9
    assert np.median(a.diagonal(-1)) == pytest.approx(0.7, abs=0.05)
    assert np.median(phi) == pytest.approx(0.4, abs=0.08)
    y = flat(data - data.mean(axis=0))
    errors = y[1:] - y[:-1] @ a.T
    residuals = flat(sdpd.residuals(result, data))
    np.testing.assert_allclose(residuals[2:], errors[1:] - phi * errors[:-1], atol=1e-9)
    np.testing.assert_allclose(np.nanmean(residuals**2, axis=0), result.sigma2.values.ravel())
    first = a @ y[-1] + phi * errors[-1]
    ahead = sdpd.forecast(result, data, 2, guard=False).forecast - data.mean(axis=0)
    np.testing.assert_allclose(flat(ahead), [first, a @ first + phi**2 * errors[-1]], atol=1e-9)
    rmse = sdpd.backtest(result, data).rmse.sel(horizon=1)
    assert rmse.sel(forecaster="model") < 0.9 * rmse.sel(forecaster="ar1")


def test_the_footprint_is_the_regression_of_the_errors_on_the_source_s(echoing):
    data, result = echoing
    a, errors = sdpd.transition_matrix(result).values, flat(sdpd.residuals(result, data))[2:]
    footprint = errors.T @ errors[:, 14] / (errors[:, 14] @ errors[:, 14])
    with tiles_of(10):
        found = sdpd.impulse_response(result, 14, 2, data=data)
    np.testing.assert_allclose(
        flat(found.response), [footprint, a @ footprint, a @ a @ footprint], atol=1e-4
    )
    np.testing.assert_allclose(
        found.total.values.ravel(), np.linalg.solve(np.eye(36) - a, footprint), atol=1e-3
    )
    np.testing.assert_allclose(flat(sdpd.impulse_response(result, 14, 1).response)[1], a[:, 14])


def test_it_runs_on_a_cluster_and_through_the_commands(on_cluster, tmp_path, sdpd_command):
    field(steps=80).to_netcdf(file := tmp_path / "data.nc")
    with on_cluster(), tiles_of(10):
        result = transport(file, output=(store := tmp_path / "fit.zarr"))
        assert np.isfinite(sdpd.residuals(result, file)[2:].compute()).all()
    assert_same(result, transport(file), ALL, 1e-6)
    assert "need not be how the water" in sdpd_command("info", store).out
    assert sdpd_command("report", store, "-o", tmp_path / "fit.html").code == 0
    assert "Anomalies clearly drift" in (tmp_path / "fit.html").read_text()
    sdpd.export(store, tmp_path / "fit.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "fit.csv").drift_x, result.drift_x.values.ravel()
    )


def test_global_sea_temperature_drifts_with_the_currents(real_data):
    east = transport(real_data / "sst_global/*.nc", anomalies="month", detrend=True).drift_east
    circumpolar, equator = (
        east.sel(lat=slice(-40, -55)),
        east.sel(lat=slice(3, -3), lon=slice(180, 250)),
    )
    assert (circumpolar > 0).sum() >= 0.9 * circumpolar.count()
    assert (equator < 0).sum() >= 0.65 * equator.count()
