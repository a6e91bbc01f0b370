"""Each option is declared once, and shows in the signature, in `help` and to a type checker."""

import inspect
import pydoc

import pytest
from mypy import api

import sdpd_dask as sdpd
from sdpd_dask.base.options import REQUIRED
from sdpd_dask.verbs import fill_keywords, forecast_keywords, keywords, view_keywords

NAMES = "backtest covariance diagnose export fit forecast ingest plot report simulate table"
DECLARED = vars(keywords) | vars(forecast_keywords) | vars(fill_keywords) | vars(view_keywords)
TABLES = {name: DECLARED[name.upper()] for name in NAMES.split()}


@pytest.mark.parametrize(
    ("name", "table"),
    (TABLES | {"fill_gaps": DECLARED["FILL"], "residuals": keywords.DATA}).items(),
)
def test_the_signature_and_the_options_agree(name, table):
    function = getattr(sdpd, name)
    parameters, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    assert set(parameters) - {"data", "weights", "result"} == set(table) - {"data"}
    for key, option in table.items():
        default = parameters[key].default
        if default is not inspect.Parameter.empty and option.default is not REQUIRED:
            assert default == option.default or not (default or option.default)
        if parameters[key].kind is inspect.Parameter.KEYWORD_ONLY:
            assert option.about[:30] in text


def test_a_type_checker_knows_the_keywords(tmp_path):
    program = """import sdpd_dask as sdpd
sdpd.fit("a.nc", "rook", region={"lat": (0, 9)}, memory_limit="2GB", exog=["x"], start=1991)
sdpd.fit("a.nc", "rook", anomalys="month")
sdpd.forecast("fit.zarr", "a.nc", 3, guard="no")
"""
    (file := tmp_path / "program.py").write_text(program)
    errors = [line for line in api.run([str(file)])[0].splitlines() if ": error:" in line]
    assert [line.split(":")[1] for line in errors] == ["3", "4"]
