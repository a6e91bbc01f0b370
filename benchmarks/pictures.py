"""The time to draw a million cells and encode the PNG, against that for ten thousand."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly, timed


def _subjects(side: int) -> Iterator[tuple[str, Any]]:
    """Noise all over the globe, on each kind of grid."""
    values = np.random.default_rng(0).random((12, side, side), "f4")
    axes = {"lat": np.linspace(-89, 89, side), "lon": np.arange(side) * 360 / side}
    panel = xr.DataArray(values, axes, ("time", "lat", "lon"))
    yield "regular grid", panel[0]
    lat, lon = xr.broadcast(panel.lat, panel.lon + panel.lat / 9)
    bent = {"lat": (("j", "i"), lat.values), "lon": (("j", "i"), lon.values)}
    yield "curvilinear grid", xr.DataArray(values[0], bent, ("j", "i"))
    yield "mesh", panel[0].stack(cell=("lat", "lon")).reset_index("cell")
    with quietly():
        fit = sdpd.fit(panel, "rook", model="transport", smoothing=0)
    yield "transport fit: two maps and arrows", fit


def _seconds(subject: Any) -> float:
    return timed(lambda: sdpd.plot(subject).savefig(io.BytesIO(), format="png"))


def run(bench: Bench) -> Iterator[Row]:
    pairs = zip(_subjects(100), _subjects(10 if bench.tiny else 1000), strict=True)
    for (case, small), (_, large) in pairs:
        few = min(_seconds(small) for _ in range(bench.repeats))
        many = min(_seconds(large) for _ in range(bench.repeats))
        yield {"case": case, "seconds": many, "times_that_of_10000_cells": many / few}
        if bench.tiny:
            return
