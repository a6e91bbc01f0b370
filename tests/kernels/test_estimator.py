import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

import sdpd_dask as sdpd
from sdpd_dask.kernels.gram import Eigenpairs, GramFactor, GramMatrix, sketch_signs
from sdpd_dask.kernels.series import Seasons, Series
from sdpd_dask.models.stationary.kernels import root_choice, section3
from sdpd_dask.models.stationary.kernels.matrix_moments import MatrixMoments
from sdpd_dask.models.stationary.kernels.series_moments import SeriesMoments
from tests import oracle
from tests.support import dense_weights

seeds = st.integers(0, 10_000)


@pytest.mark.parametrize("design", ["W1", "W2", "W3"])
@pytest.mark.parametrize("correlated", [False, True])
def test_population_covariances_give_the_true_coefficients(design, correlated):
    """Theorems 1 and 2."""
    truth = sdpd.simulate(design, 30, 4, seed=3)
    weights, lambda0, lambda1 = dense_weights(truth), truth.lambda0.values, truth.lambda1.values
    mixing = np.diag(np.random.default_rng(0).uniform(0.5, 1.5, 30))
    mixing[2:, 1] = -0.7 * mixing[1, 1] * correlated
    sigmas = oracle.population(weights, lambda0, lambda1, mixing @ mixing.T)
    found = section3.estimate(
        MatrixMoments(csr_array(weights), sigmas, [sigmas]), np.zeros(30, bool)
    )
    np.testing.assert_allclose(found["lambda0"], lambda0, atol=1e-9)
    np.testing.assert_allclose(found["lambda1"], lambda1, atol=1e-9)
    np.testing.assert_allclose(found["sigma2"], (mixing**2).sum(axis=1), atol=1e-9)


@given(seeds)
def test_roots_are_the_left_eigenvectors_of_the_pair_s_yule_walker_matrix(seed):
    pair = np.random.default_rng(seed).standard_normal((40, 2)).cumsum(axis=0)
    pair -= pair.mean(axis=0)
    s0, s1 = oracle.covariances(pair)
    values, vectors = np.linalg.eig((s1 @ np.linalg.inv(s0)).T)
    roots = section3.roots(SeriesMoments(pair.T[:1].copy(), pair.T[1:].copy(), None).covariances)
    assert roots.complex[0] == values.imag.any()
    np.testing.assert_allclose(np.sort(roots.lambda0[0]), np.sort((-vectors[1] / vectors[0]).real))
    if not roots.complex[0]:
        np.testing.assert_allclose(np.sort(roots.lambda1[0]), np.sort(values.real))


def test_a_vanishing_square_term_leaves_the_linear_root():
    sums = np.array([[1, 0, 1, 0.5, 0, 0, 0.2]]).T  # t0 = t2 = 0, t1 = −0.6
    roots = section3.roots(section3.LagCovariances(*sums))
    assert roots.identified[0]
    assert roots.lambda0.tolist() == [[0, 0]]
    assert roots.lambda1.tolist() == [[0.5, 0.5]]


@given(seeds, st.floats(0, 30))
def test_spectral_bounds_never_change_a_choice(seed, factor):
    rng = np.random.default_rng(seed)
    panel = rng.standard_normal((400, 32)) + factor * rng.standard_normal(32)
    (y, u), (lambda0, rho) = rng.standard_normal((2, 500, 32)), rng.uniform(-1, 1, (2, 500, 2))
    residuals = root_choice.RootResiduals(y, u, np.arange(500), lambda0, rho)
    z = y[:, None] - lambda0[..., None] * u[:, None]
    r = np.concatenate([z[..., 1:], np.zeros((500, 2, 1))], axis=2) - rho[..., None] * z
    score = ((r @ panel.T) ** 2).sum(axis=2)
    gram = panel.T @ panel
    for form in (
        GramMatrix(gram),
        GramMatrix(gram, Eigenpairs.of(gram)),
        GramFactor(lambda: np.split(panel, 4)),
        GramFactor(lambda: [panel], is_sketch=True),
    ):
        assert (
            root_choice.second_scores_lower(residuals, form) == (score[:, 1] < score[:, 0])
        ).all()


@given(seeds, st.integers(1, 20), st.sampled_from([1e-20, 1e-6, 1, 1e8, 1e20]))
def test_bounds_settle_most_choices_where_the_spectrum_falls_steeply(seed, zeros, unit):
    """As on real fields. Past float32's range they settle nothing, and so nothing wrongly."""
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.standard_normal((64, 64)))[0]
    gram = vectors * (0.85 ** np.arange(64) * (np.arange(64) < 64 - zeros)) @ vectors.T
    (y, u), (lambda0, rho) = rng.standard_normal((2, 300, 64)), rng.uniform(-1, 1, (2, 300, 2))
    residuals = root_choice.RootResiduals(unit * y, unit * u, np.arange(300), lambda0, rho)
    r, found = (
        residuals.series(),
        root_choice.quick_choices(residuals, GramMatrix(gram, Eigenpairs.of(gram))),
    )
    settled = found != root_choice.UNDECIDED
    assert (found == np.vecdot(r @ gram, r).argmin(axis=1))[settled].all()
    assert settled.mean() > 0.9 if 1e-10 < unit < 1e10 else not settled.any()


def test_sketch_signs_are_balanced_and_belong_to_the_location():
    signs = sketch_signs(np.arange(20_000))
    assert np.abs(signs.T @ signs / 20_000 - np.eye(128)).max() < 0.04
    assert (sketch_signs(np.array([77, 5])) == signs[[77, 5]]).all()


@given(seeds, st.sampled_from([1, 2, 5, 50]), st.booleans(), st.sampled_from([0, 6]))
def test_baselines_are_one_joint_least_squares_fit_of_the_observed_values(
    seed, seasons, detrend, gaps
):
    rng, time = np.random.default_rng(seed), np.arange(180)
    values, of_step = rng.standard_normal((1, 180)) + time / 9, (time + seed % 7) % seasons
    values[0, rng.choice(180, gaps)] = np.nan
    seen = np.flatnonzero(~np.isnan(values[0]))
    design = np.c_[np.eye(seasons)[of_step], time * detrend][seen]
    expected = values[0, seen] - design @ np.linalg.lstsq(design, values[0, seen], rcond=None)[0]
    found = Series.fit(values, Seasons(of_step, seasons, detrend)).own(np.array([0]))[0]
    np.testing.assert_allclose(found[seen], expected, atol=1e-10)
    assert np.isnan(np.delete(found, seen)).all()
