"""The transport model on truths that are not its own: exact flows, real radar, and plain AR(1)s."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly
from benchmarks.flows import on_plane, uniform_flow


def transport(data: Any, weights: str = "rook", **options: Any) -> xr.Dataset:
    with quietly():
        return sdpd.fit(data, weights, model="transport", **options)


def against_flow(fit: xr.Dataset, velocity: tuple[float, float]) -> Row:
    """Over all cells, whether trusted or not, of a fit whose velocities are in cells a step."""
    found, errors = (
        np.array([fit[f"velocity_{axis}{ending}"].values.ravel() for axis in "xy"]).T
        for ending in ("", "_se")
    )
    return {
        "scale": float(fit.scale),
        "speed": float(np.nanmedian(found @ velocity) / np.dot(velocity, velocity)),
        "covered": 100 * float(np.mean(np.abs(found - velocity) <= 1.96 * errors)),
        "memory": float(fit.memory.median()),
        "trusted": 100 * float(sdpd.trusted(fit).mean()),
    }


def _flows(bench: Bench) -> Iterator[Row]:
    size = {"side": 20, "steps": 60} if bench.tiny else {"side": 128, "steps": 360}
    for speed in (0.5,) if bench.tiny else (0.5, 2, 4, 8):
        for noise in 0, 0.3:
            for way, (x, y) in {"along x": (1, 0), "diagonal": (0.6, 0.8)}.items():
                velocity, seeds = (speed * x, speed * y), range(1 if speed < 4 else 3)
                fields = (uniform_flow(velocity, noise, seed=seed, **size) for seed in seeds)
                rows = pd.DataFrame(against_flow(transport(y), velocity) for y in fields)
                yield {"cells a step": speed, "noise": noise, "way": way} | rows.mean().to_dict()
    for speed, scale, weights, length in (
        (4, 0, "rook", 2),
        *((1, "auto", weights, 0.7) for weights in ("rook", "queen", "knn:12", "distance:2.5km")),
    ):
        y = on_plane(uniform_flow((speed, 0), length=length, **size | {"side": size["side"] // 2}))
        fit = transport(y, weights, scale=scale)
        in_cells = fit.assign({name: 0.3 * fit[name] for name in fit if "velocity" in str(name)})
        yield {"W": weights, "asked scale": scale, "cells a step": speed} | against_flow(
            in_cells, (speed, 0)
        )


def _uneven_variance(bench: Bench) -> Row:
    y = uniform_flow((0.5, 0), side=16 if bench.tiny else 64, steps=60 if bench.tiny else 360)
    steps = np.interp(np.arange(y.shape[2]) % 16, [2, 6, 10, 14], [1, 3, 3, 1])
    change = transport(y * steps).memory - transport(y).memory
    return {"a map of variance": "threefold slopes", "memory moves by": float(abs(change).max())}


def _short_records(bench: Bench) -> Iterator[Row]:
    side, time = 8 if bench.tiny else 80, pd.date_range("2000", periods=180, freq="MS")
    for memory in 0.5, 0.7, 0.9:
        shocks = np.random.default_rng(0).standard_normal((380, side, side))
        y = xr.DataArray(
            lfilter([1], [1, -memory], shocks, axis=0)[200:], {"time": time}, ("time", "y", "x")
        )
        fit = transport(y, anomalies="month", detrend=True)
        yield {
            "AR(1) over 180 months": memory,
            "bias": float(fit.memory.mean()) - memory,
            "covered": 100 * float((abs(fit.memory - memory) <= 1.96 * fit.memory_se).mean()),
        }


def _radar(bench: Bench) -> Iterator[Row]:
    if bench.data is None or bench.tiny:
        return
    rain = xr.load_dataset(bench.data / "radar_netherlands/knmi_radar.nc").rain
    for name, data in {"rain": rain, "log(1 + 100 rain)": np.log1p(100 * rain)}.items():
        for scale in "auto", 0:
            fit = transport(data, scale=scale)
            yield {
                "radar": name,
                "asked scale": scale,
                "scale": float(fit.scale),
                "along x, m/s": float(fit.velocity_x.median()),
                "along y, m/s": float(fit.velocity_y.median()),
                "trusted": 100 * float(sdpd.trusted(fit).mean()),
            }


def run(bench: Bench) -> Iterator[Row]:
    yield from _flows(bench)
    yield _uneven_variance(bench)
    yield from _short_records(bench)
    yield from _radar(bench)
