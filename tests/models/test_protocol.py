"""A new model is one module and one line, and then everything works on it."""

import re
from pathlib import Path

import numpy as np
import pytest
from statsmodels.tsa.ar_model import AutoReg

import sdpd_dask as sdpd
from sdpd_dask.models.registry import MODELS
from tests.processes import ROOT
from tests.support import field, flagged, flat, provenance, tiles_of


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(MODELS, "ar1", "tests.models.tiny:Autoregression")


def test_the_manual_shows_the_very_model_that_is_tested():
    assert Path(__file__).with_name("tiny.py").read_text() in (
        ROOT / "docs/developing.md"
    ).read_text("utf-8")


@pytest.mark.usefixtures("registered")
def test_a_new_model_runs_on_a_cluster_and_through_every_verb(on_cluster, tmp_path, sdpd_command):
    data = field()
    data[:, 0, 0] = np.nan
    data.to_netcdf(file := tmp_path / "data.nc")
    with on_cluster(), tiles_of(10):
        result = sdpd.fit(file, "rook", model="ar1", output=tmp_path / "fit.zarr")
    assert provenance(result)["cluster"]["workers"] == 2
    assert provenance(result)["plan"]["tiles"] > 3

    y = flat(data - data.mean("time"))[:, 1:]
    slopes = [AutoReg(series, 1, trend="n").fit().params[0] for series in y.T]
    np.testing.assert_allclose(result.lambda1.values.ravel()[1:], slopes, rtol=1e-9)
    assert flagged(result, "masked")[0, 0]
    ahead = sdpd.forecast(result, data, guard=False).forecast[0] - data.mean("time")
    np.testing.assert_allclose(ahead.values.ravel()[1:], slopes * y[-1], atol=1e-9)
    assert sdpd.diagnose(result).checks["serial"].facts["tested"] == 47
    assert sdpd_command("fit", file, "-w", "rook", "--model", "ar1").out.startswith("AR(1) model")
    assert "1 to 3 months ahead" in sdpd.report(result, tmp_path / "report.html")


def test_a_result_of_an_unknown_model_is_refused_by_name(monkeypatch):
    result = sdpd.fit(field(), "rook")
    monkeypatch.delitem(MODELS, "stationary")
    with pytest.raises(sdpd.SdpdError, match="no model 'stationary'"):
        sdpd.summary(result)


def test_nothing_outside_models_compares_with_a_model_s_name():
    compares = re.compile(rf"""([=!]=|\bin) *[(\[{{]?["']({"|".join(MODELS)})["']""")
    files = [p for p in (ROOT / "sdpd_dask").rglob("*.py") if "models" not in p.parts[-3:]]
    assert len(files) > 100
    assert [p.name for p in files if compares.search(p.read_text("utf-8"))] == []
