"""A lock that lets only one run at a time write an output, on a disk or in an object store.

`publish.Output` holds it for the length of a job. A run writes a *claim*, a small file with a name
of its own, and then looks for other claims. Of two runs that start together at least one sees the
other, so neither a rename nor a conditional write is needed. The store need only list what was just
written.

The holder renews its claim every few seconds. A claim that is no longer renewed lapses, and another
run may then *take over* the output. No two machines' clocks are compared: a claim's age is its
file's time against that of the newcomer's own claim. One that seems old is still watched for a
while, since some file systems stamp files with each client's clock.
"""

import contextlib
import json
import logging
import os
import random
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from typing import Any

import psutil

from sdpd_dask.base.errors import BusyError
from sdpd_dask.base.storage import Place, cleaning_up

log = logging.getLogger(__name__)

RENEWAL_SECONDS = 5.0
#: A claim that was renewed within this time is live.
LEASE_SECONDS = 120.0
#: An older one lapses if it is not renewed while a newcomer watches it for this long.
WATCH_SECONDS = 30.0

#: The claims that this process holds. Any other with its pid is one that it failed to delete.
_own_claims: set[str] = set()


def _machine() -> str:
    """A name for the scope in which pids are unique. Containers on one host each have their own."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _age(process: psutil.Process) -> float:
    """Seconds from boot to its start, which tell a process from a later one with the same pid."""
    return process.create_time() - psutil.boot_time()


def _is_live_here(name: str, claim: dict[str, Any]) -> bool | None:
    """Whether a claim's process is alive, if this machine can tell. If None, its age decides."""
    if claim["machine"] != _machine():
        return None
    if claim["pid"] == os.getpid():
        return name in _own_claims
    try:
        process = psutil.Process(claim["pid"])
        if abs(_age(process) - claim["age"]) >= 2 or process.status() == psutil.STATUS_ZOMBIE:
            return False
        return True if process.status() == psutil.STATUS_STOPPED else None
    except psutil.NoSuchProcess:
        return False


class Lock:
    """One run's lock on `output`. The claims of all runs lie in `folder`."""

    def __init__(self, folder: Place, output: Place) -> None:
        self.folder, self.output = folder, output
        self.claim = folder / uuid.uuid4().hex

    def _title(self, name: str) -> Place:
        """A second file that proves that a claim was never taken over.

        A takeover deletes both. A late renewal may write the claim again, but never this file.
        """
        return self.folder / f".title-{name}"

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        stop = threading.Event()
        renewer = threading.Thread(target=self._keep_renewing, args=(stop,), daemon=True)

        def release() -> None:
            stop.set()
            if renewer.is_alive():
                renewer.join()
            _own_claims.discard(self.claim.name)
            try:
                self._remove(self.claim.name)
            except Exception:  # A claim that stays keeps other machines waiting.
                self._remove(self.claim.name)
            self.folder.prune()

        _own_claims.add(self.claim.name)
        with cleaning_up(release):
            self._acquire()
            # Left by a run that was cut off as it wrote its claim. A newcomer writes its own anew.
            self.folder.remove_children(
                [name for name in self.folder.children() if name.startswith(".partial-")]
            )
            renewer.start()
            try:
                yield
            except Exception:
                # A run that takes over deletes this run's files. If so, report that as the cause.
                with contextlib.suppress(OSError):
                    self.verify()
                raise

    def is_held(self) -> bool:
        return self._title(self.claim.name).exists() and self.claim.exists()

    def verify(self) -> None:
        """A run that stalled past its lease may have been taken over, and must not publish."""
        if not self.is_held():
            raise BusyError(
                f"another run took over {self.output} while this one stalled: run again"
            )

    def _acquire(self) -> None:
        holder = ""
        for _ in range(5):
            with contextlib.suppress(FileNotFoundError):  # A run that just ended took the folder.
                self._renew()
                self._title(self.claim.name).write(b"held")
                if (rival := self._rival()) is None:
                    return
                self._remove(self.claim.name)
                holder = f" (process {rival['pid']} on {rival['host']})"
                if rival.get("watched"):
                    break
            time.sleep(random.uniform(0.02, 0.25))  # Both may have backed off.
        raise BusyError(
            f"another run{holder} is writing {self.output}: wait for it, or choose another "
            f"output. If it has died, its claim lapses within {LEASE_SECONDS:g} s"
        )

    def _rival(self) -> dict[str, Any] | None:
        """Another live run's claim, if there is one. The claims of dead runs are deleted."""
        for name in self.folder.children():
            if name == self.claim.name or name.startswith("."):
                continue
            content = (self.folder / name).read_if_there()
            with contextlib.suppress(FileNotFoundError, ValueError, KeyError, TypeError):
                claim = json.loads(content or "")
                if (live := _is_live_here(name, claim)) is None:
                    if abs(age := self._age_of(name)) < LEASE_SECONDS:
                        return claim
                    seconds = WATCH_SECONDS if age > 0 else LEASE_SECONDS
                    if self._is_renewed(name, content, seconds):
                        return claim | {"watched": True}
                elif live:
                    return claim
            if content is not None:
                self._remove(name)
        return None

    def _age_of(self, name: str) -> float:
        """A claim's age in seconds by the storage's clock, or −inf if files have no times."""
        theirs, ours = (self.folder / name).written_at(), self.claim.written_at()
        return -float("inf") if theirs is None or ours is None else ours - theirs

    def _is_renewed(self, name: str, content: bytes | None, seconds: float) -> bool:
        log.info("an earlier run's claim seems to have lapsed: watching it for %g s", seconds)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            time.sleep(min(RENEWAL_SECONDS, seconds) / 4)
            self._renew()
            if (latest := (self.folder / name).read_if_there()) != content:
                return latest is not None
        return False

    def _remove(self, name: str) -> None:
        self._title(name).remove_file()
        (self.folder / name).remove_file()

    def _renew(self) -> None:
        claim = {
            "machine": _machine(),
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "age": _age(psutil.Process()),
            "renewed": time.time(),  # Only its change counts here. Release 0.1 reads its value.
        }
        self.claim.write(json.dumps(claim).encode())

    def _keep_renewing(self, stop: threading.Event) -> None:
        while not stop.wait(RENEWAL_SECONDS):
            with contextlib.suppress(Exception):  # `verify` decides whether a lapse mattered.
                if self.is_held():
                    self._renew()
