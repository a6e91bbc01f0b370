"""What the tests of the readers share: a small field, and a panel's values as they are read."""

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.keywords import OPENING
from sdpd_dask.base.options import Options
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.spill import Spill
from sdpd_dask.results.panel_store import read_into

VALUES = np.random.default_rng(0).standard_normal((24, 4, 5))
MONTHS = pd.date_range("2000-01", periods=24, freq="MS")


def grid(values=VALUES, time=None, **attrs):
    steps, rows, columns = values.shape
    time = pd.date_range("2000-01", periods=steps, freq="MS") if time is None else time
    coords = {"time": time, "lat": 40.0 + np.arange(rows), "lon": 10.0 + np.arange(columns)}
    return xr.Dataset({"v": (("time", "lat", "lon"), values, attrs)}, coords)


def opened(data, **options):
    return open_panel(data, Options(OPENING, options))


def values_of(panel):
    """In time order, as (times, *space)."""
    with Spill((len(panel.time.slots), *panel.space.shape), np.dtype(float)) as spill:
        read_into(spill, panel)
        return spill[:]


def assert_reads(data, expected=VALUES, times=MONTHS, tolerance=1e-6, **options):
    panel = opened(data, **options)
    np.testing.assert_allclose(values_of(panel), expected, tolerance, tolerance)
    assert times is None or list(panel.time.ordered) == list(times)
    return panel


def saved(dataset, path, **options):
    dataset.to_netcdf(path, **options)
    return path
