import numpy as np
import pytest

import sdpd_dask as sdpd
from sdpd_dask.models.stationary.kernels import posterior
from tests import oracle
from tests.support import NUMBERS, assert_same, dense_weights, field, flagged, flat, tiles_of

NAMES = (*NUMBERS, "lambda0_lower", "lambda0_upper", "overid_p", "n_obs", "status")


def fit(data, weights="rook", **options):
    return sdpd.fit(data, weights, estimator="efficient", **options)


def covered(result, truth):
    return float(((result.lambda0_lower < truth) & (truth < result.lambda0_upper)).mean())


@pytest.mark.parametrize("design", ["W1", "W2", "W3"])
def test_it_equals_a_dense_posterior_on_a_fine_grid(monkeypatch, design):
    prior = np.array([0.1, 0.4, -0.3, 0.5, 0.0])
    monkeypatch.setattr(posterior, "learn_prior", lambda rows: prior)
    truth = sdpd.simulate(design, 24, 300)
    with tiles_of(7):
        result = fit(truth, truth)
    wanted = oracle.efficient(truth.y.values, dense_weights(truth), *prior[:4])
    for name in ("lambda0", "lambda1"):
        assert (abs(result[name] - wanted[name]) < 0.06 * result[f"{name}_se"]).all()
    np.testing.assert_allclose(result.lambda0_se, wanted["lambda0_se"], rtol=0.06)
    np.testing.assert_allclose(result.overid_p, wanted["overid_p"], atol=0.02)


@pytest.mark.parametrize(("design", "shape"), [("W3", 200), ("rook", (12, 16))])
def test_it_is_sharper_than_the_paper_s_and_its_intervals_cover(design, shape):
    truth = sdpd.simulate(design, shape, 500)
    result, paper = fit(truth, truth), sdpd.fit(truth, truth)
    for name, share in ("lambda0", 0.3), ("lambda1", 1.1):
        errors = [((found[name] - truth[name]) ** 2).mean() for found in (result, paper)]
        assert errors[0] < share * errors[1]
    assert 0.9 < covered(result, truth.lambda0) < 0.995
    assert (result.overid_p < 0.05).mean() < 0.1


def test_intervals_hold_when_lambda0_is_not_identified():
    rng, weights = np.random.default_rng(0), oracle.rook(10, 10)
    lambda0, shares = rng.uniform(-0.7, 0.7, 100), []
    for _ in range(4):
        z = rng.standard_normal((300, 100)) + 0.7 * rng.standard_normal((300, 1))
        for t in range(1, 300):
            z[t] += 0.5 * z[t - 1]
        result = fit(np.linalg.solve(np.eye(100) - lambda0[:, None] * weights, z.T).T, weights)
        assert flagged(result, "weak").all()
        shares.append(covered(result, lambda0))
    assert np.mean(shares) > 0.92


def test_the_over_identification_test_detects_another_model():
    truth = sdpd.simulate("rook", (10, 10), 5000, model="generalized")
    with pytest.warns(sdpd.SdpdWarning, match="model is rejected"):
        assert (fit(truth).overid_p < 0.05).mean() > 0.3


def test_tiles_order_scale_and_the_scale_of_w_do_not_matter(on_cluster):
    data = flat(field(steps=120))
    data[:, 1] = data[:, 8] = data[5:9, 20] = np.nan
    whole = fit(data, weights := oracle.rook(6, 8))
    assert flagged(whole, "island")[0]
    assert np.isnan(whole.lambda0[0])
    assert np.isfinite(whole.lambda1[0])
    order = np.random.default_rng(0).permutation(48)
    with tiles_of(5), on_cluster():
        moved = fit(data[:, order] * 1e20, weights[order][:, order])
    assert_same(moved.assign(sigma2=moved.sigma2 / 1e40), whole.isel(location=order), NAMES, 1e-5)
    np.testing.assert_allclose(fit(data, weights * 1e4).lambda0 * 1e4, whole.lambda0, atol=1e-5)
