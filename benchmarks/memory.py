"""An 8 GB panel on two workers of 1 GiB: the planner's projections against the measured peaks."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator

from benchmarks.bench import Bench, Row, watching

_WORKER_BYTES = 100e6  # A smaller child process is one of multiprocessing's helpers.


def on_small_workers(case: str, *arguments: object) -> Row:
    """Run the command on two workers of 1 GiB, and watch every process."""
    command = [sys.executable, "-m", "sdpd_dask", *map(str, arguments)]
    command += ["--workers", "2", "--threads", "1", "--memory-limit", "1GiB", "--json", "--quiet"]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as run, watching(run.pid) as peaks:
        facts = json.load(run.stdout)
    if run.returncode or facts["warnings"]:
        raise RuntimeError(f"{case}: {facts.get('error') or facts['warnings']}")
    plan, driver = facts["provenance"].get("plan"), peaks.pop(run.pid)
    workers = [peak for peak in peaks.values() if peak > _WORKER_BYTES]
    row = {
        "case": case,
        "seconds": time.perf_counter() - start,
        "worker_MB": max(workers) / 1e6,
        "driver_MB": driver / 1e6,
        "workers_killed": len(workers) - 2,
    }
    projected = {"worker": "peak_bytes", "driver": "driver_bytes", "scratch": "scratch_bytes"}
    return row | {
        f"projected_{name}_MB": plan[key] / 1e6 for name, key in projected.items() if plan
    }


def run(bench: Bench) -> Iterator[Row]:
    for chunks in ("location", "time"):
        store = bench.panel("rook", (1000, 2000), 1000, chunks)
        case = f"p=2,000,000, T=1000, by {chunks}"
        yield on_small_workers(case, "fit", store, "-w", "rook", "-o", bench.output())
