"""What every suite works with: its panels, a stopwatch, and a watch on memory."""

import contextlib
import math
import shutil
import statistics
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask.array
import psutil

import sdpd_dask as sdpd

Row = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    folder: Path
    #: Whether to shrink every case to a moment's work, to see that it runs.
    tiny: bool = False
    repeats: int = 3
    #: The folder of real data sets, if there is one.
    data: Path | None = None

    def panel(
        self, design: str, locations: tuple[int, ...], steps: int, chunks: str = "location"
    ) -> Path:
        """A simulated float32 store, kept for later runs."""
        if self.tiny:
            locations = tuple(max(6, math.isqrt(n)) for n in locations)
            steps = min(steps, 40)
        path = self.folder / f"{design}-{'x'.join(map(str, locations))}-{steps}-{chunks}.zarr"
        sdpd.simulate(design, locations, steps, dtype="float32", chunks=chunks, output=path)
        return path

    def output(self) -> Path:
        """A path with nothing at it, so that no fit is ever "unchanged"."""
        shutil.rmtree(self.folder / "result.zarr", ignore_errors=True)
        return self.folder / "result.zarr"

    def fit(self, store: Path, weights: Any = "rook", **options: Any) -> Any:
        return sdpd.fit(store, weights, output=self.output(), **options)

    def seconds(self, *actions: Callable[[], object]) -> list[float]:
        """Each action's median time. They take turns, after one round to warm up."""
        rounds = [[timed(action) for action in actions] for _ in range(1 + self.repeats)]
        return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]

    @contextlib.contextmanager
    def cluster(self, workers: int = 2) -> Iterator[Any]:
        """Worker processes of 1 GiB and one thread each."""
        from distributed import Client, LocalCluster

        with (
            LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit="1GiB",
                host="127.0.0.1",
                dashboard_address=None,
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            ) as cluster,
            Client(cluster) as client,
        ):
            yield client


def quietly() -> contextlib.AbstractContextManager[Any]:
    """For studies that fit a wrong model on purpose."""
    return warnings.catch_warnings(action="ignore", category=sdpd.SdpdWarning)


def scan(store: Path) -> None:
    """The yardstick: read every value once."""
    dask.array.from_zarr(str(store / "y")).sum(axis=0).compute()


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


@contextlib.contextmanager
def watching(pid: int) -> Iterator[dict[int, int]]:
    """The peak resident bytes of a process and of each of its descendants, by process number."""
    peaks: dict[int, int] = {}
    stop, root = threading.Event(), psutil.Process(pid)

    def watch() -> None:
        while not stop.wait(0.1):
            with contextlib.suppress(psutil.Error, OSError):
                for process in (root, *root.children(recursive=True)):
                    peaks[process.pid] = max(peaks.get(process.pid, 0), _high_water(process))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield peaks
    finally:
        stop.set()
        thread.join()


def _high_water(process: psutil.Process) -> int:
    """Linux keeps the true peak, which sampling could miss."""
    with contextlib.suppress(OSError), open(f"/proc/{process.pid}/status") as status:
        for line in status:
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return process.memory_info().rss
