import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.kernels.dynamics import simulation as process
from tests.support import dense_weights, flat


@pytest.mark.parametrize(("design", "links"), [("W1", 99), ("W2", 4), ("W3", 20)])
def test_the_paper_s_matrices(design, links):
    weights = dense_weights(sdpd.simulate(design, 100, 4))
    assert ((weights != 0).sum(axis=1) == links).all()
    assert not weights.diagonal().any()
    assert np.linalg.matrix_rank(weights) == 100
    np.testing.assert_allclose(np.linalg.norm(weights, axis=1), 1)


@pytest.mark.parametrize("errors", ["correlated", "banded", "independent"])
@pytest.mark.parametrize("iterative", [False, True])
def test_the_true_coefficients_leave_the_stated_errors(monkeypatch, errors, iterative):
    monkeypatch.setattr(process, "DENSE_LIMIT", 0 if iterative else 2000)
    truth = sdpd.simulate("rook", (3, 4), 20_000, errors=errors)
    y, lambda0, lambda1 = flat(truth.y), truth.lambda0.values.ravel(), truth.lambda1.values.ravel()
    z = y - lambda0 * (y @ dense_weights(truth).T)
    e = z[1:] - lambda1 * z[:-1]
    np.testing.assert_allclose(e.var(axis=0), truth.sigma2.values.ravel(), rtol=0.05)
    np.testing.assert_allclose((e[1:] * e[:-1]).mean(axis=0) / e.var(axis=0), 0, atol=0.03)
    mixing = np.eye(12)
    for i in range(2, 12):
        mixing[i, {"correlated": 1, "banded": i - 2}.get(errors, 0)] = -0.7 * (
            errors != "independent"
        )
    shocks = np.linalg.solve(mixing, e.T)
    np.testing.assert_allclose(np.corrcoef(shocks), np.eye(12), atol=0.03)


def test_the_seed_fixes_everything_and_a_replication_redraws_the_errors():
    first, again = sdpd.simulate("W2", 9, 5, seed=4), sdpd.simulate("W2", 9, 5, seed=4)
    other = sdpd.simulate("W2", 9, 5, seed=4, replication=1)
    assert first.equals(again)
    assert first.drop_vars("y").equals(other.drop_vars("y"))
    assert (first.y != other.y).all()


@pytest.mark.parametrize("chunks", ["location", "time"])
def test_a_stored_panel_is_the_same_panel(tmp_path, monkeypatch, chunks):
    expected = sdpd.simulate("queen", (5, 7), 30)
    monkeypatch.setattr(process, "_SLAB_VALUES", 100)
    returned = sdpd.simulate("queen", (5, 7), 30, chunks=chunks, output=tmp_path / "p.zarr")
    xr.testing.assert_allclose(xr.open_zarr(tmp_path / "p.zarr"), expected.reset_coords())
    xr.testing.assert_allclose(returned, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("rook", 100, 10), "grid's shape"),
        (("W2", 4, 10), "5 or more"),
        (("W4", 9, 10), "design"),
        (("W1", 10**7, 10), "fewer locations"),
        (("rook", (1000, 1000), 10**7), "give an output"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        sdpd.simulate(*arguments)
