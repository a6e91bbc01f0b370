"""Panels for the benchmarks of speed and scale that `simulate` does not make."""

from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.bench import Bench


def _stored(path: Path, values: xr.DataArray) -> Path:
    """Written under another name first, so that a store which exists is whole."""
    draft = path.with_suffix(".draft")
    values.to_dataset(name="y").to_zarr(draft, mode="w", consolidated=False)
    return draft.rename(path)


def with_gaps(bench: Bench, whole: Path, share: float) -> Path:
    if (path := bench.folder / f"gaps-{whole.name}").exists():
        return path
    y = xr.open_zarr(whole).y.drop_encoding()
    seen = dask.array.random.default_rng(0).random(y.shape, "f4", chunks=y.chunks) >= share
    return _stored(path, y.where(seen))


def noise(bench: Bench, rows: int, columns: int, steps: int) -> Path:
    """White noise in chunks of whole series, which takes no memory to make at any size."""
    if (path := bench.folder / f"noise-{rows}x{columns}-{steps}.zarr").exists():
        return path
    side = int((2**21 / steps) ** 0.5)
    values = dask.array.random.default_rng(0).random(
        (steps, rows, columns), "f4", chunks=(steps, side, side)
    )
    return _stored(path, xr.DataArray(values, dims=("time", "row", "column")))


def smooth_field(bench: Bench) -> Path:
    """As a real field is: smooth, and with a memory and a variance that differ between regions."""
    steps, shape, side = (40, (30, 30), 10) if bench.tiny else (256, (1000, 1000), 84)
    if (path := bench.folder / f"smooth-{shape[0]}.zarr").exists():
        return path
    rng, values = np.random.default_rng(0), np.empty((steps, *shape), np.float32)
    rows, columns = np.indices(shape) / shape[0]
    memory, size, state = 0.5 + 0.45 * rows, 1 + 3 * columns, np.zeros(shape)
    for step in range(steps):
        noise = rng.standard_normal(shape, "f4")
        state = memory * state + size * (gaussian_filter(noise, 8) + 0.002 * noise)
        values[step] = state
    field = xr.DataArray(values, dims=("time", "row", "column"))
    return _stored(path, field.chunk(row=side, column=side))


def daily_sea(bench: Bench) -> tuple[Path, Path]:
    """Ten years of smooth daily maps with land: in chunks of 30 days, and as yearly NetCDF files.

    The land is that of the real sea temperatures, or without them a third of the cells.
    """
    days, shape = (1830, (6, 12)) if bench.tiny else (3650, (180, 360))
    path = bench.folder / f"daily-{days}.zarr"
    if path.exists():
        return path, path.with_suffix("")
    rng = np.random.default_rng(0)
    heights = gaussian_filter(rng.standard_normal(shape), 12)
    land = heights > np.quantile(heights, 2 / 3)
    if bench.data and not bench.tiny:
        land = xr.load_dataset(min(bench.data.glob("sst_global/*.nc")))["sst"][0].isnull().values
    lat, values = np.linspace(89.5, -89.5, shape[0]), np.empty((days, *shape), np.float32)
    state = np.zeros(shape, np.float32)
    for day in range(days):
        state = 0.9 * state + gaussian_filter(rng.standard_normal(shape, "f4"), 2, mode="wrap")
        season = np.cos(2 * np.pi * day / 365.25) * lat / 20
        values[day] = state + (28 * np.cos(np.radians(lat)) + season + 1e-4 * day)[:, None]
    values[:, land] = np.nan
    coords = {
        "time": pd.date_range("2010-01-01", periods=days),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", np.arange(shape[1]) * 360 / shape[1], {"units": "degrees_east"}),
    }
    sea = xr.DataArray(values, coords, ("time", "lat", "lon"), "y")
    path.with_suffix("").mkdir(exist_ok=True)
    packing = {"y": {"zlib": True, "complevel": 1, "chunksizes": (1, *shape)}}
    for year, part in sea.groupby("time.year"):
        part.to_netcdf(path.with_suffix("") / f"{year}.nc", encoding=packing)
    return _stored(path, sea.chunk(time=30)), path.with_suffix("")
