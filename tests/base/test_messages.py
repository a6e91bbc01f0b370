import pytest

import sdpd_dask as sdpd
from sdpd_dask.base.errors import InputError, require
from sdpd_dask.cli.flags import in_message
from tests.support import field


@pytest.mark.parametrize(
    ("written", "in_python", "on_command_line"),
    [
        ("use model='transport', or guard=False.", None, "use --model transport, or --no-guard."),
        ("plan for less with memory_limit", None, "plan for less with --memory-limit"),
        ("choose var from 'a', 'time_dim'", None, "choose --var from 'a', 'time_dim'"),
        ("check time_dim, start and last", None, "check --time-dim, --start and --last"),
        ("allow overwrite, or use a region", None, "allow --overwrite, or use --region"),
        ("the option 'weights' is required", None, "the option --weights is required"),
        ("as in var='a b; c'", None, "as in --var 'a b; c'"),
        ("as in --select 'a b=c'", "as in select={'a b': 'c'}", "as in --select 'a b=c'"),
        (
            "pass missing_values (--missing-values=-9)",
            "pass missing_values=-9",
            "pass --missing-values=-9",
        ),
        ("/data/model=a/time_dim.nc has 'set last --x' with weights", None, None),
        ("the last steps of the model, with the decimal mark", None, None),
    ],
)
def test_options_are_spelt_as_their_user_gives_them(written, in_python, on_command_line):
    message = str(InputError(written))
    assert message == (in_python or written)
    assert in_message(message) == (on_command_line or written)


def test_one_mistake_in_python_and_on_the_command_line(tmp_path, sdpd_command):
    field().expand_dims(level=[850, 500]).to_netcdf(path := tmp_path / "levels.nc")
    with pytest.raises(InputError, match=r"select=\{'level': '?850") as raised:
        sdpd.fit(path, "rook")
    assert "--" not in str(raised.value).replace(str(path), "")
    assert "--select level=850" in sdpd_command("fit", path, "-w", "rook").err


def test_a_missing_extra_gives_the_commands_that_install_it():
    with pytest.raises(InputError) as raised:
        require("an_absent_package", "grib", "reading GRIB")
    assert "`pip install 'cfgrib>=0.9.15' 'eccodes>=2.39'`" in str(raised.value)
    assert "`pip install '.[grib]'` in a clone" in str(raised.value)
