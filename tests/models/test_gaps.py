import numpy as np
import pytest

import sdpd_dask as sdpd
from tests import oracle
from tests.support import dense_weights, flagged, tiles_of


def test_every_sum_uses_the_pairs_at_which_a_location_and_its_neighbours_are_observed():
    truth = sdpd.simulate("W2", 30, 200)
    panel, weights = truth.y.values, dense_weights(truth)
    panel[np.random.default_rng(0).random(panel.shape) < 0.03] = np.nan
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


@pytest.mark.parametrize("run", [1, 25])
def test_the_error_still_falls_as_the_series_grow(run):
    def errors(steps):
        truth = sdpd.simulate("rook", (12, 12), steps)
        lost = np.random.default_rng(0).random((steps // run, 12, 12)) < 0.1
        result = sdpd.fit(truth.y.where(~lost.repeat(run, axis=0)), "rook")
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
