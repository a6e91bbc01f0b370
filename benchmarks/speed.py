"""A whole fit, against a scan of the same store on the same scheduler."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, scan
from benchmarks.dense import dense_fit

#: A case's panel, and the ratio to the scan that it must stay within.
CASES = {
    "1000×1000, T=256, by location": (("rook", (1000, 1000), 256), 6),
    "1000×1000, T=256, by time": (("rook", (1000, 1000), 256, "time"), 10),
    "200×200, T=10,000, sketched": (("rook", (200, 200), 10_000), 8),
    "p=200,000, T=256, random neighbours": (("W2", (200_000,), 256), 15),
}


def _row(case: str, fit: float, yardstick: float, limit: float) -> Row:
    return {
        "case": case,
        "fit_s": fit,
        "yardstick_s": yardstick,
        "ratio": fit / yardstick,
        "limit": limit,
    }


def run(bench: Bench) -> Iterator[Row]:
    for case, (panel, limit) in CASES.items():
        store = bench.panel(*panel)
        fit = partial(bench.fit, store, "rook" if panel[0] == "rook" else store)
        yield _row(case, *bench.seconds(fit, partial(scan, store)), limit)

    store = bench.panel("rook", (100, 100), 256)
    truth = xr.open_zarr(store).load()
    panel = truth.y.values.reshape(len(truth.y), -1)
    dense = partial(dense_fit, panel, sdpd.weights_matrix(truth).toarray())
    np.testing.assert_allclose(bench.fit(store).lambda0.values.ravel(), dense(), rtol=1e-6)
    times = bench.seconds(partial(bench.fit, store), dense)
    yield _row("p=10,000, against dense NumPy", *times, 1 / 30)

    stores = bench.panel("rook", (1000, 1000), 256), bench.panel("rook", (250, 400), 256)
    times = bench.seconds(*(partial(bench.fit, store) for store in stores))
    yield _row("p=1,000,000, against p=100,000", *times, 12)
