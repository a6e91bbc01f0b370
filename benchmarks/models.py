"""The other models and the analyses at p = 1,000,000, T = 256, on two workers of 1 GiB."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, scan, timed
from benchmarks.memory import on_small_workers

#: Each case's options, and the ratio to the scan that it must stay within.
CASES = {
    "stationary": ({}, None),
    "correlation": ({"weights": "correlation"}, 25),
    "generalized": ({"model": "generalized"}, 15),
    "generalized, local": ({"model": "generalized", "equations": "local"}, None),
    "classic": ({"model": "classic"}, 30),
    "transport": ({"model": "transport"}, 10),
    "efficient": ({"estimator": "efficient"}, None),
}


def run(bench: Bench) -> Iterator[Row]:
    store = bench.panel("rook", (1000, 1000), 256)
    with bench.cluster() as client:
        workers = set(client.nthreads())
        fits = [partial(bench.fit, store, **options) for options, _ in CASES.values()]
        yardstick, *times = replace(bench, repeats=1).seconds(partial(scan, store), *fits)
        if set(client.nthreads()) != workers:
            raise RuntimeError("a worker was killed")
        for (case, (_, limit)), seconds in zip(CASES.items(), times, strict=True):
            ratios = {"over_scan": seconds / yardstick, "over_stationary": seconds / times[0]}
            yield {"case": case, "seconds": seconds, **ratios, "limit": limit}

        result, page = bench.fit(store), bench.folder / "report.html"
        for case, action in {
            "diagnose": partial(sdpd.diagnose, result),
            "forecast": partial(sdpd.forecast, result, store),
            "report": partial(sdpd.report, result, output=page, overwrite=True),
        }.items():
            seconds = timed(action)
            yield {"case": case, "seconds": seconds, "over_scan": seconds / yardstick}
    yield {"case": "the report's size", "file_MB": page.stat().st_size / 1e6}

    if bench.data and not bench.tiny:
        options = ("--anomalies", "month", "--threshold", "0.2", "-o", bench.output())
        files = bench.data / "sst_global/*.nc"
        yield on_small_workers("thresholded Σ0 of global SST", "covariance", files, *options)
