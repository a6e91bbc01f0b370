"""Simulated panels for the studies of accuracy, and a way to spread the runs over the cores."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench

GRIDS = {25: (5, 5), 100: (10, 10), 400: (20, 20), 500: (20, 25)}


def draw(design: str, locations: int, steps: int, seed: int, **options: Any) -> xr.Dataset:
    shape = GRIDS[locations] if design == "rook" else locations
    return sdpd.simulate(design, shape, steps, seed=seed, **options)


def _quietly(study: Callable[[int], Any], seed: int) -> Any:
    with dask.config.set(scheduler="sync"), warnings.catch_warnings(action="ignore"):
        return study(seed)


def repeated(bench: Bench, studies: Iterable[Callable[[int], Any]], runs: int) -> list[np.ndarray]:
    """For each study, its figures for the seeds 0, 1, … as the rows of an array."""
    if bench.tiny:
        return [np.array([_quietly(study, 0)], float) for study in studies]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        started = [pool.map(partial(_quietly, study), range(runs)) for study in studies]
        return [np.array(list(figures), float) for figures in started]


def covered(result: xr.Dataset, truth: xr.Dataset, name: str) -> float:
    """The share of estimate ± 1.96 standard errors that hold the truth, where there is one."""
    distance = (abs(result[name] - truth[name]) / result[f"{name}_se"]).to_numpy()
    return float(np.mean(distance[np.isfinite(distance)] < 1.959964))


def squared_error(result: xr.Dataset, truth: xr.Dataset, name: str) -> float:
    return float(((result[name] - truth[name]) ** 2).mean())
