import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sdpd_dask as sdpd
from sdpd_dask.base.errors import InputError
from sdpd_dask.cli import actions, cluster
from tests.support import assert_same, contents, field, to_zarr

DATA = field()
JOB = """
data = "in.zarr"
weights = "rook"
overwrite = true
[region]
lat = [10, 13]
[[step]]
output = "fit.zarr"
[[step]]
command = "forecast"
steps = 2
output = "ahead.zarr"
[[step]]
command = "export"
output = "fit.csv"
"""


@pytest.fixture
def run(tmp_path, monkeypatch, sdpd_command):
    monkeypatch.chdir(tmp_path)
    to_zarr(DATA, "in.zarr")

    def run(text, *flags):
        Path("job.toml").write_text(text)
        ran = sdpd_command("run", "job.toml", "--json", *flags)
        facts = json.loads(ran.out)
        assert ran.code == facts.get("exit_code", 0)
        return facts

    return run


def states(facts):
    return [facts["state"], *(step["state"] for step in facts["steps"])]


def test_steps_share_settings_and_only_what_changed_is_redone(run, monkeypatch):
    started, start = [], cluster._started
    monkeypatch.setattr(cluster, "_started", lambda options: started.append(1) or start(options))
    assert states(run(JOB, "--dry-run")) == ["planned", "planned", "not run", "not run"]
    assert sorted(os.listdir()) == ["in.zarr", "job.toml"]
    started.clear()
    assert states(run(JOB)) == ["done"] * 4
    expected = sdpd.fit(DATA[:, :4], "rook")
    assert_same(sdpd.open_result("fit.zarr"), expected)
    np.testing.assert_allclose(pd.read_csv("fit.csv").lambda1, expected.lambda1.values.ravel())
    assert states(run(JOB)) == ["unchanged"] * 4
    assert len(started) == 1

    Path("fit.csv").write_text("edited")
    assert states(run(JOB)) == ["done", "unchanged", "unchanged", "done"]
    assert states(run(JOB.replace("rook", "queen"))) == ["done"] * 4


def test_a_failed_step_ends_the_job_and_says_how_far_it_came(run):
    facts = run(JOB.replace("steps = 2", 'var = "absent"'))
    assert states(facts) == ["failed", "done", "failed", "not run"]
    assert facts["error"].startswith("step 2 of 3 (forecast): ")
    assert facts["exit_code"] == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (JOB.replace("steps = 2", "stepz = 2"), "step 2: unknown key 'stepz'"),
        (JOB.replace("weights", "wieghts"), "no step takes the key 'wieghts': did you mean"),
        (JOB.replace("ahead.zarr", "./fit.zarr"), "steps 1 and 2 have the same output"),
        (JOB.replace("export", "expert"), "step 3: unknown command"),
        ('data = "in.zarr"\n[step]\nweights = "rook"', "double brackets"),
        ("data = " + "[" * 5000 + "]" * 5000, "nested over 16 deep"),
        ("data = " + "[" * 100 + "]" * 100, "nested over 16 deep"),
        ("a." * 300_000 + "a = 1", "nested over 16 deep"),
        ("last = " + "9" * 5000, "not valid TOML"),
    ],
    ids=range(9),
)
def test_a_faulty_job_is_refused_before_its_first_step(run, text, message):
    assert message in run(text)["error"]
    assert not os.path.exists("fit.zarr")


@pytest.mark.parametrize("text", [JOB, 'data = "in.zarr"'], ids=["steps", "one"])
def test_an_unexpected_error_still_gives_json(run, monkeypatch, text):
    def broken(options):
        raise KeyError("https://me:secret@host/a")

    monkeypatch.setattr(actions, "fit", broken)
    facts = run(text)
    assert (facts["state"], facts["exit_code"]) == ("failed", 1)
    assert "unexpected KeyError: 'https://host/a'" in facts["error"]


@pytest.mark.parametrize("when", ["opening", "working"])
def test_strict_makes_a_warning_an_error_and_replaces_nothing(tmp_path, when):
    odd, output = DATA.copy(), tmp_path / "fit.zarr"
    odd[3, 2, 2] = np.inf if when == "working" else 0
    weights = "rook" if when == "working" else np.full((48, 48), 1 / 47)
    good = sdpd.fit(DATA, "rook", output=output, strict=True)
    before = contents(output)
    with pytest.raises(InputError, match=r"(infinite|diagonal).*nothing was replaced"):
        sdpd.fit(odd, weights, output=output, overwrite=True, strict=True)
    assert contents(output) == before
    assert_same(sdpd.open_result(output), good)

    with pytest.warns(sdpd.SdpdWarning):
        sdpd.fit(odd, weights, output=output, overwrite=True)
    with pytest.raises(InputError, match="With strict=True"):  # Though it is up to date.
        sdpd.fit(odd, weights, output=output, strict=True)
