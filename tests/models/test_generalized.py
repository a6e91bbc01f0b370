import numpy as np
import pytest

import sdpd_dask as sdpd
from tests import oracle
from tests.support import assert_same, dense_weights, field, flagged, tiles_of

LAMBDAS = ["lambda0", "lambda1", "lambda2"]


@pytest.mark.parametrize("equations", ["all", "local"])
@pytest.mark.parametrize(("design", "p", "steps"), [("W2", 70, 40), ("W1", 20, 90), ("W3", 30, 60)])
def test_generalized_equals_the_dense_transcription(equations, design, p, steps):
    truth = sdpd.simulate(design, p, steps, model="generalized")
    with tiles_of(9):
        result = sdpd.fit(truth, truth, model="generalized", equations=equations)
    wanted = oracle.generalized(truth.y.values, dense_weights(truth), equations == "local")
    assert_same(result, wanted, wanted, 1e-8)


@pytest.mark.parametrize("equations", ["all", "local"])
def test_generalized_errors_fall_as_the_series_grow(equations):
    def errors(steps):
        truth = sdpd.simulate("rook", (7, 7), steps, model="generalized")
        result = sdpd.fit(truth, "rook", model="generalized", equations=equations)
        return np.array([abs(result[name] - truth[name]).median() for name in LAMBDAS])

    assert (errors(8000) < errors(250) / 2).all()


@pytest.mark.parametrize("equations", ["all", "local"])
def test_generalized_with_gaps_and_an_island(equations):
    data = field(model="generalized")
    data[:, 0, 1] = data[:, 1, 0] = data[7, 4, 4] = np.nan
    result = sdpd.fit(data, "rook", model="generalized", equations=equations)
    assert flagged(result, "estimated").sum() == 46
    assert flagged(result, "gaps").sum() == 5
    assert ("equations='local'" in sdpd.summary(result)) == (equations == "all")
    assert np.isnan([result.lambda0[0, 0], result.lambda2[0, 0]]).all()
    own = (data[:, 0, 0] - data[:, 0, 0].mean()).values
    assert result.lambda1[0, 0] == pytest.approx(own[1:] @ own[:-1] / (own[:-1] @ own[:-1]))
