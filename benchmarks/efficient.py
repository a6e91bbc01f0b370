"""The efficient estimator against the paper's on the same 100 draws; and hetsar, if installed."""

import itertools
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from benchmarks.draws import covered, draw, repeated, squared_error


def study(design: str, p: int, steps: int, seed: int, errors: str = "correlated") -> list[float]:
    truth = draw(design, p, steps, seed, errors=errors)
    paper, sharp = sdpd.fit(truth, truth), sdpd.fit(truth, truth, estimator="efficient")
    inside = (sharp.lambda0_lower < truth.lambda0) & (truth.lambda0 < sharp.lambda0_upper)
    found = [
        squared_error(r, truth, name) for name in ("lambda0", "lambda1") for r in (paper, sharp)
    ]
    return [*found, float(inside.mean()), covered(sharp, truth, "lambda1")]


def hetsar_lambda0(truth: xr.Dataset) -> np.ndarray:
    """hetsar fits λ0, λ1 and λ2 at each location, by a likelihood with independent errors."""
    from hetsar import Hetsar

    y = truth.y.values.reshape(len(truth.y), -1)
    times, places = np.indices(y[1:].shape).reshape(2, -1)
    table = pd.DataFrame({"t": times, "i": places, "y": y[1:].ravel(), "lag": y[:-1].ravel()})
    weights = sdpd.weights_matrix(truth).toarray()
    fit = Hetsar().fit(table.sort_values(["i", "t"]), "y", ["lag"], "i", "t", weights, ["lag"])
    return fit.df_est["Wy"].to_numpy()


def with_hetsar(errors: str, seed: int) -> list[float]:
    truth = draw("rook", 25, 500, seed, errors=errors)
    theirs = np.mean((hetsar_lambda0(truth) - truth.lambda0.values.ravel()) ** 2)
    return [*study("rook", 25, 500, seed, errors)[:2], theirs]


def run(bench: Bench) -> Iterator[Row]:
    cells = list(itertools.product(("W1", "W2", "W3", "rook"), (100, 500), (50, 100, 500, 1000)))
    cells, long = cells[2:3] if bench.tiny else cells, []
    for cell, found in zip(
        cells, repeated(bench, [partial(study, *c) for c in cells], 100), strict=True
    ):
        paper0, sharp0, paper1, sharp1, inside0, inside1 = found.mean(axis=0)
        long += [sharp0 / paper0] * (cell[2] >= 500)
        row = dict(zip(("W", "p", "T"), cell, strict=True)) | {"paper's ASE(λ0)": paper0}
        row |= {"ASE(λ0) ratio": sharp0 / paper0, "ASE(λ1) ratio": sharp1 / paper1}
        yield row | {"λ0 covered": inside0, "λ1 covered": inside1}
    yield {"geometric mean of the ASE(λ0) ratio for T ≥ 500": float(np.exp(np.log(long).mean()))}

    if find_spec("hetsar") and not bench.tiny:
        kinds = ("independent", "correlated")
        for errors, found in zip(
            kinds, repeated(bench, [partial(with_hetsar, e) for e in kinds], 20), strict=True
        ):
            names = ("paper's", "efficient", "hetsar")
            yield {"ASE(λ0) with errors": errors} | dict(
                zip(names, found.mean(axis=0), strict=True)
            )
