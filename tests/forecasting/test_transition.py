import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import sdpd_dask as sdpd
from sdpd_dask.kernels.dynamics import solvers as linear
from tests import oracle
from tests.support import common_shock, dense_weights, field


def dense_transition(result):
    if "transition" in result:
        return result.transition.values
    weights = dense_weights(result)
    names = [name for name in ("lambda0", "lambda1", "lambda2") if name in result]
    return oracle.transition(weights, *(result[n].values.ravel() + 0 * weights[0] for n in names))


@pytest.mark.parametrize(
    ("weights", "model"),
    [
        *(("rook", m) for m in ("stationary", "generalized", "classic", "var")),
        ("correlation", "stationary"),
    ],
)
@common_shock
def test_transition_and_responses_equal_dense_numpy(weights, model):
    result = sdpd.fit(field(4, 5, 3000), weights, model=model)
    wanted = dense_transition(result)
    np.testing.assert_allclose(sdpd.transition_matrix(result), wanted, atol=1e-8)
    rows = sdpd.transition_matrix(result, [7, {"lat": 13, "lon": 21.2}])
    np.testing.assert_allclose(rows, wanted[[7, 16]], atol=1e-8)
    assert rows.target_lon.values.tolist() == [22, 21]

    s = np.eye(20)
    if model != "var":
        s = s - result.lambda0.values.reshape(-1, 1) * dense_weights(result)
    impact = np.linalg.inv(s)[:, 7]
    found = sdpd.impulse_response(result, 7, 3)
    np.testing.assert_allclose(
        found.response[3].values.ravel(), wanted @ wanted @ wanted @ impact, atol=1e-8
    )
    total = np.linalg.solve(np.eye(20) - wanted, impact)
    np.testing.assert_allclose(found.total.values.ravel(), total, atol=1e-8)
    xr.testing.assert_allclose(sdpd.impulse_response(result, [3, 7], 3).isel(shock=1), found)


def test_rows_by_iteration_and_from_a_latent_matrix_of_low_rank(monkeypatch):
    truth = sdpd.simulate("W2", 80, 30)
    monkeypatch.setattr(linear, "DIRECT_LIMIT", 0)
    for result in truth, sdpd.fit(truth, "correlation"):
        np.testing.assert_allclose(
            sdpd.transition_matrix(result, [5]), dense_transition(result)[[5]], atol=1e-8
        )


def test_an_unstable_response_has_no_sum_and_a_singular_model_no_numbers():
    truth = sdpd.simulate("rook", (3, 3), 4)
    truth.lambda1[0, 0] = 1.01
    with pytest.warns(sdpd.SdpdWarning, match="unstable"):
        assert sdpd.impulse_response(truth, 0).total.isnull().all()
    truth.lambda0[:] = 1
    with pytest.raises(sdpd.SdpdError, match="singular"):
        sdpd.impulse_response(truth, 0)


@pytest.mark.parametrize("where", [48, -1, "x", 1.5, {"lat": 80}, {"depth": 1}, []])
def test_unknown_locations_are_refused(where):
    with pytest.raises(sdpd.SdpdError, match=r"location|coordinate"):
        sdpd.transition_matrix(sdpd.fit(field(), "rook"), where)


@given(st.integers(0, 1000), st.booleans())
def test_a_stationary_form_gives_back_its_matrix(seed, repeated):
    truth = sdpd.simulate("W1", 7, 4, seed=seed)
    truth.lambda1[: 1 + 3 * repeated] = 0.3
    form = sdpd.stationary_form(matrix := dense_transition(truth))
    assert form.exists
    assert not form.weights.diagonal().any()
    np.testing.assert_allclose(
        oracle.transition(form.weights, form.lambda0, form.lambda1), matrix, atol=1e-8
    )


@pytest.mark.parametrize(
    ("matrix", "reason"),
    [
        ([[0, 0.5], [-0.5, 0]], "complex"),
        ([[0.5, 1], [0, 0.5]], "diagonalised"),
        ([[1.2, 1], [0, 0]], "unstable"),
    ],
)
def test_why_there_is_no_stationary_form(matrix, reason):
    form = sdpd.stationary_form(matrix)
    assert (form.exists, form.weights) == (False, None)
    assert reason in form.reason
