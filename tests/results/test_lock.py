import json
import os
import threading
import time

import pytest

import sdpd_dask as sdpd
from sdpd_dask.base.errors import BusyError
from sdpd_dask.base.storage import Place
from sdpd_dask.engine.progress import reporting
from sdpd_dask.results import lock
from tests.support import field


def foreign_claim(folder, their_clock=0, file_age=0):
    claim = {"machine": "other", "host": "other", "pid": 1, "renewed": time.time() + their_clock}
    Place.of(folder / "draft").write(json.dumps(claim).encode())
    os.utime(folder / "draft", (time.time() - file_age,) * 2)
    (folder / "draft").rename(folder / "theirs")


def acquire(folder):
    with lock.Lock(Place.of(folder), Place.of(folder)).held():
        pass


@pytest.mark.parametrize("their_clock", [-1000, -130, 1000])
def test_a_fresh_claim_holds_whatever_its_machine_s_clock_says(tmp_path, monkeypatch, their_clock):
    monkeypatch.setattr(lock.random, "uniform", lambda *_: 0)
    foreign_claim(tmp_path, their_clock)
    with pytest.raises(BusyError, match="process 1 on other"):
        acquire(tmp_path)


@pytest.mark.parametrize("renewed", [True, False])
def test_a_claim_that_seems_old_is_watched(tmp_path, monkeypatch, renewed):
    monkeypatch.setattr(lock, "WATCH_SECONDS", 30 if renewed else 0.1)
    monkeypatch.setattr(lock, "RENEWAL_SECONDS", 0.1)
    foreign_claim(tmp_path, 1000, file_age=500)
    if renewed:  # On a file system that takes its times from the other machine's clock.
        monkeypatch.setattr(lock.log, "info", lambda *_: foreign_claim(tmp_path, file_age=500))
        with pytest.raises(BusyError):
            acquire(tmp_path)
    else:
        acquire(tmp_path)
    assert (tmp_path / "theirs").exists() == renewed


def test_the_loser_of_a_takeover_leaves_the_winner_s_files(tmp_path):
    data, work, once = field(), tmp_path / "fit/.sdpd", threading.Lock()
    winners = [work / "scratch/winner/0", work / "draft-winner/zarr.json", work / "lock/theirs"]

    def take_over(*_):
        if once.acquire(blocking=False):
            for title in work.glob("lock/.title-*"):  # The claim is back, by a late renewal.
                title.unlink()
            for file in winners:
                Place.of(file).write(b"{}")

    with reporting(take_over), pytest.raises(BusyError, match="took over"):
        sdpd.fit(data, "rook", output=tmp_path / "fit")
    assert all(file.exists() for file in winners)
    assert not (tmp_path / "fit/zarr.json").exists()


def test_half_a_claim_of_a_killed_run_is_cleared_away(tmp_path):
    Place.of(tmp_path / "fit/.sdpd/lock/.partial-0").write(b"{")
    sdpd.fit(field(), "rook", output=tmp_path / "fit")
    assert not (tmp_path / "fit/.sdpd").exists()
