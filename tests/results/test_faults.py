"""Jobs that nobody watches: kills, reruns, rivals, full disks and bad input."""

import errno
import itertools
import json
import signal
import threading
from pathlib import Path
from unittest import mock

import dask
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.base.storage import Place
from sdpd_dask.panel.readers.arrays.zarr_chunks import ChunkFiles
from tests.processes import paused_command, running, wait_until
from tests.support import (
    assert_same,
    contents,
    field,
    interrupted_after,
    provenance,
    tiles_of,
    to_zarr,
)

DATA = field(8, 12)


@pytest.fixture
def source(tmp_path):
    return to_zarr(DATA, tmp_path / "in.zarr", (60, 2, 4))


@pytest.fixture
def output(tmp_path, source):
    """It holds an old result, with queen weights."""
    sdpd.fit(source, "queen", output=tmp_path / "fit.zarr")
    return tmp_path / "fit.zarr"


def which(result):
    """The weights that a result claims, once its numbers have borne that out."""
    weights = provenance(result)["weights"]["source"]
    assert_same(result, sdpd.fit(DATA, weights))
    return weights


@pytest.fixture
def paused(tmp_path, source, output):
    """An overwriting command, held in the middle of its second pass."""
    arguments = ("fit", source, "-w", "rook", "-o", output, "--overwrite", "--threads", 1)
    with paused_command(tmp_path / "gate", *arguments) as process:
        wait_until((tmp_path / "gate.reached").exists)
        yield process


def test_a_reader_finds_a_whole_result_after_every_single_write(tmp_path, monkeypatch):
    """What a kill leaves is the store as it was after some write: so look after each of them."""
    target, seen, turn = tmp_path / "fit.zarr", [], threading.Lock()
    expected = {name: sdpd.fit(DATA, name) for name in ("queen", "rook")}
    sdpd.fit(DATA, "queen", output=target)

    def observed(method):
        def write(self, *arguments, **named):
            if "/scratch" in self.path:
                return method(self, *arguments, **named)
            with turn:
                method(self, *arguments, **named)
                result = sdpd.open_result(target)
                seen.append(provenance(result)["weights"]["source"])
                xr.testing.assert_equal(result, expected[seen[-1]])
            return None

        return write

    for name in ("write", "copy_to", "remove", "remove_file"):
        monkeypatch.setattr(Place, name, observed(getattr(Place, name)))
    sdpd.fit(DATA, "rook", output=target, overwrite=True)
    assert seen == sorted(seen)
    assert seen.count("rook") > 5


@pytest.mark.parametrize("where", ["disk", "s3"])
def test_sigkill_while_the_result_moves_into_place(where, request, tmp_path, source):
    url, options = request.getfixturevalue("s3") if where == "s3" else (tmp_path, {})
    target = f"{url}/fit.zarr"
    sdpd.fit(source, "queen", output=target, storage_options=options)
    script = """if True:
        import itertools, json, os, sys, sdpd_dask, sdpd_dask.base.storage as storage
        copy, count = storage.Place.copy_to, itertools.count()
        storage.Place.copy_to = lambda *a: copy(*a) if next(count) < 9 else os.kill(os.getpid(), 9)
        sdpd_dask.fit(sys.argv[1], "rook", output=sys.argv[2], overwrite=True,
                      storage_options=json.loads(sys.argv[3]))
    """
    with running("-c", script, source, target, json.dumps(options)) as process:
        assert process.wait(120) == -signal.SIGKILL
    assert which(sdpd.open_result(target, storage_options=options)) == "rook"
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(target, storage_options=options or None)

    sdpd.fit(source, "rook", output=target, storage_options=options)
    assert which(xr.open_zarr(target, storage_options=options or None)) == "rook"
    assert ".sdpd" not in Place.of(target, options).children()


@pytest.mark.parametrize("change", [None, "options", "input"])
def test_after_sigkill_a_rerun_resumes_only_the_same_job(paused, source, output, change):
    paused.kill()
    paused.wait()
    assert which(sdpd.open_result(output)) == "queen"
    data, options = DATA, {"detrend": change == "options"}
    if change == "input":
        to_zarr(data := DATA**3, source, (60, 2, 4), mode="w")
    with tiles_of(8):
        result = sdpd.fit(source, "rook", output=output, overwrite=True, **options)
    resumed = provenance(result)["plan"]["resumed_tasks"]
    assert resumed >= 12 + 3 if change is None else resumed == 0
    assert_same(result, sdpd.fit(data, "rook", **options))
    assert not (output / ".sdpd").exists()


def test_sigterm_says_so_and_leaves_the_old_result(paused, output):
    paused.terminate()
    _, log = paused.communicate(timeout=60)
    assert paused.returncode == 143
    assert log.splitlines()[-1].startswith("error: stopped by SIGTERM")
    assert "Traceback" not in log
    assert which(xr.open_zarr(output)) == "queen"


def test_a_second_run_at_the_same_output_is_turned_away(paused, sdpd_command, source, output):
    ran = sdpd_command("fit", source, "-w", "queen", "--detrend", "-o", output, "--overwrite")
    assert ran.code == 6
    assert f"process {paused.pid}" in ran.err
    (output.parent / "gate").unlink()
    assert paused.wait(60) == 0
    assert which(sdpd.open_result(output)) == "rook"


def test_runs_that_start_together_do_not_mix(tmp_path):
    ended = []

    def run(weights):
        try:
            ended.append(sdpd.fit(DATA, weights, output=tmp_path / "fit", overwrite=True))
        except sdpd.SdpdError as error:
            ended.append(error.exit_code)

    threads = [threading.Thread(target=run, args=(name,)) for name in ["rook", "queen"] * 2]
    for method in (threading.Thread.start, threading.Thread.join):
        list(map(method, threads))
    assert len(ended) == 4
    assert all(isinstance(end, xr.Dataset) or end == 6 for end in ended)
    assert which(sdpd.open_result(tmp_path / "fit"))


def test_an_unchanged_job_does_nothing_and_a_changed_one_needs_leave(sdpd_command, source, output):
    before, command = contents(output), ("fit", source, "-w", "queen", "-o", output, "--json")
    for extra in [], ["--overwrite"], ["--workers", 2]:
        ran = sdpd_command(*command, *extra)
        assert (ran.code, json.loads(ran.out)["state"]) == (0, "unchanged")
        assert "starting" not in ran.err
    assert sdpd_command(*command, "--detrend").code == 3
    to_zarr(DATA * 2, source, mode="w")
    assert sdpd_command(*command).code == 3
    assert contents(output) == before
    assert json.loads(sdpd_command(*command, "--overwrite").out)["state"] == "done"


@pytest.mark.parametrize("full_at", ["scratch", "draft"])
def test_a_full_disk(sdpd_command, source, output, monkeypatch, full_at):
    before, replace = contents(output), Path.replace

    def full(self, target):
        if f"/{full_at}" in str(target):
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", full)
    ran = sdpd_command("fit", source, "-w", "rook", "-o", output, "--overwrite", "-q")
    assert ran.code == 5
    assert ran.err.startswith("error: no space left")
    assert {k: v for k, v in contents(output).items() if ".sdpd" not in str(k)} == before
    monkeypatch.undo()
    again = sdpd.fit(source, "rook", output=output, overwrite=True)
    assert bool(provenance(again)["plan"]["resumed_tasks"]) == (full_at == "draft")
    assert not (output / ".sdpd").exists()


def test_work_outlasts_an_outage_of_the_input(source, output):
    calls, read = itertools.count(), ChunkFiles.read

    def failing(*arguments):
        if next(calls) >= 4:
            raise OSError(errno.EIO, "Input/output error")
        return read(*arguments)

    with tiles_of(8), dask.config.set(scheduler="synchronous"):
        with mock.patch.object(ChunkFiles, "read", failing), pytest.raises(sdpd.SdpdError):
            sdpd.fit(source, "rook", output=output, overwrite=True)
        again = sdpd.fit(source, "rook", output=output, overwrite=True)
    assert provenance(again)["plan"]["resumed_tasks"] > 0
    assert which(again) == "rook"


def test_work_on_an_input_that_has_changed_is_not_kept(source, output):
    changed = mock.patch("sdpd_dask.base.identity.Identity.has_changed", return_value=True)
    with changed, interrupted_after("baselines"):
        sdpd.fit(source, "rook", output=output, overwrite=True)
    again = sdpd.fit(source, "rook", output=output, overwrite=True)
    assert provenance(again)["plan"]["resumed_tasks"] == 0


def test_scratch_that_a_failed_run_left_goes_when_scratch_is_moved(source, output, tmp_path):
    with interrupted_after("baselines"):
        sdpd.fit(source, "rook", output=output, overwrite=True)
    sdpd.fit(source, "rook", output=output, overwrite=True, scratch=tmp_path / "elsewhere")
    assert not (output / ".sdpd").exists()


def test_a_forecast_whose_move_fails_opens_as_the_error_says(source, output, tmp_path):
    failing = mock.patch.object(Place, "copy_to", side_effect=OSError(errno.EIO, "outage"))
    with failing, pytest.raises(sdpd.SdpdError, match="open_result reads"):
        sdpd.forecast(output, source, output=tmp_path / "ahead.zarr")
    found = sdpd.open_result(tmp_path / "ahead.zarr")
    assert_same(found, sdpd.forecast(output, source), ["forecast"], 1e-5)


def test_a_corrupt_input_chunk(sdpd_command, source, output):
    before = contents(output)
    Path(source, "t/c/0/2/1").write_bytes(b"not a chunk")
    ran = sdpd_command("fit", source, "-w", "rook", "-o", output, "--overwrite", "-q")
    assert ran.code == 2
    assert ran.err.startswith(f"error: cannot read {source}")
    assert contents(output) == before


def test_an_input_that_changes_during_the_run(paused, source, output):
    to_zarr(DATA * 2, source, (60, 2, 4), mode="w")
    (output.parent / "gate").unlink()
    assert "changed during the run" in paused.communicate(timeout=60)[1]
    assert which(sdpd.open_result(output)) == "queen"
