"""The classic model with a stand-in for W's eigenvalues, against the eigenvalues themselves."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import sdpd_dask as sdpd
from sdpd_dask.models.classic import estimator as classic
from sdpd_dask.models.classic.kernels import spectrum
from tests import oracle
from tests.support import dense_weights

NAMES = ("lambda0", "lambda1", "lambda2", "beta", "sigma2", "effect")


def weights_of(kind):
    if kind in ("queen", "W2"):
        shape = (24, 25) if kind == "queen" else 600
        return dense_weights(sdpd.simulate(kind, shape, 8, model="classic"))
    if kind == "knn":
        points = np.random.default_rng(0).random((600, 2))
        return np.eye(600)[KDTree(points).query(points, 7)[1][:, 1:]].mean(axis=1)
    return {
        "rook": oracle.rook(24, 25),
        "binary": 1.0 * (oracle.rook(24, 25) > 0),
        "groups": np.kron(np.eye(60), (1 - np.eye(10)) / 9),
        "rivers": np.kron(np.eye(100), np.eye(6, k=1)),
    }[kind]


def fit(weights, lambdas, **options):
    data = oracle.classic_panel(weights, lambdas, 80, np.random.default_rng(0))
    return sdpd.fit(data, weights, var="y", model="classic", exog=["x", "W*x"], **options)


@pytest.mark.parametrize(
    ("kind", "lambdas", "effects"),
    [
        ("rook", (0.5, 0.3, -0.1), "individual"),
        ("rook", (0.85, 0.3, -0.2), "twoways"),
        ("rook", (0.9999, 0.3, -0.3), "individual"),
        ("rook", (0.998, 0.3, -0.3), "twoways"),
        ("rook", (0.3, 0.6, 0.085), "individual"),
        ("queen", (-1.3, 0.1, 0), "individual"),
        ("groups", (-2, 0.2, 0), "individual"),
        ("binary", (0.251, 0.3, -0.075), "individual"),
        ("knn", (0.99, 0.3, -0.3), "twoways"),
        ("rivers", (0.7, 0.6, 0), "individual"),
        ("W2", (0.5, 0.3, 0.1), "twoways"),
        ("W2", (0.95, 0.3, -0.3), "individual"),
        ("W2", (-1.3, 0.1, 0), "individual"),
    ],
)
@pytest.mark.filterwarnings("ignore:a supplied matrix holds only 0 and 1")
def test_estimates_stay_well_within_a_standard_error(monkeypatch, kind, lambdas, effects):
    weights = weights_of(kind)
    monkeypatch.setattr(classic, "_EXACT_VALUES", 0)
    exact = fit(weights, lambdas, effects=effects)
    monkeypatch.setattr(spectrum, "EXACT_LIMIT", 0)
    probed = fit(weights, lambdas, effects=effects)
    for name in NAMES:
        assert (abs(probed[name] - exact[name]) <= 0.05 * exact[f"{name}_se"]).all()
        np.testing.assert_allclose(probed[f"{name}_se"], exact[f"{name}_se"], rtol=0.01)
    assert float(probed.largest_root) == pytest.approx(float(exact.largest_root), abs=0.05)
    assert abs(exact.lambda0 - lambdas[0]) < 4 * exact.lambda0_se


def test_the_information_without_the_regressors_is_close(monkeypatch):
    exact = fit(weights := weights_of("rook"), (0.5, 0.3, -0.1))
    monkeypatch.setattr(spectrum, "EXACT_LIMIT", 0)
    probed = fit(weights, (0.5, 0.3, -0.1))
    for name in NAMES:
        assert (abs(probed[name] - exact[name]) < 0.1 * exact[f"{name}_se"]).all()
        np.testing.assert_allclose(probed[f"{name}_se"], exact[f"{name}_se"], rtol=0.03)


@pytest.mark.parametrize(
    ("kind", "lambdas", "message"),
    [
        ("rook", (0.97, 0.3, -0.3), "near the edge"),
        ("rook", (0.3, 0.6, 0.09), "nearly unstable"),
        ("queen", (-1.3, 0, 0), "no estimate"),
    ],
)
def test_a_w_too_large_to_factorise_warns_near_the_edge(monkeypatch, kind, lambdas, message):
    monkeypatch.setattr(spectrum, "EXACT_LIMIT", 0)
    monkeypatch.setattr(spectrum, "FACTORISED_LIMIT", 0)
    with pytest.warns(sdpd.SdpdWarning, match=message):
        fit(weights_of(kind), lambdas)


@pytest.mark.filterwarnings("ignore:the fit is unstable", "ignore:λ0 . λ1")
def test_a_maximum_on_the_edge_is_reported_with_finite_errors():
    with pytest.warns(sdpd.SdpdWarning, match="no estimate"):
        found = fit(weights_of("rook"), (1.001, 0, 0), effects="twoways")
    assert 0 < found.lambda0_se < 0.01
