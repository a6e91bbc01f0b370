"""A flag is raised where the data were made to deserve it, and not elsewhere."""

import numpy as np
import pytest

import sdpd_dask as sdpd
from benchmarks.fields import sdpd_grid
from tests.support import field, flagged

LOCAL = {"model": "generalized", "equations": "local"}
TRANSPORT = {"model": "transport"}
ESTIMATORS = {
    "quadratic": {},
    "efficient": {"estimator": "efficient"},
    "local": LOCAL,
    "likelihood": {"model": "generalized", "estimator": "likelihood"},
    "transport": TRANSPORT,
}
every_estimator = pytest.mark.parametrize("options", ESTIMATORS.values(), ids=ESTIMATORS)


def where(result, word):
    return np.flatnonzero(flagged(result, word)).tolist()


@every_estimator
def test_series_that_grow_are_nonstationary_whether_or_not_they_alternate(options):
    rng = np.random.default_rng(0)
    y, slopes = rng.standard_normal((400, 8, 8)), rng.uniform(-0.6, 0.6, (8, 8))
    slopes[1, 1], slopes[6, 6] = 1.012, -1.012
    for t in range(1, len(y)):
        y[t] += slopes * y[t - 1]
    y[200] = np.nan  # Yule–Walker sums over a whole series would keep the slope under one.
    result = sdpd.fit(field(8, 8, 400).copy(data=y), "rook", **options)
    assert where(result, "nonstationary") == [9, 54]


@every_estimator
def test_an_island_is_not_weak(options):
    data = field(steps=200, errors="independent")
    data[:, 0, 1] = data[:, 1, 0] = np.nan
    result = sdpd.fit(data, "rook", **options)
    assert where(result, "island") == [0]
    assert 0 not in where(result, "weak")


@pytest.mark.parametrize(("pairs", "is_short"), [(6, True), (12, False)])
def test_a_handful_of_pairs_is_too_short(pairs, is_short):
    data = field()
    data[pairs + 1 :, 2, 2] = np.nan
    assert where(sdpd.fit(data, "rook"), "too_short") == [18] * is_short


def test_a_lambda0_that_is_only_a_ratio_of_sizes_is_weak():
    data = field(steps=2000, errors="independent")
    cell = np.flatnonzero(sdpd.trusted(sdpd.fit(data, "rook")))[10]
    data.values.reshape(2000, -1)[:, cell] *= 1e-9
    assert cell in where(sdpd.fit(data, "rook"), "weak")


@pytest.mark.parametrize("options", [{}, LOCAL], ids=["stationary", "local"])
def test_lambda0_is_weak_unless_a_covariate_moves_the_neighbours(options):
    """Where all locations have one λ1, their past cannot identify λ0."""
    truth = sdpd_grid(8, 1000, "independent", seed=0, covariate="own", one_lambda1=True)
    idle = sdpd_grid(8, 1000, "independent", seed=0, one_lambda1=True).assign(x=truth.x)
    moved, unmoved = (sdpd.fit(d, "rook", var="y", exog="x", **options) for d in (truth, idle))
    assert flagged(moved, "weak").mean() < 0.4
    assert flagged(unmoved, "weak").mean() > 0.95
