"""The formula's scores, the floor under log1p, dozens of patterns, and stores of 0.2.1."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from benchmarks.forecast_cases import ruled_by_patterns
from benchmarks.forecast_peers import inverse_model
from sdpd_dask.forecasting import ahead
from sdpd_dask.models.protocol.fitting import Fit
from tests.support import common_shock, field, flat, provenance, tiles_of

pytestmark = pytest.mark.filterwarnings("ignore:.*(gaps|missing):sdpd_dask.SdpdWarning")


@pytest.mark.parametrize("model", ["stationary", "classic", "var"])
@common_shock
def test_the_formula_is_scored_with_the_early_fit_s_matrix(model, monkeypatch):
    data = field(4, 5, 120)
    data[100:] += 1  # Would move the fit, if it reached it.
    monkeypatch.setattr(ahead, "_AT_ONCE", 150)
    with tiles_of(8 if model == "stationary" else 20):
        found = sdpd.backtest(data, "rook", 2, holdout=20, model=model).rmse.to_pandas()
    matrix = sdpd.transition_matrix(sdpd.fit(data[:100], "rook", model=model)).values
    y = flat(data) - flat(data)[:100].mean(axis=0)
    for h in (1, 2):
        errors = y[99:-h] @ np.linalg.matrix_power(matrix, h).T - y[99 + h :]
        assert found[h]["formula"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert found[1]["formula"] != pytest.approx(found[1]["model"], rel=1e-3)


@pytest.mark.parametrize(("name", "value", "solved"), [("lambda0", 1, 0), ("lambda1", 1e40, 2)])
def test_a_singular_or_exploding_formula_costs_only_its_own_scores(
    name, value, solved, monkeypatch, tmp_path
):
    data, fitted = field(4, 5, 80), Fit.fitted
    sound = sdpd.backtest(data, "rook", 3)

    def spoilt(self, engine):
        fit = fitted(self, engine)
        fit.dataset[name] = xr.full_like(fit.dataset[name], value)
        return fit

    monkeypatch.setattr(Fit, "fitted", spoilt)
    with pytest.warns(sdpd.SdpdWarning, match=f"no scores from step {solved + 1} on"):
        found = sdpd.backtest(data, "rook", 3, output=tmp_path / "scores")
    assert "no scores" in provenance(found)["warnings"][0]
    assert found.rmse.sel(forecaster="formula").count() == solved
    assert found.rmse.sel(forecaster="ar1").equals(sound.rmse.sel(forecaster="ar1"))
    np.testing.assert_allclose(found.rmse[0], sound.rmse[0], rtol=0.05)
    sdpd.plot(found, output=tmp_path / "scores.png")


def counts(steps=100):
    """Counts that die out, so that a trend carries their forecasts below zero."""
    rates = np.linspace(6, -2, steps).clip(0.02)[:, None, None] * np.ones((4, 5))
    return field(4, 5, steps).copy(data=np.random.default_rng(0).poisson(rates).astype(float))


@pytest.mark.parametrize("guard", [True, False])
def test_log1p_keeps_forecasts_at_zero_or_more_unless_the_data_were_not(guard, tmp_path):
    data = counts()
    dipped = data.copy()
    dipped[3, 3, 4] = -1e-9  # Long before the times that a stored forecaster reads.
    result = sdpd.fit(data, "rook", transform="log1p", detrend=True)
    for _ in ("learnt", "stored"):
        with tiles_of(8):
            kept = sdpd.forecast(result, data, 3, guard=guard, forecaster=tmp_path / "a")
            free = sdpd.forecast(result, dipped, 3, guard=guard, forecaster=tmp_path / "b")
        assert kept.to_dataarray().min() == 0
        assert (free.lower < 0).any()
    logs = np.log1p(data)
    plain = sdpd.forecast(sdpd.fit(logs, "rook", detrend=True), logs, 3, guard=guard)
    assert (plain.forecast < 0).any()
    xr.testing.assert_allclose(kept, np.expm1(plain).clip(0), atol=1e-5)
    data[-2, 0, 0] = -0.1
    assert sdpd.forecast(result, data, 3, guard=guard, forecaster=tmp_path / "a").lower.min() < 0


def test_the_formula_on_a_few_times_keeps_to_zero_too():
    result = sdpd.fit(data := counts(), "rook", transform="log1p", detrend=True)
    with pytest.warns(sdpd.SdpdWarning, match="intervals"):
        assert sdpd.forecast(result, data[-10:], 3, guard=False).forecast.min() == 0
    data[-10, 0, 0] = -0.1
    with pytest.warns(sdpd.SdpdWarning, match="intervals"):
        assert sdpd.forecast(result, data[-10:], 3, guard=False).forecast.min() < 0


def test_a_backtest_scores_the_forecasts_and_bounds_that_a_user_would_get(tmp_path):
    data, options = counts(), {"transform": "log1p", "detrend": True}
    data[97, 0, 0] = -0.1  # The floor goes from this origin on, and no sooner.
    found = sdpd.backtest(data, "rook", 1, holdout=5, **options).sel(horizon=1)
    early, outcome = sdpd.fit(data[:95], "rook", **options), np.log1p(data[95:])
    for label, guard in {"formula": False, "model": True}.items():
        settings = {"guard": guard, "forecaster": tmp_path / label}
        each = [sdpd.forecast(early, data[:t], **settings) for t in range(95, 100)]
        each = np.log1p(xr.concat(each, "time"))
        assert (each.lower.min(["lat", "lon"]) < 0).values.tolist() == [0, 0, 0, 1, 1]
        rmse = np.sqrt(((each.forecast - outcome) ** 2).mean())
        np.testing.assert_allclose(found.rmse.sel(forecaster=label), rmse, 1e-4)
    np.testing.assert_allclose(found.interval_width, (each.upper - each.lower).mean(), 1e-4)
    assert found.coverage == ((each.lower <= outcome) & (outcome <= each.upper)).mean()


def test_the_rivals_and_the_report_s_backtest_have_the_floor_too(tmp_path):
    data, options = counts(), {"transform": "log1p", "detrend": True}
    y, clock = np.log1p(flat(data)), np.vander(np.arange(100), 2)
    line = clock[80:] @ np.linalg.lstsq(clock[:80], y[:80])[0]
    wanted = np.sqrt(np.mean((line.clip(0) - y[80:]) ** 2))
    assert np.sqrt(np.mean((line - y[80:]) ** 2)) > 1.05 * wanted
    found = sdpd.backtest(data, "rook", 1, **options).rmse.sel(forecaster="climatology")
    assert found.item() == pytest.approx(wanted)
    sdpd.report(sdpd.fit(data, "rook", **options), data, tmp_path / "page.html")
    assert f"<th>climatology</th><td>{wanted:#.3g}" in (tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("method", ["quick", "careful"])
def test_fills_of_counts_are_not_negative(method):
    data = (1e-3 * field(4, 5, 100) ** 2 + counts()).where(field(4, 5, 100, seed=1) < 1)
    result = sdpd.fit(data, "rook", transform="log1p", detrend=True)
    assert sdpd.fill_gaps(result, data, method=method).lower.min() == 0
    data[0, 0, 0] = -0.01
    assert sdpd.fill_gaps(result, data, method=method).lower.min() < -0.01


@pytest.mark.parametrize(("patterns", "kept"), [(30, 40), (8, 15)])
def test_dozens_of_patterns_are_used_only_where_they_help(patterns, kept, tmp_path):
    data = ruled_by_patterns(12, 700, patterns, seed=0)
    scores = sdpd.backtest(data, "rook", 1, holdout=100).rmse[:, 0].to_series()
    y = flat(data) - flat(data)[:600].mean(axis=0)
    told = inverse_model(y, 600, patterns, np.linalg.svd(y[:600], full_matrices=False)[2])(1)
    assert scores["model"] == pytest.approx(np.sqrt(np.mean((told[599:-1] - y[600:]) ** 2)), 0.03)
    assert (scores["model"] < 0.85 * scores["lim"]) == (patterns > 15)
    result, learnt = sdpd.fit(data, "rook"), tmp_path / "learnt"
    first, again = (sdpd.forecast(result, data, 2, forecaster=learnt) for _ in range(2))
    xr.testing.assert_allclose(first, again, atol=1e-5)
    assert zarr.open_array(learnt / "projection").shape[0] == kept


def test_stores_of_0_2_1_still_serve(tmp_path):
    """The archive has simulated counts, and what that release made of them under log1p."""
    archive = Path(__file__).parents[1] / "stores/forecasting-0.2.1.tar.xz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    data, then = xr.load_dataarray(tmp_path / "d.nc"), xr.open_zarr(tmp_path / "ahead").load()
    now = sdpd.forecast(tmp_path / "fit", data, 2, forecaster=tmp_path / "learnt")
    assert then.lower.min() < 0
    xr.testing.assert_allclose(now, then.clip(0), atol=1e-6)
    for store, name in {"scores": "learnt forecast", "plain": "model's own formula"}.items():
        legend = sdpd.plot(tmp_path / store).axes[0].get_legend().get_texts()
        assert [text.get_text()[: len(name)] for text in legend].count(name) == 1
        assert sdpd.table(tmp_path / store).description[0] == name
