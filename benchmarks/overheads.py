"""What a run costs besides arithmetic: starting up, workers, the task graph, and reading."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from unittest import mock

import cloudpickle
import psutil

from benchmarks.bench import Bench, Row
from sdpd_dask.engine import runner


def _command(*arguments: object, **environment: str) -> None:
    command = [sys.executable, "-m", "sdpd_dask", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)


def _uncompiled(*arguments: object) -> None:
    with tempfile.TemporaryDirectory() as empty:
        _command(*arguments, NUMBA_CACHE_DIR=empty)


def run(bench: Bench) -> Iterator[Row]:
    small = ("fit", bench.panel("rook", (100, 100), 256), "-w", "rook")
    commands = {
        "sdpd --help, s": partial(_command, "--help"),
        "sdpd fit of 10,000 locations in a new process, s": partial(_command, *small),
    }
    if not bench.tiny:
        commands["the same the first time, compiling the kernels, s"] = partial(_uncompiled, *small)
    for measure, seconds in zip(commands, bench.seconds(*commands.values()), strict=True):
        yield {"measure": measure, "value": seconds}

    store = bench.panel("rook", (1000, 1000), 256)
    for workers in (1, 2):
        with bench.cluster(workers):
            (seconds,) = bench.seconds(partial(bench.fit, store))
        yield {"measure": f"1000×1000, T=256 on {workers} worker(s), s", "value": seconds}

    for chunks in ("location", "time"):
        store, before = bench.panel("rook", (1000, 1000), 256, chunks), _bytes_read()
        with mock.patch.object(runner, "as_delayed", wraps=runner.as_delayed) as passes:
            plan = json.loads(bench.fit(store).attrs["provenance"])["plan"]
        sizes = [
            len(cloudpickle.dumps(task)) for call in passes.mock_calls for task in call.args[1]
        ]
        measures = {
            "tasks": len(sizes),
            "task graph, kB": sum(sizes) / 1e3,
            "read from input and scratch, MB": (_bytes_read() - before) / 1e6,
            "panel, MB": plan["panel_bytes"] / 1e6,
        }
        for measure, value in measures.items():
            yield {"measure": f"by {chunks}: {measure}", "value": value}


def _bytes_read() -> float:
    counters = getattr(psutil.Process(), "io_counters", lambda: None)()
    return getattr(counters, "read_chars", float("nan"))
