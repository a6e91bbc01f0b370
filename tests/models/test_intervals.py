"""The generalized model's interval and flags, and its likelihood."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import sdpd_dask as sdpd
from benchmarks.fields import drifting_grid, sdpd_grid
from benchmarks.real_fields import placebo
from tests.support import assert_same, dense_weights, field, flagged, flat, provenance, tiles_of

LIKELIHOOD = {"model": "generalized", "estimator": "likelihood"}


def products(y, weights, i):
    """A, B, the instruments' added rank and the degrees of freedom, by plain least squares."""
    u = y @ weights.T
    included = np.c_[y[:-1, i], u[:-1, i]]
    everything = np.c_[included, (u @ weights.T)[:-1, i], y[:-1, np.flatnonzero(weights[i])]]
    both, rank = np.c_[y[1:, i], u[1:, i]], np.linalg.matrix_rank(everything, 1e-8)
    left = [both - z @ np.linalg.lstsq(z, both, 1e-10)[0] for z in (included, everything)]
    return left[0].T @ left[0], left[1].T @ left[1], rank - 2, len(both) - 1 - rank


def test_the_interval_ends_where_the_simulated_likelihood_ratio_test_rejects():
    truth = sdpd_grid(5, 3000, "smooth", seed=0, restricted=False)
    with tiles_of(6):
        result = sdpd.fit(truth.y, "rook", model="generalized", equations="local")
    y, weights, rng = (
        flat(truth.y - truth.y.mean("time")),
        dense_weights(result),
        np.random.default_rng(0),
    )
    ends, checked = flat([result.lambda0_lower, result.lambda0_upper]).T, 0
    for i in range(25):
        a, b, k, freedom = products(y, weights, i)
        assert flagged(result, "weak").flat[i] == ((a[1, 1] / b[1, 1] - 1) * freedom / k < 10)
        low, high = freedom * (np.sort(np.linalg.eigvals(np.linalg.solve(b, a)).real) - 1)
        assert result.overid_p.values.flat[i] == pytest.approx(stats.chi2.sf(low, k - 1), abs=0.002)
        q, rest = rng.chisquare(1, 100_000), rng.chisquare(k - 1, 100_000)
        for v in ([1, -end] for end in ends[i] if np.isfinite(end)):
            here = freedom * (v @ a @ v / (v @ b @ v) - 1)
            s = low + high - here
            null = (q + rest - s + np.sqrt((q + rest + s) ** 2 - 4 * rest * s)) / 2
            assert np.mean(null > here - low) == pytest.approx(0.05, abs=0.003)
            checked += 1
        if np.isfinite(ends[i, 0]):
            here = freedom * (a[0, 0] / b[0, 0] - 1)
            s = low + high - here
            null = (q + rest - s + np.sqrt((q + rest + s) ** 2 - 4 * rest * s)) / 2
            wanted = pytest.approx(np.mean(null > here - low), rel=0.02, abs=0.002)
            assert result.lambda0_p.values.flat[i] == wanted
    assert checked > 40


@pytest.mark.parametrize("equations", ["all", "local"])
def test_a_smooth_placebo_is_not_trusted_and_its_intervals_hold_zero(equations):
    fake = placebo(drifting_grid(14, 300, 40, seed=0).y, seed=0)
    result = sdpd.fit(fake, "rook", model="generalized", equations=equations)
    assert result.lambda0.median() > 0.8
    assert sdpd.trusted(result).mean() <= 0.02
    assert ((result.lambda0_lower <= 0) & (result.lambda0_upper >= 0)).mean() > 0.85


def test_an_estimate_outside_its_interval_is_flagged():
    result = sdpd.fit(sdpd_grid(10, 500, "paper's", seed=0).y, "rook", model="generalized")
    outside = (result.lambda0 < result.lambda0_lower) | (result.lambda0 > result.lambda0_upper)
    assert outside.sum() > 10
    assert (flagged(result, "outside_interval") == outside).all()
    assert not (sdpd.trusted(result) & outside).any()


def test_the_likelihood_reaches_the_dense_maximum_with_the_dense_sandwich():
    truth = sdpd_grid(5, 4000, "independent", seed=1, restricted=False)
    with tiles_of(6):
        result = sdpd.fit(truth.y, "rook", **LIKELIHOOD)
    assert provenance(result)["options"]["factors"] == 0
    y, weights = flat(truth.y), dense_weights(result)
    u, left = y @ weights.T, np.empty((25, len(y) - 1, 2))
    for i in range(25):
        z, both = np.c_[np.ones(len(y) - 1), y[:-1, i], u[:-1, i]], np.c_[y[1:, i], u[1:, i]]
        left[i] = both - z @ np.linalg.lstsq(z, both)[0]

    def loss(lambda0):
        variances = np.mean((left[..., 0] - lambda0[:, None] * left[..., 1]) ** 2, axis=1)
        return (
            np.log(variances).sum() / 2
            - np.linalg.slogdet(np.eye(25) - lambda0[:, None] * weights)[1]
        )

    best = optimize.minimize(loss, np.zeros(25), tol=1e-9).x
    np.testing.assert_allclose(result.lambda0.values.ravel(), best, atol=2e-4)

    columns = np.stack([y[1:], u[1:], y[:-1], u[:-1]], axis=2)
    moments = np.array([np.cov(columns[:, i].T) for i in range(25)])

    def slope(lambdas):
        """That of the same loss, in all three λ of all locations."""
        contrast = np.c_[np.ones(25), -lambdas.reshape(3, 25).T]
        with_error = np.einsum("iab,ib->ai", moments, contrast)
        found = -with_error[1:] / np.vecdot(with_error.T, contrast)
        found[0] += np.diag(weights @ np.linalg.inv(np.eye(25) - lambdas[:25, None] * weights))
        return found.ravel()

    lambdas = np.ravel([result[f"lambda{j}"] for j in range(3)])
    errors = np.sqrt(np.linalg.inv(optimize.approx_fprime(lambdas, slope)).diagonal() / len(y))
    np.testing.assert_allclose(np.ravel([result[f"lambda{j}_se"] for j in range(3)]), errors, 0.08)


def test_probes_that_share_colours_give_the_same_fit(monkeypatch):
    truth = sdpd_grid(14, 300, "independent", seed=2)
    exact = sdpd.fit(truth.y, "rook", **LIKELIHOOD)
    monkeypatch.setattr("sdpd_dask.models.generalized.kernels.likelihood.probe_count", lambda _: 40)
    probed = sdpd.fit(truth.y, "rook", **LIKELIHOOD)
    assert 0 < (abs(probed.lambda0 - exact.lambda0) / exact.lambda0_se).max() < 0.05
    assert_same(probed, exact, ["lambda0_se"], 0.002)


def test_a_shared_shock_is_found_and_without_it_the_check_objects():
    truth = sdpd_grid(10, 500, "paper's", seed=0)
    result = sdpd.fit(truth.y, "rook", **LIKELIHOOD)
    assert provenance(result)["options"]["factors"] == 1
    assert ((result.lambda0 - truth.lambda0) ** 2).mean() < 0.02
    with pytest.warns(sdpd.SdpdWarning, match="so no λ0 is trusted"):
        assert not sdpd.trusted(sdpd.fit(truth.y, "rook", factors=0, **LIKELIHOOD)).any()


def test_the_likelihood_with_masks_gaps_an_island_and_an_isolated_pair():
    data = field(8, 8, 400, errors="independent")
    data[:, 0, 1] = data[:, 1, 0] = data[50:60, 3, 3] = np.nan
    data[:, 6, 6:] = data[:, 7, 5] = np.nan
    result = sdpd.fit(data, "rook", **LIKELIHOOD)
    assert np.isnan(result.lambda0[0, 0])
    assert np.isfinite(result.lambda1_se[0, 0])
    assert not sdpd.trusted(result)[7, 6:].any()
    assert np.isfinite(result.lambda0_se[2:5, 2:5]).all()


def test_the_likelihood_agrees_with_hetsar(real_data):
    folder = real_data / "hetsar_demo"
    weights, wanted = (
        np.loadtxt(folder / "weight_matrix_N025.csv", delimiter=","),
        pd.read_csv(folder / "reference.csv"),
    )
    panel = xr.Dataset.from_dataframe(
        pd.read_csv(folder / "data_dynamic1_gaussian0_N025_T200.csv", index_col=[0, 1])
    )
    result = sdpd.fit(panel, weights, var="y", exog="x", normalize="l1", **LIKELIHOOD)
    for ours, theirs in {"lambda0": "Wy", "lambda1": "lag", "lambda2": "Wlag", "beta": "x"}.items():
        np.testing.assert_allclose(result[ours].values.ravel(), wanted[theirs], atol=0.002)
    np.testing.assert_allclose(result.lambda0_se, np.sqrt(wanted.var_sandw_Wy), rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "likelihood"}, "belongs to model='generalized'"),
        ({"model": "generalized", "estimator": "efficient"}, "belongs to model='stationary'"),
        ({"model": "classic", "factors": 1}, "belongs to model='stationary' or"),
        ({"smoothing": 4}, "belongs to model='transport'"),
    ],
)
def test_options_that_do_not_go_together(options, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        sdpd.fit(field(), "rook", **options)
