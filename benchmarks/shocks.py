"""Shared shocks that last: whether `diagnose` finds them, and whether `factors` takes them out."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from scipy.signal import lfilter

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly
from benchmarks.fields import drifting_grid, sdpd_grid

MODELS: dict[str, dict[str, Any]] = {
    "stationary": {},
    "generalized": {"model": "generalized", "equations": "local"},
    "transport": {"model": "transport"},
}


def lasting_shocks(count: int, side: int, steps: int, seed: int) -> np.ndarray:
    """AR(1) series of variance about 1/2, to which the response has a slope across the grid."""
    rng, slope = np.random.default_rng([seed, 1]), np.linspace(0, 1, side)
    first, second = (lfilter([0.3], [1, -phi], rng.standard_normal(steps)) for phi in (0.9, 0.85))
    maps = first[:, None, None] * (0.3 + 2.5 * slope) * np.ones((side, 1))
    return maps + (count > 1) * second[:, None, None] * (3 * slope[:, None] - 1.5)


def _alarm(data: Any, options: dict[str, Any]) -> bool:
    return (
        sdpd.diagnose(sdpd.fit(data, "rook", **options), data).checks["placebo"].verdict
        == "problem"
    )


def significant(fit: xr.Dataset) -> float:
    """The larger share of cells, among the maps of spillover, that differ from zero at 5%."""
    if "lambda0_lower" in fit:
        return 100 * float(((fit.lambda0_lower > 0) | (fit.lambda0_upper < 0)).mean())
    names = [name for name in ("lambda0", "exchange", "drift_x") if name in fit]
    return max(100 * float((abs(fit[n]) > 1.96 * fit[f"{n}_se"]).mean()) for n in names)


def _without_spillover(side: int, steps: int, runs: int) -> Iterator[Row]:
    for count in 1, 2:
        panels = [
            lasting_shocks(count, side, steps, seed)
            + np.random.default_rng(seed).standard_normal((steps, side, side))
            for seed in range(runs)
        ]
        for model, options in MODELS.items():
            shares = [
                np.mean(
                    [significant(sdpd.fit(y, "rook", factors=n, **options)) for y in panels[:5]]
                )
                for n in (0, count)
            ]
            yield {
                "lasting shocks": count,
                "model": model,
                "diagnose says so": 100 * np.mean([_alarm(y, options) for y in panels]),
                "significant": shares[0],
                "with factors": shares[1],
            }


def _with_spillover(side: int, steps: int, runs: int) -> Iterator[Row]:
    truths = [sdpd_grid(side, steps, "independent", seed) for seed in range(min(runs, 5))]
    for count in 1, 2:
        for model in "stationary", "generalized":
            errors = []
            for seed, truth in enumerate(truths):
                shocked = truth.y + lasting_shocks(count, side, steps, seed)
                cases = (truth.y, 0), (shocked, 0), (shocked, count)
                fits = (sdpd.fit(y, "rook", factors=n, **MODELS[model]) for y, n in cases)
                errors.append([float(abs(fit.lambda0 - truth.lambda0).median()) for fit in fits])
            names = ("error of λ0 without them", "with them", "with factors")
            means = dict(zip(names, np.mean(errors, axis=0), strict=True))
            yield {"spillover and lasting shocks": count, "model": model} | means


def _false_alarms(side: int, steps: int, runs: int) -> Iterator[Row]:
    for model, errors in (
        ("stationary", "independent"),
        ("stationary", "paper's"),
        ("generalized", "paper's"),
        ("transport", "smooth"),
    ):
        panels = (
            drifting_grid(side, steps, 40, seed)
            if errors == "smooth"
            else sdpd_grid(side, steps, errors, seed)
            for seed in range(runs)
        )
        alarms = [_alarm(panel.y, MODELS[model]) for panel in panels]
        yield {"spillover only": model, "errors": errors, "false alarms": 100 * np.mean(alarms)}


def run(bench: Bench) -> Iterator[Row]:
    size = (6, 60, 1) if bench.tiny else (16, 400, 20)
    with quietly():
        yield from _without_spillover(*size)
        yield from _with_spillover(*size)
        yield from _false_alarms(*size)
