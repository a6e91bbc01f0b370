"""The paper's estimator, through `fit`, against the dense transcription."""

import numpy as np
import pytest

import sdpd_dask as sdpd
from tests import oracle
from tests.support import assert_same, dense_weights, field, flagged, flat, provenance, tiles_of


@pytest.mark.parametrize("design", ["W1", "W2", "W3"])
@pytest.mark.parametrize(("p", "steps"), [(120, 50), (30, 200)])
def test_equals_section_3(design, p, steps):
    truth = sdpd.simulate(design, p, steps, seed=1)
    panel, weights = truth.y.values, dense_weights(truth)
    with tiles_of(17):
        result = sdpd.fit(panel, weights)
    lambda0, lambda1, is_complex = oracle.fit(panel, weights)
    assert provenance(result)["plan"]["tiles"] > 1
    np.testing.assert_allclose(result.lambda0, lambda0, rtol=0, atol=1e-8)
    np.testing.assert_allclose(result.lambda1, lambda1, rtol=0, atol=1e-8)
    assert (flagged(result, "complex_roots") == is_complex).all()
    assert (result.n_obs == steps - 1).all()

    se0, se1, sigma2 = oracle.standard_errors(panel, weights, lambda0, lambda1)
    np.testing.assert_allclose(result.lambda0_se[~is_complex], se0[~is_complex], rtol=1e-6)
    np.testing.assert_allclose(result.lambda1_se[~is_complex], se1[~is_complex], rtol=1e-6)
    np.testing.assert_allclose(result.sigma2, sigma2, rtol=1e-8)
    assert result.lambda0_se[is_complex].isnull().all()
    is_weak = is_complex | (oracle.first_stage_f(panel, weights, lambda0, lambda1) < 10)
    assert (flagged(result, "weak") == is_weak).all()


def test_equals_section_3_where_bounds_settle_most_roots(monkeypatch):
    monkeypatch.setattr("sdpd_dask.engine.passes.gram.BOUNDED_FROM", 0)
    data = field(25, 30, 32)
    lambda0, lambda1, _ = oracle.fit(flat(data), oracle.rook(25, 30))
    expected = {"lambda0": lambda0, "lambda1": lambda1}
    assert_same(sdpd.fit(data, "rook"), expected, expected, 1e-8)


def test_the_sketch_agrees_with_the_exact_choice_nearly_everywhere():
    data = field(40, 50, 300)
    exact, sketch = (sdpd.fit(data, "rook", root_selection=how) for how in ("exact", "sketch"))
    assert np.isclose(exact.lambda0, sketch.lambda0).mean() > 0.98
    assert provenance(sketch)["options"]["root_selection"] == "sketch"


@pytest.mark.parametrize(
    ("p", "steps", "chosen"), [(2049, 2049, "sketch"), (2049, 2048, "exact"), (2048, 9000, "exact")]
)
def test_auto_is_exact_up_to_2048(p, steps, chosen):
    from sdpd_dask.engine.passes.gram import PanelGram

    assert PanelGram.choose("auto", p, steps).method == chosen


@pytest.mark.parametrize("detrend", [False, True])
def test_seasons_and_trend_are_removed_and_kept(detrend):
    data = field(steps=63)
    months, clock = data.time.dt.month, np.arange(63)[:, None, None]
    data = (data + 280 + 5 * np.sin(months) * data.lat + 0.1 * clock).rename("t")
    result = sdpd.fit(data, "rook", anomalies="month", detrend=detrend)
    anomalies = oracle.anomalies(flat(data), months, detrend)
    lambda0, lambda1, _ = oracle.fit(anomalies, oracle.rook(6, 8))
    assert_same(result, {"lambda0": lambda0, "lambda1": lambda1}, ["lambda0", "lambda1"])
    removed = (result.y_cycle.sel(month=months) + result.y_mean).values
    if detrend:
        removed = removed + result.y_trend.values * (clock - 31)
    np.testing.assert_allclose(flat(data - removed), anomalies, atol=1e-9)


def test_masked_and_constant_cells_leave_w_and_an_island_is_an_autoregression():
    data = field()
    data[:, 0, 1] = np.nan
    data[:, 1, 0] = 273.15
    data[:, 4, 4] = 0
    data[:, 5, 7] = 273.15 + 1e-13 * np.random.default_rng(0).standard_normal(60)
    result = sdpd.fit(data, "rook")
    assert np.flatnonzero(flagged(result, "masked")).tolist() == [1]
    assert np.flatnonzero(flagged(result, "constant")).tolist() == [8, 36, 47]
    assert np.flatnonzero(flagged(result, "island")).tolist() == [0]
    assert result.lambda1.isnull().sum() == 4

    keep = np.setdiff1d(np.arange(48), [1, 8, 36, 47])
    s0, s1 = oracle.covariances(flat(data)[:, keep])
    weights = oracle.rook(6, 8, keep=keep)
    weights[0, 1] = 1  # The transcription cannot do islands; this row is not compared.
    lambda0 = oracle.section3(s0, s1, weights)[0]
    np.testing.assert_allclose(result.lambda0.values.ravel()[keep[1:]], lambda0[1:], atol=1e-8)
    assert np.isnan(result.lambda0[0, 0])
    assert result.lambda1[0, 0] == pytest.approx(s1[0, 0] / s0[0, 0])


@pytest.mark.parametrize(("normalize", "order"), [("l1", 1), ("l2", 2), ("auto", None)])
def test_a_supplied_matrix_is_scaled_only_on_request(normalize, order):
    rng = np.random.default_rng(0)
    weights = rng.standard_normal((9, 9)) * (1 - np.eye(9))
    result = sdpd.fit(rng.standard_normal((30, 9)), weights, normalize=normalize)
    norms = np.linalg.norm(weights, order, axis=1, keepdims=True) if order else 1
    np.testing.assert_allclose(dense_weights(result), weights / norms)


def test_the_error_falls_as_the_series_grow():
    def error(steps):
        truth = sdpd.simulate("W2", 200, steps)
        return float(abs(sdpd.fit(truth, truth).lambda0 - truth.lambda0).median())

    assert error(3200) < error(200) / 2.5
