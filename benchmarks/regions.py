"""The coverage of `average` on planted fields, and the false alarms of `compare`, in per cent."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly
from benchmarks.fields import drifting_grid, sdpd_grid

MODELS: dict[str, dict[str, Any]] = {
    "transport": {"model": "transport"},
    "stationary": {},
    "generalized": {"model": "generalized", "equations": "local"},
}
_SHOWN = (
    "memory",
    "exchange",
    "drift_x",
    "drift_y",
    "e_folding_time",
    "lambda0",
    "lambda1",
    "lambda2",
)


def boxes(like: xr.DataArray, rows: int, columns: int) -> xr.DataArray:
    """A grid cut into equal boxes."""
    down, across = np.indices(like.shape)
    numbers = down * rows // like.shape[0] * columns + across * columns // like.shape[1]
    return like.copy(data=numbers).rename("box")


def lasting_field(side: int, steps: int, seed: int) -> xr.Dataset:
    """An AR(1) of 0.5 to 0.85 at each cell, whose shocks are broad, and partly shared by all."""
    rng = np.random.default_rng(seed)
    memory = np.add.outer(np.linspace(0.5, 0.7, side), np.linspace(0, 0.15, side))
    y = ndimage.gaussian_filter(
        rng.standard_normal((steps + 50, side, side)), (0, 2, 2), mode="wrap"
    )
    y = y / y.std() + 0.5 * rng.standard_normal((len(y), 1, 1)) + 0.3 * rng.standard_normal(y.shape)
    for t in range(1, len(y)):
        y[t] += memory * y[t - 1]
    truth = {"memory": memory, "e_folding_time": -1 / np.log(memory)}
    truth |= dict.fromkeys(("exchange", "drift_x", "drift_y"), 0 * memory)
    variables = {name: (("row", "column"), values) for name, values in truth.items()}
    return xr.Dataset(variables | {"y": (("time", "row", "column"), y[50:])})


def coverage(draw: Callable[[int], xr.Dataset], options: dict[str, Any], draws: int) -> Row:
    """How often the interval of a quarter of the field holds the true mean of its trusted cells."""
    covered: dict[str, list[np.ndarray]] = {}
    for truth in map(draw, range(draws)):
        fit = sdpd.fit(truth.y, "rook", **options)
        quarters = boxes(fit.status, 2, 2)
        found = sdpd.average(fit, quarters, truth.y)
        trusted, labels = sdpd.trusted(fit).values, quarters.values
        for name in (name for name in _SHOWN if name in found and name in truth):
            for k in np.unique(labels[trusted]):
                mean = truth[name].values[trusted & (labels == k)].mean()
                holds = found[f"{name}_lower"].values[k] <= mean <= found[f"{name}_upper"].values[k]
                covered.setdefault(name, []).append(holds)
    return {name: _percent(values) for name, values in covered.items()}


def anomalies(sst: xr.DataArray) -> np.ndarray:
    """Less each month's mean and a line, as (time, cell), with zero on land."""
    steps = np.arange(len(sst))
    basis = np.linalg.qr(np.column_stack([np.eye(12)[steps % 12], steps]))[0]
    values = np.nan_to_num(sst.values.reshape(len(sst), -1).astype(float))
    return values - basis @ (basis.T @ values)


def new_phases(a: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each frequency is shifted at random, by the same angle everywhere.

    That keeps all covariances between cells, at all lags, and spreads any change over the record.
    """
    waves = fft.rfft(a, axis=0)
    return fft.irfft(waves * np.exp(2j * np.pi * rng.random((len(waves), 1))), len(a), axis=0)


def new_shocks(a: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each cell's AR(1), driven by whole maps of its real shocks from random years.

    That keeps the shocks' heavy tails, and their size in each month of the year.
    """
    memory = np.sum(a[1:] * a[:-1], axis=0) / np.maximum(np.sum(a[:-1] ** 2, axis=0), 1e-30)
    steps = np.arange(-60, len(a))
    drawn = 12 * rng.integers(1, len(a) // 12, len(steps)) + steps % 12
    y = (a[drawn] - memory * a[drawn - 1]) * rng.choice([-1, 1], (len(steps), 1))
    for t in range(1, len(y)):
        y[t] += memory * y[t - 1]
    return y[60:]


def false_alarms(records: Iterable[xr.DataArray], options: dict[str, Any]) -> Iterator[Row]:
    """Between the halves of records in which nothing changes, in 18 boxes and at every cell."""
    regions, cells = list[xr.Dataset](), list[xr.Dataset]()
    for y in records:
        fits = sdpd.fit(y, "rook", window=len(y) // 2, **options)
        halves = fits.isel(window=0), fits.isel(window=1)
        regions.append(sdpd.compare(*halves, boxes(y[0].drop_vars("time"), 3, 6), y))
        cells.append(sdpd.compare(*halves))
    trusted = sum(found.trusted.sum().item() for found in cells) / len(cells) / y[0].count().item()
    for name in (name for name in _SHOWN if name in cells[0]):
        p = np.array([found[f"{name}_p"] for found in regions])
        alarms = [(found[f"{name}_q"] < 0.05).any() for found in cells]
        yield {
            "runs": len(cells),
            "trusted in both": 100 * trusted,
            "estimate": name,
            "regions with p < 0.05": _percent(p[~np.isnan(p)] < 0.05),
            "runs with a cell at q < 0.05": _percent(alarms),
        }


def _percent(flags: Any) -> float | None:
    return 100 * float(np.mean(flags)) if len(flags) else None


def planted(bench: Bench) -> Iterator[Row]:
    side, steps, draws = (8, 60, 1) if bench.tiny else (16, 360, 50)
    fields = {"memory alone": partial(lasting_field, side, steps)}
    fields["drift"] = partial(drifting_grid, side, steps, 40)
    for field, draw in fields.items():
        row = coverage(draw, MODELS["transport"], 2 * draws)
        yield {"field": field, "model": "transport"} | row
    for model in "stationary", "generalized":
        for errors in "independent", "paper's", "smooth":
            draw = partial(sdpd_grid, side, steps, errors, restricted=model == "stationary")
            yield {"errors": errors, "model": model} | coverage(draw, MODELS[model], draws)


def unchanging_panels(bench: Bench) -> Iterator[Row]:
    """The SDPD models on panels of their own, with errors that are smooth in space."""
    side, steps, runs = (8, 120, 1) if bench.tiny else (18, 720, 30)
    for model in "stationary", "generalized":
        draw = partial(sdpd_grid, side, steps, "smooth", restricted=model == "stationary")
        records = (draw(seed).y.assign_coords(time=range(steps)) for seed in range(runs))
        about = {"compared": model, "record": "its own"}
        yield from (about | row for row in false_alarms(records, MODELS[model]))


def unchanging_sea(bench: Bench, folder: Path) -> Iterator[Row]:
    """Every fourth cell between 60°S and 60°N."""
    files, every = sorted(folder.glob("*.nc")), 12 if bench.tiny else 4
    cut = {"lat": slice(30, 150, every), "lon": slice(None, None, every)}
    sst = xr.concat([xr.load_dataset(file).sst.isel(cut) for file in files], "time")
    a, is_sea = anomalies(sst), sst.std("time") > 0.1
    for model, surrogate, runs in (
        ("transport", new_phases, 60),
        ("transport", new_shocks, 60),
        ("stationary", new_shocks, 20),
        ("generalized", new_shocks, 5),
    ):
        draws = (surrogate(a, np.random.default_rng(k)) for k in range(1 if bench.tiny else runs))
        records = (sst.copy(data=y.reshape(sst.shape)).where(is_sea) for y in draws)
        options = MODELS[model] | {"anomalies": "month", "detrend": True}
        about = {"compared": model, "record": f"sea, {surrogate.__name__}"}
        yield from (about | row for row in false_alarms(records, options))


def run(bench: Bench) -> Iterator[Row]:
    with quietly():
        yield from planted(bench)
        yield from unchanging_panels(bench)
        if bench.data is not None:
            yield from unchanging_sea(bench, bench.data / "sst_global")
