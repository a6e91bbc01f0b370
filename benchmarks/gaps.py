"""Fits through gaps: against known coefficients, and against the fit of a whole real field."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import spearmanr

import sdpd_dask as sdpd
from benchmarks import masks
from benchmarks.bench import Bench, Row, quietly
from benchmarks.fields import drifting_grid, sdpd_grid
from benchmarks.filling_sets import Set, joined, on_grid, sea, sets, station_sets

MASKS: dict[str, masks.Mask] = {
    "10% scattered": partial(masks.scattered, share=0.1),
    "30% scattered": partial(masks.scattered, share=0.3),
    "50% scattered": partial(masks.scattered, share=0.5),
    "50% clouds": masks.clouds,
    "outages": masks.outages,
}
_LOCAL = {"model": "generalized", "equations": "local"}


def hidden(data: xr.DataArray, mask: str, seed: int, places: Any = None) -> xr.DataArray:
    """The data with gaps. `places` are those of a grid's cells, unless given."""
    if places is None:
        places = np.indices(data.shape[1:]).reshape(2, -1).T.astype(float)
    lost = MASKS[mask](len(data), places, np.random.default_rng([seed, 1]))
    return data.where(~lost.reshape(data.shape))


def fit(data: xr.DataArray, weights: Any = "rook", **options: Any) -> xr.Dataset:
    with quietly():
        result = sdpd.fit(data, weights, **options)
    return result.drop_dims("link").assign(trusted=sdpd.trusted(result))


def fits(truths: list[xr.Dataset], mask: str | None, **options: Any) -> xr.Dataset:
    panels = [hidden(t.y, mask, seed) if mask else t.y for seed, t in enumerate(truths)]
    return xr.concat([fit(panel, **options) for panel in panels], "draw")


def percent(condition: xr.DataArray, among: Any = True) -> float:
    return 100 * float(condition.where(among).mean())


def covered(found: xr.Dataset, truth: xr.Dataset, name: str, among: Any = True) -> float:
    """Of the locations that have a standard error."""
    error = found[f"{name}_se"]
    return percent(abs(found[name] - truth[name]) <= 1.96 * error, error.notnull() & among)


def median_error(found: xr.Dataset, truth: xr.Dataset, name: str) -> float:
    """A location without an estimate counts as the worst."""
    return float(abs(found[name] - truth[name]).fillna(np.inf).median())


def sdpd_rows(errors: str, side: int, steps: int, draws: int, **options: Any) -> Iterator[Row]:
    truths = [sdpd_grid(side, steps, errors, seed, restricted=not options) for seed in range(draws)]
    truth, whole = xr.concat([t.drop_dims("time") for t in truths], "draw"), 0.0
    for mask in None, *MASKS:
        found = fits(truths, mask, **options)
        error = median_error(found, truth, "lambda0")
        whole = whole or error
        row = {f"{options.get('model', 'stationary')}: errors": errors, "T": steps}
        row |= {"gaps": mask or "none", "λ0 median error": error, "over whole": error / whole}
        row |= {f"λ{k} covered": covered(found, truth, f"lambda{k}") for k in (0, 1)}
        if options:
            inside = (found.lambda0_lower <= truth.lambda0) & (truth.lambda0 <= found.lambda0_upper)
            row["interval covers"] = percent(inside)
        yield row | {
            "trusted": percent(found.trusted),
            "λ0 covered there": covered(found, truth, "lambda0", found.trusted),
        }


def transport_rows(side: int, steps: int, draws: int) -> Iterator[Row]:
    truths = [drifting_grid(side, steps, 40, seed) for seed in range(draws)]
    inner = {"row": slice(1, -1), "column": slice(1, -1)}
    truth = truths[0].drop_dims("time").isel(inner)
    for mask in None, *MASKS:
        found = fits(truths, mask, model="transport").isel(inner)
        names = ("memory", "exchange", "drift_x")
        row: Row = {"transport: gaps": mask or "none"}
        row |= {f"{name} median error": median_error(found, truth, name) for name in names}
        row |= {f"{name} covered": covered(found, truth, name) for name in names}
        yield row | {"trusted": percent(found.trusted)}


def rank_correlation(found: xr.Dataset, whole: xr.Dataset, name: str) -> float:
    maps = found[name].to_numpy().ravel(), whole[name].to_numpy().ravel()
    return float(spearmanr(*maps, nan_policy="omit").statistic)


def misled(found: xr.Dataset, whole: xr.Dataset, names: tuple[str, ...]) -> float:
    """The share that is trusted, and yet over three standard errors from the whole fit."""
    far = [
        abs(found[name] - whole[name]) > 3 * np.hypot(found[f"{name}_se"], whole[f"{name}_se"])
        for name in names
    ]
    return percent(found.trusted & xr.concat(far, "name").any("name"), whole.n_obs > 0)


def map_rows(case: Set, chosen: dict[str, int]) -> Iterator[Row]:
    """The transport model, against its fit to the whole field. Means over so many of each mask."""
    whole = fit(case.data, **case.options, model="transport")
    names = ("memory", "drift_x", "drift_y", "exchange")
    for mask, draws in chosen.items():
        panels = (hidden(case.data, mask, seed, case.places) for seed in range(draws))
        found = [fit(panel, **case.options, model="transport") for panel in panels]
        ranks = {n: float(np.mean([rank_correlation(f, whole, n) for f in found])) for n in names}
        row: Row = {"rank correlations: set": case.name, "gaps": mask} | ranks
        yield row | {
            "trusted but far off": float(np.mean([misled(f, whole, names) for f in found]))
        }


def real_rows(case: Set) -> Iterator[Row]:
    """The stationary model, against its fit to the whole panel."""
    whole, names = fit(case.data, **case.options), ("lambda0", "lambda1")
    for mask in MASKS:
        found = fit(hidden(case.data, mask, 0, case.places), **case.options)
        row: Row = {"stationary: set": case.name, "gaps": mask}
        row |= {f"λ{k} moves": median_error(found, whole, f"lambda{k}") for k in (0, 1)}
        row |= {"trusted": percent(found.trusted), "without gaps": percent(whole.trusted)}
        yield row | {"trusted but far off": misled(found, whole, names)}


def run(bench: Bench) -> Iterator[Row]:
    if bench.tiny:
        yield from sdpd_rows("smooth", 4, 80, 1)
        yield from transport_rows(5, 80, 1)
        yield from map_rows(air := next(sets(bench)), {"50% clouds": 1})
        yield from real_rows(air)
        return
    for errors, steps in ("paper's", 2000), ("smooth", 2000), ("paper's", 300), ("smooth", 300):
        yield from sdpd_rows(errors, 10, steps, 10)
    for errors in "paper's", "smooth":
        yield from sdpd_rows(errors, 10, 2000, 10, **_LOCAL)
    yield from transport_rows(20, 360, 10)
    if bench.data is None:
        return
    globe, atlantic = bench.data / "sst_global", bench.data / "sst_north_atlantic"
    windows = [
        sea("Pacific window", globe, 10, 200),
        sea("Indian Ocean window", globe, -10, 60),
        sea("Atlantic window", atlantic, 55, -50),
    ]
    for case in [*windows[::2], next(sets(bench)), *islice(station_sets(bench.data), 1, 2)]:
        yield from real_rows(case)
    for case in windows:
        yield from map_rows(case, {"50% scattered": 1, "50% clouds": 5})
    for name, folder, draws in ("North Atlantic", atlantic, 3), ("Global", globe, 1):
        case = on_grid(name, joined(folder, "sst"), anomalies="month")
        yield from map_rows(case, {"50% clouds": draws})
