"""Ten overlapping windows in one run, against a separate fit of each."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly


def _cpu_seconds(action: Callable[[], object]) -> float:
    start = time.process_time()
    action()
    return time.process_time() - start


def _compared(name: str, data: Any, times: list[str], count: int, **options: Any) -> Row:
    """Each window is half of the span."""
    window = len(times) // 2
    stride = window // (count - 1)
    fit = partial(sdpd.fit, data, "rook", **options)
    spans = [(times[k * stride], times[k * stride + window - 1]) for k in range(count)]
    with quietly():
        fit(start=spans[0][0], end=spans[0][1])  # Compiles, and fills the system's file cache.
        apart = _cpu_seconds(lambda: [fit(start=start, end=end) for start, end in spans])
        together = _cpu_seconds(lambda: fit(window=window, stride=stride, end=spans[-1][1]))
    return {
        "input": name,
        "windows": count,
        "separate fits, CPU s": apart,
        "one run, CPU s": together,
        "ratio": together / apart,
    }


def run(bench: Bench) -> Iterator[Row]:
    for chunks in ("location",) if bench.tiny else ("location", "time"):
        store = bench.panel("rook", (200, 200), 360, chunks)
        times = [str(step) for step in xr.open_zarr(store).time.values]
        yield _compared(f"Zarr, chunked by {chunks}", store, times, 2 if bench.tiny else 10)
    if bench.data is not None and not bench.tiny:
        months = [f"{year}-{month:02}" for year in range(1980, 2010) for month in range(1, 13)]
        files = bench.data / "sst_global/*.nc"
        yield _compared("global SST, 30 NetCDF files", files, months, 10, anomalies="month")
