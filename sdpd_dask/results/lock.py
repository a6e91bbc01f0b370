"""One run at a time for each output, on any store that lists what was just written.

A run writes a claim under its own name and then looks for other claims. Of two runs that start
together at least one sees the other, so neither a rename nor a conditional write is needed.
"""

import contextlib
import json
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
from sdpd_dask.base.storage import Place

#: A claim from another machine lapses this long after it was last renewed.
LEASE_SECONDS = 120.0


def _machine() -> str:
    """Where process numbers mean the same: containers on one host do not share them."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _age(process: psutil.Process) -> float:
    """A start time that tells a process from a later one with its number, if the clock is reset."""
    return process.create_time() - psutil.boot_time()


def _is_live(claim: dict[str, Any]) -> bool:
    if claim["machine"] != _machine():
        return time.time() - claim["renewed"] < LEASE_SECONDS
    try:
        process = psutil.Process(claim["pid"])
        return abs(_age(process) - claim["age"]) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Lock:
    def __init__(self, folder: Place, output: Place) -> None:
        self.folder, self.output = folder, output
        self.claim = folder / uuid.uuid4().hex

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        stop = threading.Event()
        renewer = threading.Thread(target=self._keep_renewing, args=(stop,), daemon=True)
        try:
            self._acquire()
            renewer.start()
            yield
        finally:
            stop.set()
            if renewer.is_alive():
                renewer.join()
            self.claim.remove()
            self.folder.prune()

    def verify(self) -> None:
        """A run that stalled past its lease may have been taken over, and must not publish."""
        if not self.claim.exists():
            raise BusyError(
                f"another run took over {self.output} while this one stalled: run again"
            )

    def _acquire(self) -> None:
        holder = ""
        for _ in range(5):
            with contextlib.suppress(FileNotFoundError):  # A run that just ended took the folder.
                self._renew()
                if (rival := self._rival()) is None:
                    return
                self.claim.remove()
                holder = f" (process {rival['pid']} on {rival['host']})"
            time.sleep(random.uniform(0.02, 0.25))  # Both may have backed off.
        raise BusyError(
            f"another run{holder} is writing {self.output}: wait for it, or choose another "
            f"output. If it has died, its claim lapses within {LEASE_SECONDS:g} s"
        )

    def _rival(self) -> dict[str, Any] | None:
        for name in self.folder.children():
            if name != self.claim.name and not name.startswith("."):
                with contextlib.suppress(FileNotFoundError, ValueError, KeyError):
                    claim = json.loads((self.folder / name).read())
                    if _is_live(claim):
                        return claim
                (self.folder / name).remove()
        return None

    def _renew(self) -> None:
        claim = {
            "machine": _machine(),
            "host": socket.gethostname(),
            "pid": os.getpid(),
            "age": _age(psutil.Process()),
            "renewed": time.time(),
        }
        self.claim.write(json.dumps(claim).encode())

    def _keep_renewing(self, stop: threading.Event) -> None:
        while not stop.wait(LEASE_SECONDS / 8):
            with contextlib.suppress(Exception):  # `verify` decides whether a lapse mattered.
                if self.claim.exists():
                    self._renew()
