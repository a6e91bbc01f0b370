import json
import os
import subprocess
import sys

import pytest

import sdpd_dask as sdpd
from tests.support import assert_same, contents, field, to_zarr

DATA = field()


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    to_zarr(DATA, "in.zarr")


def test_fit_writes_a_result_and_sums_it_up(sdpd_command, tmp_path):
    ran = sdpd_command("fit", "in.zarr", "-w", "rook", "--anomalies", "month", "-o", "fit.zarr")
    result = sdpd.open_result("fit.zarr")
    assert ran.code == 0
    assert_same(result, sdpd.fit(DATA, "rook", anomalies="month"))
    assert "48 locations" in ran.out
    assert f"{float(result.lambda1.where(sdpd.trusted(result)).median()):.3f}" in ran.out
    assert str(tmp_path / "fit.zarr") in ran.out
    assert "estimate: 1 of 1" in ran.err
    assert "anomalies=month" in sdpd_command("info", "fit.zarr").out


def test_json_is_alone_on_stdout(sdpd_command):
    region = ("--region", "lat=11:13", "--region", "lon=20:23")
    ran = sdpd_command("fit", "in.zarr", "-w", "rook", "--json", "--last", 24, *region)
    facts = json.loads(ran.out)
    assert (facts["state"], facts["locations"], facts["steps"]) == ("done", 12, 24)
    failed = sdpd_command("fit", "absent", "-w", "rook", "--json")
    assert json.loads(failed.out)["exit_code"] == failed.code == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.zarr -w rook -o f", "no file or store"),
        ("fit in.zarr -w rok -o f", "did you mean 'rook'"),
        ("fit in.zarr -o f", "--weights is required"),
        ("fit in.zarr -w rook --var tt -o f", "did you mean 't'"),
        ("fit in.zarr -w rook --anomalies year -o f", "'month'"),
        ("fit in.zarr -w rook --last 3 -o f", "at least 4"),
        ("fit in.zarr -w rook --start soon -o f", "such as 2000-01-01"),
        ("fit in.zarr -w rook --region lat=80:90 -o f", "runs from 10 to 15"),
        ("fit in.zarr -w rook --memory-limit lots -o f", "2GB"),
        ("fit in.zarr -w rook --memory-limit 1MB -o f", "cannot fit"),
        ("fit in.zarr -w rook --workers 0 -o f", "greater than 0"),
        ("fit in.zarr -w rook --anomaly month", "--anomalies"),
        ("fit in.zarr -w rook -o in.zarr --overwrite", "overlap"),
        ("info in.zarr", "not a finished"),
        ("run absent.toml", "cannot read the job file"),
        ("fitt", "No such command"),
    ],
)
def test_a_mistake_gives_one_line_and_touches_nothing(sdpd_command, tmp_path, arguments, message):
    before = contents(tmp_path)
    ran = sdpd_command(*arguments.split())
    assert ran.code > 1
    assert ran.out == ""
    assert len(ran.err.splitlines()) == 1
    assert message in ran.err
    assert contents(tmp_path) == before


def test_a_job_file_s_paths_are_relative_to_it(sdpd_command, tmp_path):
    (tmp_path / "jobs").mkdir()
    (tmp_path / "jobs/a.toml").write_text(
        'data = "../in.zarr"\nweights = "queen"\noutput = "a.zarr"\nstart = 2001-01-01\n'
        "[region]\nlat = [10, 13]\n"
    )
    assert sdpd_command("run", "jobs/a.toml").code == 0
    assert_same(sdpd.open_result("jobs/a.zarr"), sdpd.fit(DATA[12:, :4], "queen"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('anomolies = "month"', "unknown key 'anomolies': did you mean 'anomalies'?"),
        ('detrend = "perhaps"', "bad option detrend"),
        ("var = t", "not valid TOML"),
        ("[fit]\ndetrend = true", "put its keys at the top"),
    ],
)
def test_a_faulty_job_file_is_named(sdpd_command, tmp_path, text, message):
    (tmp_path / "a.toml").write_text(f'data = "in.zarr"\nweights = "rook"\n{text}\n')
    ran = sdpd_command("run", "a.toml")
    assert ran.code == 2
    assert message in ran.err


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sdpd_dask", "--help"]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in ran.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "dask", "xarray", "numba", "zarr", "pandas"}


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_progress_bar():
    import contextlib
    import pty

    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "sdpd_dask", "fit", "in.zarr", "-w", "rook"]
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=terminal, env=environment):
        os.close(terminal)
        with contextlib.suppress(OSError):
            while part := os.read(reader, 4096):
                shown += part
    os.close(reader)
    assert "━" in shown.decode()
