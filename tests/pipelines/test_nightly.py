import json

from pipelines import nightly


def test_a_short_rehearsal(tmp_path, sdpd_command, monkeypatch):
    """Only the killed run has a process of its own."""
    monkeypatch.setattr(
        nightly, "run_job", lambda job: json.loads(sdpd_command("run", job, "--json").out)
    )
    nights = list(nightly.rehearse(tmp_path, ["good", "bad", "killed", "good"]))
    assert [night["state"] for night in nights] == ["done", "failed", "killed", "done", "unchanged"]
    assert [step["state"] for step in nights[1]["steps"]] == ["failed", "not run", "not run"]
    assert "far out of line" in nights[1]["error"]
    assert not list(tmp_path.rglob("fit.zarr/.sdpd"))
