"""A whole fit, against a scan of the same store on the same scheduler."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import xarray as xr

from benchmarks.bench import Bench, Row, quietly, scan
from benchmarks.stores import daily_sea, smooth_field, with_gaps

#: A case's panel, and the ratio to the scan that it should stay within.
CASES = {
    "1000×1000, T=256, by location": (("rook", (1000, 1000), 256), 3),
    "1000×1000, T=256, by time": (("rook", (1000, 1000), 256, "time"), 4),
}


def ratio_row(case: str, fit: float, yardstick: float, limit: float | None) -> Row:
    return {
        "case": case,
        "fit_s": fit,
        "yardstick_s": yardstick,
        "ratio": fit / yardstick,
        "limit": limit,
    }


def _sum_files(folder: Path) -> None:
    with xr.open_mfdataset(sorted(folder.glob("*.nc"))) as files:
        files.sum("time").compute()


def run(bench: Bench) -> Iterator[Row]:
    bench = replace(bench, repeats=1 if bench.tiny else 7)  # Single runs differ by a fifth.
    for case, (panel, limit) in CASES.items():
        store = bench.panel(*panel)
        yield ratio_row(
            case, *bench.seconds(partial(bench.fit, store), partial(scan, store)), limit
        )

    store, folder = daily_sea(bench)
    fit = partial(bench.fit, anomalies="dayofyear", detrend=True)
    with quietly():  # The tiny panel has few years.
        times = bench.seconds(partial(fit, store), partial(scan, store))
        yield ratio_row("3,650 days × 180 × 360, smooth, with land, chunks of 30 days", *times, 5)
        times = bench.seconds(partial(fit, folder / "*.nc"), partial(_sum_files, folder))
        yield ratio_row("the same as yearly NetCDF files, against xarray's sum", *times, 2.5)

    store = with_gaps(bench, bench.panel("rook", (1000, 1000), 256), 0.1)
    times = bench.seconds(partial(bench.fit, store), partial(scan, store))
    yield ratio_row("1000×1000, T=256, with 10% scattered gaps", *times, 6)

    store = smooth_field(bench)
    times = bench.seconds(partial(bench.fit, store), partial(scan, store))
    yield ratio_row(
        "1000×1000, T=256, by location, smooth and unlike between regions", *times, None
    )
