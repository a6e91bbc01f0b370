"""The real data sets on which forecasts are scored, and one simulated field."""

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
    #: The length in steps of the cycle that the peers remove.
    period: int = 0
    #: Whether the peers may also run on values less only their mean.
    centred: bool = False


def ruled_by_patterns(side: int, steps: int, patterns: int, seed: int) -> xr.DataArray:
    """The smoothest `patterns` standing waves of a square, under white noise of half their size.

    Their amplitudes follow a VAR(1) that mixes them all by a random rotation, and keeps 0.9.
    """
    rng, cells = np.random.default_rng(seed), (np.arange(side) + 0.5) * np.pi / side
    numbers = sorted(np.ndindex(side, side), key=lambda pair: np.hypot(*pair))[1 : patterns + 1]
    waves = np.array([np.outer(np.cos(j * cells), np.cos(k * cells)) for j, k in numbers])
    step = 0.9 * np.linalg.qr(rng.standard_normal((patterns, patterns)))[0]
    amplitudes = rng.standard_normal((50 + steps, patterns))
    for t in range(1, len(amplitudes)):
        amplitudes[t] += step @ amplitudes[t - 1]
    y = np.tensordot(amplitudes[50:], waves, 1)
    return xr.DataArray(y / y.std() + 0.5 * rng.standard_normal(y.shape), dims=("time", "y", "x"))


def cases(bench: Bench) -> Iterator[Case]:
    air = xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")["air_temperature"]
    air = air[:, :6, :6] if bench.tiny else air
    yield Case("air temperature", air, "rook", {"detrend": True}, centred=True)
    if (folder := bench.data) is None or bench.tiny:
        return

    def joined(pattern: str, name: str) -> xr.DataArray:
        return xr.concat([xr.load_dataset(f)[name] for f in sorted(folder.glob(pattern))], "time")

    monthly = {"anomalies": "month"}
    yield Case("Atlantic SST", joined("sst_north_atlantic/*.nc", "sst"), "rook", monthly, 12)
    oceans = joined("sst_global/*.nc", "sst")
    pacific = oceans.sel(lat=slice(15, -15), lon=slice(180, 250))
    yield Case("Pacific SST", pacific, "rook", monthly, 12)
    yield Case("global SST", oceans[:, ::4, ::4], "rook", monthly, 12)
    sun = joined("era5_packed/*.nc", "ssr")[:, -40:, :50] / 3600
    yield Case("solar radiation", sun, "rook", {"anomalies": "hour"}, 24)

    speed = pd.read_csv(folder / "traffic/los_speed.csv").to_numpy()
    roads = np.loadtxt(folder / "traffic/los_adj.csv", delimiter=",") * (1 - np.eye(207))
    speeds, daily = xr.DataArray(speed, dims=("time", "sensor")), {"anomalies": 288}
    yield Case("traffic", speeds, roads, daily | {"normalize": "l1"}, 288, True)

    table = pd.read_csv(folder / "pm10_germany/pm10.csv", index_col=0, parse_dates=True)[-1500:]
    pm10 = xr.DataArray(table.loc[:, table.notna().mean() > 0.5], dims=("time", "station"))
    options = {"anomalies": "month", "coordinates": folder / "pm10_germany/stations.csv"}
    yield Case("PM10", pm10, "knn:5", options, 365)

    income = pd.read_csv(folder / "us_income/usjoin.csv").iloc[:, 2:].to_numpy(float).T
    growth = xr.DataArray(100 * np.diff(np.log(income), axis=0), dims=("time", "state"))
    yield Case("income growth", growth, folder / "us_income/states48.gal", {"normalize": "l1"})

    rows = pd.read_csv(folder / "covid_italy/dpc-covid19-ita-province.csv").query("lat > 0")
    rows["time"] = pd.to_datetime(rows["data"].str[:10])
    totals = rows.pivot(index="time", columns="codice_provincia", values="totale_casi")
    places = rows.groupby("codice_provincia")[["lat", "long"]].last()
    new = xr.DataArray(np.log1p(totals.diff()[1:].clip(lower=0)), dims=("time", "province"))
    new = new.assign_coords(lat=("province", places["lat"]), lon=("province", places["long"]))
    yield Case("Covid cases", new, "knn:5", {"anomalies": "weekday"}, 7, True)
