"""RMSE on a tenth of the observed values, hidden at random, where all methods give a number."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from benchmarks.real import Case, cases


def compare(case: Case) -> Row:
    """The rivals get the same W, and each works on the values and on the anomalies: the better."""
    truth = case.data.to_numpy().reshape(len(case.data), -1).astype(float)
    hidden = (np.random.default_rng(0).random(truth.shape) < 0.1) & ~np.isnan(truth)
    values = np.where(hidden, np.nan, truth)
    data = case.data.copy(data=values.reshape(case.data.shape))
    result = sdpd.fit(data, case.weights, **case.options)
    ours = sdpd.fill_gaps(result, data)[data.name or "y"].to_numpy().reshape(truth.shape)

    base = result.y_mean + 0 * data.fillna(0)
    if "y_cycle" in result:
        base = base + result.y_cycle.sel(month=data.time.dt.month)
    base = base.transpose(*data.dims).to_numpy().reshape(truth.shape)
    weights, in_time, in_space = sdpd.weights_matrix(result), [], []
    for level in (0, base):
        y = values - level
        in_time.append(pd.DataFrame(y).interpolate(limit_direction="both").to_numpy() + level)
        with warnings.catch_warnings(action="ignore"):
            in_space.append(np.nan_to_num(y) @ weights.T / (np.isfinite(y) @ weights.T) + level)
    scored = hidden & np.isfinite(ours + sum(in_time) + sum(in_space))
    methods = {"fill_gaps": [ours], "in time": in_time, "neighbours' mean": in_space}
    row = {
        "data": case.name,
        "filled": np.isfinite(ours[hidden]).mean(),
        "scored": scored.sum() / hidden.sum(),
    }
    return row | {
        name: min(np.sqrt(np.mean((guess - truth)[scored] ** 2)) for guess in guesses)
        for name, guesses in methods.items()
    }


def run(bench: Bench) -> Iterator[Row]:
    yield from map(compare, cases(bench))
