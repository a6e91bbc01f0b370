"""Forecasts of the last fifth of the times: RMSE beside the peers', and the intervals' coverage.

The coverage is found once more, with the last quarter of each record left out.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly
from benchmarks.draws import draw, repeated
from benchmarks.forecast_cases import Case, cases, ruled_by_patterns
from benchmarks.forecast_peers import peers_errors
from sdpd_dask.forecasting.kernels.peers import margins

HORIZONS = (1, 3, 6)
COLUMNS = ("over AR(1)", "over the formula", "covered", "at step 3")


def by_season(scores: xr.Dataset) -> np.ndarray:
    """The coverage in each of the year's four seasons or the day's quarters, or on each weekday."""
    for name, shift in {"month": 1, "hour": 0, "phase": 0}.items():
        if f"coverage_by_{name}" in scores:
            quarters = np.roll(scores[f"coverage_by_{name}"], shift).reshape(4, -1)
            return np.nanmean(quarters[~np.isnan(quarters).all(axis=1)], axis=1)
    return np.atleast_1d(scores.get("coverage_by_weekday", scores.coverage))


def real_rows(case: Case) -> Iterator[Row]:
    with quietly():
        scores = sdpd.backtest(case.data, case.weights, max(HORIZONS), **case.options)
        shorter = case.data[: 3 * len(case.data) // 4]
        earlier = sdpd.backtest(shorter, case.weights, max(HORIZONS), **case.options).coverage
    is_scored = scores.local_rmse[0, 0].notnull().to_numpy().ravel()
    y = case.data.to_numpy().reshape(len(case.data), -1)[:, is_scored].astype(float)
    known, trend = len(y) - round(len(y) / 5), "detrend" in case.options
    peers = peers_errors(y, known, HORIZONS, case.period, trend, case.centred)
    for k, horizon in enumerate(HORIZONS):
        errors, found = {name: rmse[k] for name, rmse in peers.items()}, scores.sel(horizon=horizon)
        best, rmse = min(errors, key=errors.__getitem__), found.rmse.sel(forecaster="model").item()
        yield {
            "data": case.name,
            "horizon": horizon,
            "over AR(1)": rmse / errors["AR(1)"],
            "best peer": best,
            "over the best": rmse / errors[best],
            "formula over learnt": found.rmse.sel(forecaster="formula").item() / rmse,
            "covered": found.coverage.item(),
            "least in a season": float(by_season(found).min()),
            "most in a season": float(by_season(found).max()),
            "covered in an earlier span": earlier.sel(horizon=horizon).item(),
        }


def study(model: str, design: str, p: int, steps: int, estimator: Any, seed: int) -> list[float]:
    truth = draw(design, p, steps, seed, model=model)
    scores = sdpd.backtest(truth, truth, 3, model=model, estimator=estimator)
    rmse = scores.rmse.sel(horizon=1).to_series()
    return [*(rmse["model"] / rmse[["ar1", "formula"]]), *scores.coverage.values[[0, 2]]]


def error_bars_cover(origins: int, memory: float, runs: int) -> float:
    """For two forecasters whose errors share a part, persist, and are alike at all locations."""
    shocks = np.random.default_rng(0).standard_normal((runs, 2, 50 + origins))
    shared, own = lfilter([(1 - memory**2) ** 0.5], [1, -memory], shocks)[..., 50:].swapaxes(0, 1)
    squares = np.stack([shared, shared + 0.5 * own], axis=1) ** 2
    found = np.diff(np.sqrt(squares.mean(axis=2)))[:, 0]
    half = np.array([margins(one, np.ones(origins))[1] for one in squares])
    return float(np.mean(np.abs(found - (1.25**0.5 - 1)) <= half))


def run(bench: Bench) -> Iterator[Row]:
    rows = [row for case in cases(bench) for row in real_rows(case)]
    yield from rows
    ratios = [row["over the best"] for row in rows]
    yield {"geometric mean over the best peer": float(np.exp(np.mean(np.log(ratios))))}

    for patterns in () if bench.tiny else (10, 24, 36):
        field = ruled_by_patterns(24, 1000, patterns, seed=patterns)
        yield from real_rows(Case(f"{patterns} simulated patterns", field, "rook", {}))

    cells = [
        *(("stationary", design, 100, t, None) for design in ("W2", "rook") for t in (100, 1000)),
        ("stationary", "W2", 100, 1000, "efficient"),
        ("generalized", "W2", 100, 1000, None),
        ("classic", "rook", 100, 1000, None),
    ][: 1 if bench.tiny else None]
    studies = repeated(bench, [partial(study, *cell) for cell in cells], 10)
    for cell, found in zip(cells, studies, strict=True):
        row = {"simulated": cell[4] or cell[0], "W": cell[1], "T": cell[3]}
        means = dict(zip(COLUMNS, found.mean(axis=0), strict=True))
        yield row | means | {"worst over the formula": found[:, 1].max()}

    for origins, memory in ((20, 0.5), (70, 0.5), (70, 0.8), (400, 0.8)):
        covered = error_bars_cover(origins, memory, 20 if bench.tiny else 2000)
        yield {"origins": origins, "errors' memory": memory, "95% error bars cover": covered}
