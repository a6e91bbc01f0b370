"""The influences give the covariance of the estimates between locations."""

import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.base.keywords import OPENING
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine
from sdpd_dask.models.protocol.influence import influence_of
from sdpd_dask.models.protocol.model import model_of
from sdpd_dask.results.matching_data import open_data
from sdpd_dask.verbs.keywords import FIT
from tests.models import pinned

MODELS = [
    {},
    {"exog": "x"},
    {"model": "generalized"},
    {"model": "generalized", "equations": "local"},
    {"model": "generalized", "exog": "x"},
    {"model": "transport", "exog": "x"},
]


def influences(result, data, folder):
    fit = model_of(result)
    panel = open_data(fit, data, Options(OPENING, {}), same_span=True, covariates=True)
    run, kept = influence_of(fit, panel, Engine(Options(FIT, {}), Place.of(folder)))
    return run.collect(kept)


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_an_influence_is_what_leaving_its_block_out_changes(options, tmp_path):
    data = pinned.panel("whole", 4, 4, 3001)
    result = sdpd.fit(data, "rook", var="y", **options)
    found, trusted = influences(result, data, tmp_path), sdpd.trusted(result).values.ravel()
    changes = []
    for block in 3, 17, 25:
        is_kept = xr.DataArray(np.arange(3001) // 100 != block, dims="time")
        less = sdpd.fit(data.assign(y=data.y.where(is_kept)), "rook", var="y", **options)
        for name, influence in found.items():
            error = result[f"{name}_se"].values.ravel()[trusted]
            change = (result[name] - less[name]).values.ravel()[trusted]
            changes.append([change / error, influence[..., block].ravel()[trusted] / error])
    actual, predicted = np.hstack(changes)
    is_known = np.isfinite(actual + predicted)
    assert is_known.sum() > 30
    assert np.corrcoef(actual[is_known], predicted[is_known])[0, 1] > 0.9
    assert 0.75 < actual[is_known].std() / predicted[is_known].std() < 1.3


@pytest.mark.parametrize("model", ["stationary", "generalized", "transport"])
def test_with_gaps_they_add_up_to_the_standard_errors(model, tmp_path):
    data = pinned.panel("gaps")
    result = sdpd.fit(data, "knn:4", var="y", model=model)
    for name, influence in influences(result, data, tmp_path).items():
        expected = np.nan_to_num(result[f"{name}_se"].values.ravel())
        np.testing.assert_allclose(np.linalg.norm(influence, axis=1), expected, rtol=1e-5)


def test_other_data_than_the_fit_s_are_refused(tmp_path):
    data = pinned.panel("whole")
    with pytest.raises(sdpd.SdpdError, match="do not give this fit"):
        influences(sdpd.fit(data, "rook", var="y"), data.isel(time=slice(20, None)), tmp_path)
