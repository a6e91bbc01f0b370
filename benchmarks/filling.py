"""Gap filling beside its peers, at the edges of patches, and at scale. Errors are RMSEs."""

import os
import time
from collections.abc import Iterator
from typing import Any

import dask
import numpy as np
import psutil
import xarray as xr
from scipy.stats import gmean

import sdpd_dask as sdpd
from benchmarks import filling_peers as peers
from benchmarks.bench import Bench, Row, quietly, watching
from benchmarks.filling_sets import Set, joined, on_grid, sea, sets
from benchmarks.masks import MASKS, clouds
from sdpd_dask.filling.patches import Patches

#: On the larger fields, clouds are as wide, in cells, as on the windows of 20 × 28.
CLOUD_WIDTH = 3.4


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
    ours, theirs = (
        rmse((flat(careful.y) - truth)[hidden]),
        peers_errors(case, flat(data), truth, hidden),
    )
    return {
        "data": case.name,
        "mask": mask,
        "careful": ours,
        "quick": rmse((flat(quick.y) - truth)[hidden]),
        **theirs,
        "over best": ours / min(theirs.values()),
        "covers, %": coverage(careful, truth, hidden),
        "quick covers, %": coverage(quick, truth, hidden),
    }


def against_peers(bench: Bench) -> Iterator[Row]:
    ratios = []
    for case in sets(bench):
        for mask in ["clouds", "whole times"] if bench.tiny else MASKS:
            ratios.append((row := compare(case, mask))["over best"])
            yield row
    yield {"cases": len(ratios), "geometric mean": float(gmean(ratios)), "worst": max(ratios)}


def seams(found: xr.Dataset, truth: np.ndarray, result: xr.Dataset) -> Row:
    """Errors at the patches' edges over those inside: of values, and of neighbours' differences."""
    links = sdpd.weights_matrix(result)
    patch = np.empty(links.shape[0], int)
    for number, core in enumerate(Patches.along(links, len(truth)).cores):
        patch[core] = number
    errors = np.where(flat(found.filled), flat(found.y) - truth, np.nan).astype(np.float32)
    here, there = (ends[::3] for ends in links.nonzero())
    crossing = patch[here] != patch[there]
    values, steps = errors[:, here] ** 2, (errors[:, here] - errors[:, there]) ** 2
    return {
        name: float(np.sqrt(np.nanmean(squares[:, crossing]) / np.nanmean(squares[:, ~crossing])))
        for name, squares in (("at edges over inside", values), ("the same for steps", steps))
        if crossing.any()
    }


def under_clouds(case: Set) -> tuple[xr.DataArray, xr.Dataset]:
    rng = np.random.default_rng(0)
    return with_gaps(case, clouds(len(case.data), case.places, rng, CLOUD_WIDTH))


def scores(case: Set, found: xr.Dataset, result: xr.Dataset, cost: float, careful: bool) -> Row:
    truth, gaps = flat(case.data), flat(found.filled) > 0
    return {
        "field": case.name,
        "method": "careful" if careful else "quick",
        "values": int(found.y.count()),
        "µs a value": cost,
        "error": rmse((flat(found.y) - truth)[gaps]),
        "covers, %": coverage(found, truth, gaps),
        **(seams(found, truth, result) if careful else {}),
    }


def growing(bench: Bench) -> Iterator[Row]:
    """Ever larger parts of the Pacific under clouds, on one thread."""
    for rows, columns in (20, 28), (50, 90):
        case = sea(f"Pacific, {rows} × {columns}", bench.data / "sst_global", 0, 180, rows, columns)
        data, result = under_clouds(case)
        for method in "careful", "quick":
            found, cost = filled(result, data, method)
            yield scores(case, found, result, cost, method == "careful")


def whole_ocean(bench: Bench) -> Row:
    """From store to store on two workers of 1 GiB. The cost is the CPU time of all processes."""
    case = on_grid("global", joined(bench.data / "sst_global", "sst"), anomalies="month")
    data, result = under_clouds(case)
    data.drop_encoding().to_zarr(
        source := bench.folder / "cloudy.zarr", mode="w", consolidated=False
    )
    with bench.cluster() as client, watching(os.getpid()) as peaks:
        workers = list(client.run(os.getpid).values())

        def seconds() -> float:
            return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in (os.getpid(), *workers))

        start, found = seconds(), sdpd.fill_gaps(result, source, output=bench.output())
        spent = seconds() - start
    row = scores(case, found.load(), result, 1e6 * spent / int(found.y.count()), careful=True)
    return row | {"worker's peak, MiB": max(peaks[pid] for pid in workers) >> 20}


def run(bench: Bench) -> Iterator[Row]:
    yield from against_peers(bench)
    if bench.data is not None and not bench.tiny:
        yield from growing(bench)
        yield whole_ocean(bench)
