"""What holds on real data: between halves of the span, and against placebos with no spillover."""

from collections.abc import Iterator
from typing import Any

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import spearmanr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly
from benchmarks.real import Case

_MAPS = ("memory", "exchange", "drift_x", "drift_y", "drift_east", "drift_north")


def anomalies(data: xr.DataArray, *regressors: np.ndarray, degree: int = 1) -> xr.DataArray:
    """Less a polynomial trend and any further regressors, over numbered times."""
    x = np.column_stack([np.vander(np.linspace(-1, 1, len(data)), degree + 1), *regressors])
    y = data.to_numpy().reshape(len(data), -1).astype(float)
    left = y - x @ np.linalg.lstsq(x, np.nan_to_num(y))[0]
    left[:, ~(left.std(axis=0) > 1e-3)] = np.nan
    return data.copy(data=left.reshape(data.shape)).drop_vars(
        [name for name, labels in data.coords.items() if "time" in labels.dims]
    )


def cases(bench: Bench) -> Iterator[Case]:
    air = xr.load_dataset(f"{iris_sample_data.path}/A1B_north_america.nc")["air_temperature"]
    yield Case("air", anomalies(air[:, :6, :6] if bench.tiny else air, degree=3), "rook", {})
    if bench.data is None or bench.tiny:
        return
    months = np.eye(12)[np.arange(360) % 12, 1:]
    sst = xr.load_dataset(bench.data / "sst_north_atlantic/sst.mon.mean.nc")["sst"]
    yield Case("Atlantic", anomalies(sst, months), "rook", {})
    sst = xr.concat(
        [xr.load_dataset(f)["sst"] for f in sorted(bench.data.glob("sst_global/*.nc"))], "time"
    )
    yield Case(
        "Pacific", anomalies(sst.sel(lat=slice(15, -15), lon=slice(180, 250)), months), "rook", {}
    )

    speed = pd.read_csv(bench.data / "traffic/los_speed.csv").to_numpy()[:1440]
    roads = np.loadtxt(bench.data / "traffic/los_adj.csv", delimiter=",") * (1 - np.eye(207))
    speeds = anomalies(xr.DataArray(speed, dims=("time", "sensor")), degree=0)
    yield Case("traffic", speeds, roads, {"normalize": "l1"})

    table = pd.read_csv(bench.data / "pm10_germany/pm10.csv", index_col=0).iloc[-1460:]
    table = table.loc[:, table.isna().mean() < 0.07].interpolate(limit_direction="both")
    year = 2 * np.pi * np.arange(len(table)) / 365.25
    logs = xr.DataArray(np.log(table.clip(lower=1)), dims=("time", "station"))
    stations = {"coordinates": bench.data / "pm10_germany/stations.csv"}
    yield Case("PM10", anomalies(logs, np.sin(year), np.cos(year)), "knn:5", stations)

    income = pd.read_csv(bench.data / "us_income/usjoin.csv").iloc[:, 2:].to_numpy(float).T
    growth = xr.DataArray(100 * np.diff(np.log(income), axis=0), dims=("time", "state"))
    yield Case(
        "income",
        anomalies(growth, degree=0),
        bench.data / "us_income/states48.gal",
        {"normalize": "l1"},
    )


def ar1_slopes(y: np.ndarray) -> np.ndarray:
    return np.sum(y[1:] * y[:-1], axis=0) / np.sum(y[:-1] ** 2, axis=0)


def placebo(data: xr.DataArray, seed: int) -> xr.DataArray:
    """Each location's AR(1), driven by whole maps of innovations drawn at random times."""
    y, slopes = data.to_numpy(), ar1_slopes(data.to_numpy())
    times = np.random.default_rng(seed).integers(1, len(y), len(y) + 100)
    drawn = y[times] - slopes * y[times - 1]
    for t in range(1, len(drawn)):
        drawn[t] += slopes * drawn[t - 1]
    return data.copy(data=drawn[100:])


def significant(fit: xr.Dataset, name: str) -> float:
    known = fit[name].notnull()
    return 100 * float((abs(fit[name]) > 1.96 * fit[f"{name}_se"]).sum() / known.sum())


def over_ar1(fits: list[xr.Dataset], halves: list[xr.DataArray], options: dict[str, Any]) -> float:
    """The RMSE of each half's plain one-step forecasts of the other, over that of its AR(1)."""
    squares = np.zeros(2)
    for fit, own, other in zip(fits, halves, halves[::-1], strict=True):
        y, slopes = (
            (other - other.mean("time")).to_numpy(),
            ar1_slopes((own - own.mean("time")).values),
        )
        errors = np.array([sdpd.residuals(fit, other, **options)[2:], y[2:] - slopes * y[1:-1]])
        squares += np.sum(errors[:, np.isfinite(errors).all(axis=0)] ** 2, axis=1)
    return float(np.sqrt(squares[0] / squares[1]))


def rows_of(case: Case, placebos: int) -> Iterator[Row]:
    def fit(data: xr.DataArray, **options: Any) -> xr.Dataset:
        return sdpd.fit(data, case.weights, **case.options, **options)

    halves = [case.data[: len(case.data) // 2], case.data[len(case.data) // 2 :]]
    fakes = [placebo(case.data, seed) for seed in range(placebos)]
    whole, *parts = (fit(data, model="transport") for data in (case.data, *halves))
    on_fakes = [fit(data, model="transport") for data in fakes]
    for name in [name for name in _MAPS if name in whole][:4]:
        maps = [part[name].values.ravel() for part in parts]
        yield {
            "transport on": case.name,
            "map": name,
            "halves": spearmanr(*maps, nan_policy="omit")[0],
            "significant": significant(whole, name),
            "on placebos": np.mean([significant(fake, name) for fake in on_fakes])
            if name != "memory"
            else None,
        }
    diagnosis = sdpd.diagnose(whole, case.data)
    yield {
        "forecasts of": case.name,
        "largest root": diagnosis.checks["stationary"].facts["largest_root"],
        "RMSE over AR(1)'s": over_ar1(parts, halves, {}),
    }
    row: Row = {"trusted on": case.name}
    for label, options in {
        "all": {"model": "generalized"},
        "local": {"model": "generalized", "equations": "local"},
        "likelihood": {"model": "generalized", "estimator": "likelihood"},
        "efficient": {"estimator": "efficient"},
    }.items():
        found = [fit(data, **options) for data in (case.data, *fakes)]
        shares = [100 * float(sdpd.trusted(f).sum() / f.lambda1.notnull().sum()) for f in found]
        row |= {label: shares[0], f"{label}, placebos": np.mean(shares[1:])}
    yield row
    diagnosis = sdpd.diagnose(fit(case.data), case.data)
    facts = diagnosis.checks["placebo"].facts
    medians = {"λ0": facts["median_lambda0"], "on its placebo": facts["placebo_median_lambda0"]}
    yield (
        {"diagnose on": case.name}
        | medians
        | {"distance": facts["distance"], "advice": diagnosis.model}
    )


def run(bench: Bench) -> Iterator[Row]:
    with quietly():
        rows = [row for case in cases(bench) for row in rows_of(case, 1 if bench.tiny else 5)]
    tables = list(dict.fromkeys(next(iter(row)) for row in rows))
    yield from sorted(rows, key=lambda row: tables.index(next(iter(row))))
    if bench.data is None or bench.tiny:
        return
    files = bench.data / "sst_global/*.nc"
    east = sdpd.fit(files, "rook", model="transport", anomalies="month", detrend=True).drift_east
    for region, (lat, lon) in {
        "40–55°S": ((-40, -55), (0, 360)),
        "North Atlantic, 38–50°N, 60–20°W": ((50, 38), (300, 340)),
        "North Pacific, 35–48°N, 150°E–140°W": ((48, 35), (150, 220)),
        "equatorial Pacific, 3°S–3°N, 180–110°W": ((3, -3), (180, 250)),
    }.items():
        speeds = east.sel(lat=slice(*lat), lon=slice(*lon))
        eastward = 100 * float((speeds > 0).sum() / speeds.count())
        yield {
            "global SST": region,
            "eastward": eastward,
            "median, cm/s": 100 * float(speeds.median()),
        }
