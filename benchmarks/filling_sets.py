"""The real data sets of the gap-filling study, small enough for the peers' dense algebra."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.bench import Bench


class Set(NamedTuple):
    name: str
    data: xr.DataArray
    places: np.ndarray  #: (p, 2) plane coordinates, for clouds and for kriging.
    #: The arguments of the fit, beside the data.
    options: dict[str, Any]
    #: The steps in the cycle that those remove.
    period: int = 0


def on_grid(name: str, data: xr.DataArray, period: int = 0, **options: Any) -> Set:
    cells = np.indices(data.shape[1:]).reshape(2, -1).T.astype(float)
    return Set(name, data, cells, {"weights": "rook", **options}, period)


def joined(folder: Path, name: str, **window: slice) -> xr.DataArray:
    parts = []
    for file in sorted(folder.glob("*.nc")):
        with xr.open_dataset(file) as dataset:
            parts.append(dataset[name].sel(window).load())
    return xr.concat(parts, "time")


def sea(name: str, folder: Path, north: int, west: int, rows: int = 20, columns: int = 28) -> Set:
    window = {"lat": slice(north, north - rows), "lon": slice(west, west + columns)}
    return on_grid(name, joined(folder, "sst", **window), 12, anomalies="month")


def _stations(name: str, table: pd.DataFrame, degrees: Any, period: int = 0, **options: Any) -> Set:
    lon, lat = np.asarray(degrees, float).T
    data = xr.DataArray(table.to_numpy(), {"time": table.index.to_numpy()}, ("time", "place"))
    data = data.assign_coords(lon=("place", lon), lat=("place", lat))
    places = np.c_[lon * np.cos(np.radians(lat.mean())), lat]
    return Set(name, data, places, {"weights": "knn:5", **options}, period)


def sets(bench: Bench) -> Iterator[Set]:
    air = xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")["air_temperature"]
    air = air[:60, :4, :5] if bench.tiny else air[:, 8:28, 10:38]
    yield on_grid("air temperature", air, detrend=True)
    if bench.data is None or bench.tiny:
        return
    yield sea("Pacific SST", bench.data / "sst_global", 10, 200)
    yield sea("Indian Ocean SST", bench.data / "sst_global", -10, 60)
    yield sea("Atlantic SST", bench.data / "sst_north_atlantic", 55, -50)
    sun = joined(bench.data / "era5_packed", "ssr")[:, 60:80, 70:98] / 3600
    yield on_grid("solar radiation", sun, 24, anomalies="hour")
    yield from station_sets(bench.data)


def station_sets(folder: Path) -> Iterator[Set]:
    speed = pd.read_csv(folder / "traffic/los_speed.csv")[:1152]
    sensors = pd.read_csv(folder / "traffic/graph_sensor_locations.csv")[["longitude", "latitude"]]
    roads = np.loadtxt(folder / "traffic/los_adj.csv", delimiter=",")
    np.fill_diagonal(roads, 0)
    yield _stations("traffic", speed, sensors, weights=roads, normalize="l1")

    pm10 = pd.read_csv(folder / "pm10_germany/pm10.csv", index_col=0, parse_dates=True)[-1500:]
    pm10 = pm10.loc[:, pm10.notna().mean() > 0.5]
    stations = pd.read_csv(folder / "pm10_germany/stations.csv", index_col=0).loc[pm10.columns]
    yield _stations("PM10", pm10, stations[["lon", "lat"]])

    import pyogrio

    income = pd.read_csv(folder / "us_income/usjoin.csv", index_col=0).iloc[:, 1:].T
    growth = (100 * np.log(income).diff()[1:]).reset_index(drop=True)
    shapes = folder / "us_income_shapes/us48.shp"
    names = pyogrio.raw.read(shapes, columns=["STATE_NAME"], read_geometry=False)[3][0]
    corners = pyogrio.read_bounds(shapes)[1]
    middles = pd.DataFrame((corners[:2] + corners[2:]).T / 2, names).groupby(level=0).first()
    borders = {"weights": folder / "us_income/states48.gal", "normalize": "l1"}
    yield _stations("income growth", growth, middles.loc[growth.columns], **borders)

    rows = pd.read_csv(folder / "covid_italy/dpc-covid19-ita-province.csv").query("lat > 0")
    totals = rows.pivot(index="data", columns="codice_provincia", values="totale_casi")
    cases = np.log1p(totals.diff()[1:].clip(lower=0)).reset_index(drop=True)
    yield _stations("COVID-19", cases, rows.groupby("codice_provincia")[["long", "lat"]].first())
