"""A forecast at p = 1,000,000, T = 256 on threads, with learning and from a stored forecaster."""

import shutil
from collections.abc import Iterator
from functools import partial

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, scan, timed


def run(bench: Bench) -> Iterator[Row]:
    """The store holds whole maps, so that its last times can be read alone."""
    store, fit = bench.panel("rook", (1000, 1000), 256, "time"), bench.folder / "forecast-fit.zarr"
    forecaster = bench.folder / "forecaster.zarr"
    sdpd.fit(store, "rook", output=fit, overwrite=True)

    def forecast(steps: int) -> None:
        sdpd.forecast(fit, store, steps, forecaster=forecaster, output=bench.output())

    for steps in (1, 6):
        shutil.rmtree(forecaster, ignore_errors=True)
        learning = timed(partial(forecast, steps))
        yardstick, stored = bench.seconds(partial(scan, store), partial(forecast, steps))
        yield {
            "steps": steps,
            "scan, s": yardstick,
            "learning and storing, over the scan": learning / yardstick,
            "from the store, over the scan": stored / yardstick,
        }
