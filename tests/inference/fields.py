"""A small field whose locations err together, for the tests of means and changes."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter


def shared_weather(seed=0, steps=240, memory=0.5, rows=6, columns=8):
    """An AR(1) at each cell from 5°N to 55°N, with half of its shocks' variance shared by all."""
    rng = np.random.default_rng(seed)
    shocks = rng.standard_normal((steps, rows, columns)) + rng.standard_normal((steps, 1, 1))
    coords = {
        "time": pd.date_range("2000-01-01", periods=steps, freq="MS"),
        "lat": ("lat", np.linspace(5, 55, rows), {"units": "degrees_north"}),
        "lon": ("lon", 280 + 10.0 * np.arange(columns), {"units": "degrees_east"}),
    }
    values = lfilter([1], [1, -memory], shocks, axis=0)
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t", {"units": "K"})


def sides(field):
    return xr.where(field.lon < 315, "west", "east")
