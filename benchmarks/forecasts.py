"""One-step RMSE on the last fifth of the times, over AR(1)'s; and coverage of 90% intervals."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from benchmarks.draws import draw, repeated
from benchmarks.real import cases

COLUMNS = ("guarded", "plain", "guarded over plain", "lim", "persistence", "covered", "at step 3")


def scores(data: Any, weights: Any, **options: Any) -> list[float]:
    guarded = sdpd.backtest(data, weights, **options)
    rmse = guarded.rmse.sel(horizon=1).to_series()
    plain = (
        sdpd.backtest(data, weights, 1, guard=False, **options).rmse.sel(forecaster="model").item()
    )
    ratios = [rmse["model"] / rmse["ar1"], plain / rmse["ar1"], rmse["model"] / plain]
    return [*ratios, *rmse[["lim", "persistence"]] / rmse["ar1"], *guarded.coverage.values[[0, 2]]]


def study(model: str, design: str, p: int, steps: int, estimator: Any, seed: int) -> list[float]:
    truth = draw(design, p, steps, seed, model=model)
    return scores(truth, truth, model=model, estimator=estimator)


def run(bench: Bench) -> Iterator[Row]:
    for case in cases(bench):
        if case.name != "PM10":
            found = scores(case.data, case.weights, **case.options)
            yield {"data": case.name} | dict(zip(COLUMNS, found, strict=True))
    cells = [
        *(("stationary", d, 100, t, None) for d in ("W1", "W2", "W3", "rook") for t in (100, 1000)),
        ("stationary", "W2", 100, 1000, "efficient"),
        ("generalized", "W2", 100, 1000, None),
        ("classic", "rook", 100, 1000, None),
    ][: 1 if bench.tiny else None]
    for cell, found in zip(
        cells, repeated(bench, [partial(study, *c) for c in cells], 20), strict=True
    ):
        row = {"simulated": cell[4] or cell[0], "W": cell[1], "T": cell[3]}
        yield (
            row
            | dict(zip(COLUMNS, found.mean(axis=0), strict=True))
            | {"worst over plain": found[:, 2].max()}
        )
