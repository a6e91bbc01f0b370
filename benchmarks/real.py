"""The real data sets, whole, each with its W."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.bench import Bench


class Case(NamedTuple):
    name: str
    data: xr.DataArray
    weights: Any
    options: dict[str, Any]


def cases(bench: Bench) -> Iterator[Case]:
    air = xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")["air_temperature"]
    yield Case("air temperature", air[:, :8, :8] if bench.tiny else air, "rook", {"detrend": True})
    if bench.data is None or bench.tiny:
        return
    sst = xr.load_dataset(bench.data / "sst_north_atlantic/sst.mon.mean.nc")["sst"]
    yield Case("North Atlantic SST", sst, "rook", {"anomalies": "month"})
    files = sorted(bench.data.glob("sst_global/*.nc"))
    sst = xr.concat([xr.load_dataset(file)["sst"] for file in files], "time")
    yield Case("global SST", sst, "rook", {"anomalies": "month"})

    speed = xr.DataArray(
        pd.read_csv(bench.data / "traffic/los_speed.csv").to_numpy(), dims=("time", "sensor")
    )
    roads = np.loadtxt(bench.data / "traffic/los_adj.csv", delimiter=",")
    yield Case("traffic", speed, roads * (1 - np.eye(len(roads))), {"normalize": "l1"})

    table = pd.read_csv(bench.data / "pm10_germany/pm10.csv", index_col=0, parse_dates=True)
    pm10 = xr.DataArray(table, dims=("time", "station"))
    yield Case("PM10", pm10, "knn:5", {"coordinates": bench.data / "pm10_germany/stations.csv"})
