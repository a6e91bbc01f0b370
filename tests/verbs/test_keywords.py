"""Each option is declared once, and shows in the signature, in `help` and to a type checker."""

import inspect
import pydoc
import types
import typing
from collections import defaultdict
from typing import Annotated, Any, Literal

import pytest
from mypy import api

import sdpd_dask as sdpd
from sdpd_dask.base.options import REQUIRED, Options
from sdpd_dask.cli.commands import COMMANDS
from sdpd_dask.verbs import keywords

NAMES = "backtest covariance diagnose export fit forecast ingest plot report simulate table"
NAMES += " average compare"
INPUTS = {"data", "weights", "result", "first", "second", "regions"}
TABLES = {name: getattr(keywords, name.upper()) for name in NAMES.split()}


@pytest.mark.parametrize(
    ("name", "table"),
    (TABLES | {"fill_gaps": keywords.FILL, "residuals": keywords.DATA}).items(),
)
def test_the_signature_and_the_options_agree(name, table):
    function = getattr(sdpd, name)
    parameters, text = inspect.signature(function).parameters, pydoc.render_doc(function)
    assert set(parameters) - INPUTS == set(table) - {"data"}
    for key, option in table.items():
        default = parameters[key].default
        if default is not inspect.Parameter.empty and option.default is not REQUIRED:
            assert default == option.default or not (default or option.default)
        if parameters[key].kind is inspect.Parameter.KEYWORD_ONLY:
            assert option.about[:30] in text


def alternatives(hint):
    """The members of a union, without their constraints, and with a choice of words as str."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if origin is Annotated:
        return alternatives(parts[0])
    if origin is Literal:
        return {type(word) for word in parts}
    if origin in (typing.Union, types.UnionType):
        return set().union(*map(alternatives, parts))
    if origin is None:
        return {hint}
    return {origin[tuple(only for part in parts for only in alternatives(part))]}


def test_the_attributes_of_options_have_the_types_that_the_checks_give():
    checked = defaultdict(set)
    for table in [*TABLES.values(), *(command.table for command in COMMANDS.values())]:
        for name, option in table.items():
            checked[name] |= alternatives(option.check)
            if option.default is None:
                checked[name].add(type(None))
    expected = {name: {Any} if Any in kinds else kinds for name, kinds in checked.items()}
    listed = {name: alternatives(hint) for name, hint in typing.get_type_hints(Options).items()}
    assert listed == expected, "add or correct the option's line in the class Options"


def test_a_type_checker_knows_the_keywords(tmp_path):
    program = """import sdpd_dask as sdpd
sdpd.fit("a.nc", "rook", region={"lat": (0, 9)}, memory_limit="2GB", exog=["x"], start=1991)
sdpd.fit("a.nc", "rook", anomalys="month")
sdpd.forecast("fit.zarr", "a.nc", 3, guard="no")
from sdpd_dask.base.options import Options
def inside(options: Options) -> None:
    limit: int | None = options.memory_limit
    options.memory_limt
    steps: str = options.steps
"""
    (file := tmp_path / "program.py").write_text(program)
    errors = [line for line in api.run([str(file)])[0].splitlines() if ": error:" in line]
    assert [line.split(":")[1] for line in errors] == ["3", "4", "8", "9"]
