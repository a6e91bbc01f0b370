"""A fit of panels of other shapes: long, with random neighbours, and small."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, scan
from benchmarks.dense import dense_fit
from benchmarks.speed import ratio_row

#: A case's panel, and the ratio to the scan that it should stay within.
CASES = {
    "200×200, T=10,000, sketched": (("rook", (200, 200), 10_000), 8),
    "p=200,000, T=256, random neighbours": (("W2", (200_000,), 256), 15),
}


def run(bench: Bench) -> Iterator[Row]:
    for case, (panel, limit) in CASES.items():
        store = bench.panel(*panel)
        fit = partial(bench.fit, store, "rook" if panel[0] == "rook" else store)
        yield ratio_row(case, *bench.seconds(fit, partial(scan, store)), limit)

    store = bench.panel("rook", (100, 100), 256)
    truth = xr.open_zarr(store).load()
    panel = truth.y.values.reshape(len(truth.y), -1)
    dense = partial(dense_fit, panel, sdpd.weights_matrix(truth).toarray())
    np.testing.assert_allclose(bench.fit(store).lambda0.values.ravel(), dense(), rtol=1e-6)
    times = bench.seconds(partial(bench.fit, store), dense)
    yield ratio_row("p=10,000, against dense NumPy", *times, 1 / 30)
