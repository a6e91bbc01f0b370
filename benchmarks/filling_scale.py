"""Gap filling on large fields under clouds: its cost, its memory, and the edges of its patches."""

import os
import time
from collections.abc import Iterator

import numpy as np
import psutil
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, watching
from benchmarks.filling import coverage, filled, flat, rmse, with_gaps
from benchmarks.filling_sets import Set, joined, on_grid, sea, sets
from benchmarks.masks import clouds
from sdpd_dask.filling.patches import Patches

#: Clouds are as wide, in cells, as on the windows of 20 × 28 in the suite `filling`.
CLOUD_WIDTH = 3.4


def seams(found: xr.Dataset, truth: np.ndarray, result: xr.Dataset) -> Row:
    """Root mean squares on links between patches, over those on links inside patches.

    They are of the errors, of neighbours' differences in error, and of their intervals' log ratio.
    """
    links = sdpd.weights_matrix(result)
    patch = np.empty(links.shape[0], int)
    for number, core in enumerate(Patches.along(links, len(truth)).cores):
        patch[core] = number
    errors = np.where(flat(found.filled), flat(found.y) - truth, np.nan).astype(np.float32)
    here, there = (ends[::3] for ends in links.nonzero())
    crossing = patch[here] != patch[there]
    values, steps = errors[:, here] ** 2, (errors[:, here] - errors[:, there]) ** 2
    widths = np.log(np.where(np.isnan(errors), np.nan, flat(found.upper - found.lower) + 1e-9))
    ratios = (widths[:, here] - widths[:, there]) ** 2
    return {
        name: float(np.sqrt(np.nanmean(squares[:, crossing]) / np.nanmean(squares[:, ~crossing])))
        for name, squares in {"seam: errors": values, "steps": steps, "widths": ratios}.items()
        if crossing.any()
    }


def under_clouds(case: Set) -> tuple[xr.DataArray, xr.Dataset]:
    rng = np.random.default_rng(0)
    return with_gaps(case, clouds(len(case.data), case.places, rng, CLOUD_WIDTH))


def scores(case: Set, found: xr.Dataset, result: xr.Dataset, cost: float, careful: bool) -> Row:
    truth, gaps = flat(case.data), flat(found.filled) > 0
    return {
        "field": case.name,
        "method": "careful" if careful else "quick",
        "values": int(found.y.count()),
        "µs a value": cost,
        "error": rmse((flat(found.y) - truth)[gaps]),
        "covers, %": coverage(found, truth, gaps),
        **(seams(found, truth, result) if careful else {}),
    }


def on_one_thread(case: Set) -> Iterator[Row]:
    data, result = under_clouds(case)
    for method in "careful", "quick":
        filled(result, data[:60], method)  # This loads the compiled loops.
        found, cost = filled(result, data, method)
        yield scores(case, found, result, cost, method == "careful")


def on_two_workers(bench: Bench, case: Set) -> Iterator[Row]:
    """From store to store, with 1 GiB each. The cost is the CPU time of all processes."""
    data, result = under_clouds(case)
    source = bench.folder / "cloudy.zarr"
    data.drop_encoding().to_zarr(source, mode="w", consolidated=False)
    for method in "careful", "quick":
        with bench.cluster() as client, watching(os.getpid()) as peaks:
            workers = list(client.run(os.getpid).values())
            start, clock = _cpu_seconds(workers), time.perf_counter()
            found = sdpd.fill_gaps(result, source, method=method, output=bench.output())
            spent, elapsed = _cpu_seconds(workers) - start, time.perf_counter() - clock
        cost, peak = 1e6 * spent / int(found.load().y.count()), max(peaks[k] for k in workers)
        row = scores(case, found, result, cost, method == "careful")
        yield row | {"seconds": elapsed, "worker's peak, MiB": peak >> 20}


def _cpu_seconds(workers: list[int]) -> float:
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in (os.getpid(), *workers))


def run(bench: Bench) -> Iterator[Row]:
    if bench.data is None or bench.tiny:
        yield from on_one_thread(next(sets(bench)))
        return
    for rows, columns in (20, 28), (50, 90), (70, 180):
        name, folder = f"SST, {rows} × {columns}", bench.data / "sst_global"
        yield from on_one_thread(sea(name, folder, 0, 180, rows, columns))
    yield from on_two_workers(bench, on_grid("global", joined(folder, "sst"), anomalies="month"))
