"""The likelihood with coefficients for every location, against the package hetsar if installed."""

from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly, timed
from benchmarks.efficient import hetsar_lambda0

_OPTIONS = {"model": "generalized", "estimator": "likelihood"}


def run(bench: Bench) -> Iterator[Row]:
    if bench.data:
        folder = bench.data / "hetsar_demo"
        table = pd.read_csv(next(folder.glob("data*.csv")), index_col=[0, 1])
        weights = np.loadtxt(folder / "weight_matrix_N025.csv", delimiter=",")
        panel = xr.Dataset.from_dataframe(table)
        ours = sdpd.fit(panel, weights, var="y", exog="x", normalize="l1", **_OPTIONS)
        apart = np.abs(ours.lambda0.values - pd.read_csv(folder / "reference.csv")["Wy"]).max()
        yield {"measure": "largest difference from hetsar's λ0 on its example", "value": apart}

    with quietly():
        sdpd.fit(sdpd.simulate("rook", (5, 5), 50), "rook", var="y", **_OPTIONS)  # To compile.
        seconds = timed(partial(bench.fit, bench.panel("rook", (1000, 1000), 256), **_OPTIONS))
    yield {"measure": "1000 × 1000 locations, T = 256, s", "value": seconds}
    if find_spec("hetsar") and not bench.tiny:
        small = sdpd.simulate("rook", (20, 20), 256, errors="independent")
        theirs = timed(partial(hetsar_lambda0, small))
        yield {"measure": "hetsar on 20 × 20 locations, s", "value": theirs}
        yield {"measure": "the first over the second", "value": seconds / theirs}
