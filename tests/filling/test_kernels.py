import numpy as np
import pytest
from scipy import sparse

from sdpd_dask.filling.kernels.calibration import Tally, Uncertainty
from sdpd_dask.filling.kernels.equations import GUARD, Equations
from sdpd_dask.filling.kernels.holes import GapCounts, Holes
from sdpd_dask.filling.kernels.ordering import farthest_first, hops_between
from sdpd_dask.filling.kernels.quick import _bridged
from sdpd_dask.filling.kernels.regression import _posteriors, cross_products
from sdpd_dask.filling.patches import Patches, members, patch_locations

LAGS = np.array([1, 2, 3, 0, 0, 1, -1])


def rook(rows, columns):
    down, across = (sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) for n in (rows, columns))
    return sparse.csr_array(sparse.kronsum(across, down))


def small_model(rng, size=7):
    places = rng.random(size)
    distances = np.abs(places[:, None] - places).astype(np.float32)
    order, near = farthest_first(distances, 2, rng)
    return order, np.c_[np.indices((size, 3))[0], near, near[:, :1], near[:, :1]]


def test_the_gaps_are_solved_as_a_dense_precision_solves_them():
    rng, size, steps = np.random.default_rng(0), 7, 15
    order, parents = small_model(rng)
    b = rng.uniform(-0.4, 0.5, parents.shape)
    a = np.eye(size * steps)
    for (i, k), j in np.ndenumerate(parents):
        if j >= 0:
            a -= b[i, k] * np.kron(np.outer(*np.eye(size)[[i, j]]), np.eye(steps, k=-LAGS[k]))
    weights, rhs = rng.uniform(0.5, 2, (size, steps)), 1e3 * rng.normal(size=(size, steps))
    gaps, precision = rng.random((size, steps)) < 0.6, a.T @ (weights.reshape(-1, 1) * a)
    wanted = np.linalg.solve(precision[np.ix_(gaps.ravel(), gaps.ravel())], rhs[gaps])

    def padded(values):
        return np.pad(values, ((0, 0), (GUARD, GUARD))).astype(np.float32)

    equations, w = Equations(order, parents, LAGS, b, steps + 2 * GUARD), padded(weights)
    found = equations.solve(padded(rhs), w, equations.gains(w, padded(gaps)), 50)[:, GUARD:-GUARD]
    np.testing.assert_allclose(found[gaps], wanted, atol=0.2)
    assert np.abs(wanted).mean() > 100
    assert not found[~gaps].any()
    np.testing.assert_allclose(
        equations.diagonal(w)[:, GUARD:-GUARD].ravel(), precision.diagonal(), 1e-5
    )


def test_a_location_s_coefficients_are_those_of_a_weighted_ridge_regression():
    rng, times = np.random.default_rng(0), np.arange(3, 39)
    order, parents = small_model(rng)
    y, calendar = rng.normal(size=(7, 40)).astype(np.float32), rng.normal(size=(2, 40))
    weights = np.zeros_like(y)
    weights[:, times] = rng.random((7, 36)) * (rng.random((7, 36)) < 0.7)
    grams, rhs = cross_products(y, weights, parents, LAGS, calendar), rng.normal(size=9)
    prior, nothing = (2 * np.eye(9), rhs, np.ones(7)), np.zeros((7, 0, 9))
    found = _posteriors(grams, np.ones((7, 10)), *prior, nothing)[0]
    for i in order[[1, -1]]:  # The first of these has only one parent.
        x = [y[j, times - lag] * (j >= 0) for j, lag in zip(parents[i], LAGS, strict=True)]
        x, w = np.r_[x, calendar[:, times]], weights[i, times]
        wanted = np.linalg.solve(x * w @ x.T + 2 * np.eye(9), x * w @ y[i, times] + rhs)
        np.testing.assert_allclose(found[i], wanted, atol=1e-5)


def test_parents_come_earlier_and_hops_are_a_rook_s_steps():
    cells = np.indices((5, 6)).reshape(2, -1)
    hops = hops_between(rook(5, 6), np.arange(30))
    np.testing.assert_array_equal(hops, np.abs(cells[:, None] - cells[:, :, None]).sum(axis=0))
    order, parents = farthest_first(hops.astype(np.float32) ** 8, 4, np.random.default_rng(0))
    for rank, i in enumerate(order):
        nearest = np.sort(hops[i, order[:rank]])[:2]
        assert set(parents[i]) - {-1} <= set(order[:rank])
        np.testing.assert_array_equal(hops[i, parents[i, : len(nearest)]], nearest)


def test_a_bridge_is_the_conditional_distribution_of_an_ar1():
    z = np.random.default_rng(0).standard_normal(60).cumsum()
    z[[0, 1, 20, 21, 22, 40, 59]] = np.nan
    gap = np.isnan(z)
    rho = np.nansum(z[1:] * z[:-1]) / np.nansum((z[1:] ** 2 + z[:-1] ** 2) / 2)
    covariance = np.nanmean(z**2) * rho ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap]).T
    left = covariance[gap][:, gap] - slopes @ covariance[~gap][:, gap]
    mean, variance = _bridged(z)
    np.testing.assert_allclose(mean[gap], slopes @ z[~gap])
    np.testing.assert_allclose(variance[gap], left.diagonal())


def holes_for(gaps):
    trial = Holes.trials(GapCounts.of(~gaps, gaps))[0]
    return trial, trial.among(~gaps, gaps, np.arange(len(gaps)))


def test_holes_take_the_shape_of_the_gaps():
    rng = np.random.default_rng(0)
    whole_times = holes_for(np.tile(rng.random(400) < 0.1, (50, 1)))[1]
    assert (whole_times == whole_times[0]).all()
    assert whole_times[0].sum() > 15
    scattered = holes_for(gaps := rng.random((300, 400)) < 0.5)[1]
    assert not (scattered & gaps).any()
    assert scattered.sum() / (~gaps).sum() == pytest.approx(0.08, abs=0.01)
    assert scattered.mean(axis=0).max() < 0.1


def test_whole_times_are_tried_often_and_in_runs_as_long_as_their_own():
    gaps = np.tile(np.arange(400) % 31 < 3, (300, 1))
    trials = Holes.trials(GapCounts.of(~gaps, gaps))
    holes = np.array([trial.among(~gaps, gaps, np.arange(300))[0] for trial in trials])
    assert holes.sum() > 70
    assert holes.sum() / np.sum(holes[:, 1:] > holes[:, :-1]) > 2.3


def test_one_gap_gives_enough_runs_of_its_length_whichever_series_are_at_hand():
    gaps = np.zeros((300, 400), bool)
    gaps[7, 100:110] = True
    trial, holes = holes_for(gaps)
    assert holes.sum() > 600
    assert holes.sum() / np.sum(holes[:, 1:] > holes[:, :-1]) == pytest.approx(10, abs=2)
    some = np.arange(299, 0, -2)
    np.testing.assert_array_equal(trial.among(~gaps[some], gaps[some], some), holes[some])


def test_each_class_gets_the_quantile_of_its_own_holes():
    kind = np.repeat(np.uint8([20, 21, 60]), 3000)
    errors = np.random.default_rng(0).standard_t(3, 9000) * np.repeat([1, 4, 9], 3000)
    (tally := Tally.empty()).add(errors, Uncertainty(np.full(9000, 2.0), kind), errors)
    wanted = np.quantile(np.abs(errors).reshape(3, -1) / 2, 0.8, axis=1)
    np.testing.assert_allclose(tally.multiples(0.8)[[20, 21, 60]], wanted, rtol=0.02)
    assert tally.rmse == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-3)


def test_patches_are_compact_and_share_out_every_location():
    sea = np.ones((80, 90))
    sea[:20, :40] = sea[:, 70] = 0
    links = sparse.csr_array(sea.reshape(-1, 1) * rook(80, 90) * sea.ravel())
    links.eliminate_zeros()
    cores = Patches.along(links, 360).cores
    np.testing.assert_array_equal(np.sort(np.concatenate(cores)), np.arange(7200))
    assert max(map(len, cores)) <= patch_locations(360)
    assert sum(links[core][:, core].nnz for core in cores) > 0.95 * links.nnz


def test_a_margin_has_all_next_neighbours_and_a_few_far_ones():
    hops = np.repeat(np.arange(9), [900] + [120] * 8)
    counts = np.bincount(hops[members(hops, 360)])
    assert counts[:2].tolist() == [900, 120]
    assert 0 < counts[5:].sum() < counts[2]
