"""Gap filling beside its peers, on each data set with each kind of gap. Errors are RMSEs."""

import json
import time
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy.stats import gmean

import sdpd_dask as sdpd
from benchmarks import filling_peers as peers
from benchmarks.bench import Bench, Row, quietly
from benchmarks.filling_sets import Set, sets
from benchmarks.masks import MASKS


def flat(array: xr.DataArray) -> np.ndarray:
    return array.to_numpy().reshape(len(array), -1).astype(float)


def rmse(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def with_gaps(case: Set, hidden: np.ndarray) -> tuple[xr.DataArray, xr.Dataset]:
    """The data without the hidden values, and the fit to them."""
    data = case.data.where(~hidden.reshape(case.data.shape)).rename("y")
    with quietly():
        return data, sdpd.fit(data, **case.options)


def filled(result: xr.Dataset, data: xr.DataArray, method: str) -> tuple[xr.Dataset, float]:
    """The filled panel, and the µs of one core that each value took."""
    start = time.process_time()
    with dask.config.set(scheduler="sync"):
        found = sdpd.fill_gaps(result, data, method=method)
    return found, 1e6 * (time.process_time() - start) / int(found.y.count())


def coverage(found: xr.Dataset, truth: np.ndarray, where: np.ndarray) -> float:
    return 100 * float(
        np.mean(((flat(found.lower) <= truth) & (truth <= flat(found.upper)))[where])
    )


def peers_errors(case: Set, y: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> Row:
    """Each at its better, on centred values or on anomalies. Only a line bridges empty times."""
    terms = peers.calendar(len(y), case.period, case.options.get("detrend", False))
    methods: dict[str, Any] = {"line in time": peers.line_in_time}
    if spatial := hidden[np.isfinite(y).any(axis=1)].any():
        methods |= {"DINEOF": peers.dineof, "soft-impute": peers.soft_impute}
        methods |= {"EM": peers.gaussian_em} if y.shape[1] < 250 else {}
    guesses = {name: peers.about_baselines(method, y, terms) for name, method in methods.items()}
    if spatial:
        guesses["kriging"] = (
            peers.kriging(y, case.places, some) for some in peers.baselines(terms)
        )
    return {name: min(rmse((g - truth)[hidden]) for g in some) for name, some in guesses.items()}


def compare(case: Set, mask: str) -> Row:
    truth = flat(case.data)
    hidden = MASKS[mask](len(truth), case.places, np.random.default_rng(0)) & np.isfinite(truth)
    data, result = with_gaps(case, hidden)
    careful, quick = (filled(result, data, method)[0] for method in ("careful", "quick"))
    ours, quicks = (rmse((flat(found.y) - truth)[hidden]) for found in (careful, quick))
    theirs = peers_errors(case, flat(data), truth, hidden)
    return {
        "data": case.name,
        "mask": mask,
        "careful": ours,
        "on its holes": json.loads(careful.provenance)["filling"]["rmse_on_holes"],
        "quick": quicks,
        **theirs,
        "over best": ours / min(theirs.values()),
        "quick over best": quicks / min(theirs.values()),
        "covers, %": coverage(careful, truth, hidden),
        "quick covers, %": coverage(quick, truth, hidden),
    }


def run(bench: Bench) -> Iterator[Row]:
    masks = ["clouds", "whole times"] if bench.tiny else MASKS
    yield from (rows := [compare(case, mask) for case in sets(bench) for mask in masks])
    for column in "over best", "quick over best":
        ratios = [row[column] for row in rows]
        yield {"ratio": column, "geometric mean": float(gmean(ratios)), "worst": max(ratios)}
