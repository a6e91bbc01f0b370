"""The paper's simulation study: Table 1 and its four figures.

    python -m pipelines.reproduce_paper [FOLDER] [--paper TABLE.csv] [--errors READING]

The paper does not say whether W and λ were drawn anew for each of its 500 replications. Here each
cell has 10 draws of 50 replications, so that the spread between draws shows. The paper's formula
for the errors may be misprinted, so Table 1 is made for three readings of it. The figures and the
comparison of A* are for the formula as printed.
"""

import contextlib
import itertools
import warnings
from pathlib import Path

import click
import dask
import numpy as np
import pandas as pd
from distributed import Client

import sdpd_dask as sdpd
from pipelines import paper_figures
from sdpd_dask.base.options import Options
from sdpd_dask.engine.blas import single_threaded
from sdpd_dask.kernels.gram import GramFactor
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.protocol.simulated import draw_process
from sdpd_dask.models.stationary.quadratic import from_series
from sdpd_dask.verbs.keywords import SIMULATE

DESIGNS, SIZES, LENGTHS = ("W1", "W2", "W3"), (10, 50, 100, 500), (50, 100, 500, 1000)
CELL = ["W", "T", "p"]
#: The readings of the paper's errors, as `sdpd.simulate` names them. The first is as printed.
READINGS = ("correlated", "banded", "independent")
#: The estimators of A* that are compared.
RIVALS = ("VAR", "known W", "estimated W", "separate AR(1)s", "all zeros")


def fit(y: np.ndarray, weights: np.ndarray) -> Estimates:
    """The kernel that `sdpd.fit` runs on each tile, for one small panel (p, T)."""
    return from_series(y, weights @ y, np.zeros(len(y), bool), GramFactor(lambda: [y]))


def transition(weights: np.ndarray, lambda0: np.ndarray, lambda1: np.ndarray) -> np.ndarray:
    """A* = S⁻¹ D(λ1) S"""
    s = np.eye(len(weights)) - lambda0[:, None] * weights
    return np.linalg.solve(s, lambda1[:, None] * s)


def transition_errors(
    y: np.ndarray, weights: np.ndarray, known: Estimates, truth: np.ndarray
) -> dict[str, float]:
    """Each estimator's ASE in A*'s first row, which is the paper's measure, and in all of A*."""
    # With W1, estimates often put the spectral radius of D(λ0)W past one. The study keeps those.
    quietly = warnings.catch_warnings(action="ignore", category=sdpd.SdpdWarning)
    with dask.config.set(scheduler="sync"), quietly:
        found = {
            "known W": transition(weights, known["lambda0"], known["lambda1"]),
            "estimated W": sdpd.transition_matrix(sdpd.fit(y.T, "correlation")),
            "separate AR(1)s": np.diag(np.vecdot(y[:, 1:], y[:, :-1]) / np.vecdot(y, y)),
            "all zeros": 0,
        }
        if y.shape[1] > len(y):
            found["VAR"] = sdpd.transition_matrix(sdpd.fit(y.T, model="var"))
    squares = {name: (np.asarray(matrix) - truth) ** 2 for name, matrix in found.items()}
    first = {name: float(square[0].mean()) for name, square in squares.items()}
    return first | {f"{name}, all rows": float(square.mean()) for name, square in squares.items()}


def replicate(
    reading: str, design: str, steps: int, p: int, draw: int, replications: int
) -> pd.DataFrame:
    """A row for each replication of one draw of W and λ. A draw is the same at every T."""
    settings = {"design": design, "locations": p, "steps": steps, "seed": draw}
    process = draw_process(Options(SIMULATE, settings | {"errors": reading}))
    weights, rows = process.weights.toarray(), []
    with single_threaded():
        compares = reading == READINGS[0] and design == "W1" and p >= 100
        truth = transition(weights, process.lambda0, process.lambda1) if compares else None
        for replication in range(replications):
            panel = np.concatenate(
                [*process.slabs(steps, np.random.default_rng([draw, 1, replication]))]
            )
            found = fit(y := np.ascontiguousarray((panel - panel.mean(axis=0)).T), weights)
            row = {"errors": reading, "W": design, "T": steps, "p": p, "draw": draw}
            for name in ("lambda0", "lambda1"):
                errors = found[name] - getattr(process, name)
                row |= {f"ae_{name}": errors.mean(), f"ase_{name}": np.mean(errors**2)}
                for i in range(max(p - 4, 0), p):
                    row[f"{name} {i + 1 - p}"] = found[name][i]
                    row[f"true {name} {i + 1 - p}"] = getattr(process, name)[i]
            if truth is not None:
                row |= transition_errors(y, weights, found, truth)
            rows.append(row)
    return pd.DataFrame(rows)


def table1(runs: pd.DataFrame, paper: pd.DataFrame | None) -> pd.DataFrame:
    """Each cell's mean ASE and its standard deviation, with the least and greatest draw's mean."""
    columns = {}
    for name in ("lambda0", "lambda1"):
        errors = runs.groupby(CELL)[f"ase_{name}"]
        draws = runs.groupby([*CELL, "draw"])[f"ase_{name}"].mean().groupby(CELL)
        if paper is not None:
            columns[f"paper_{name}"] = paper.set_index(CELL)[f"ase_{name}"]
        columns |= {f"ase_{name}": errors.mean(), f"sd_{name}": errors.std()}
        columns |= {f"{word}_draw_{name}": draws.agg(word) for word in ("min", "median", "max")}
    return pd.DataFrame(columns).dropna(subset="ase_lambda0")


def ratios(table: pd.DataFrame) -> pd.DataFrame:
    """Our ASE over the paper's, for each reading and W: the geometric mean for p of 50 or more."""
    large = table.query("p >= 50")
    logs = {
        name: np.log(large[f"ase_{name}"] / large[f"paper_{name}"])
        for name in ("lambda0", "lambda1")
    }
    return np.exp(pd.DataFrame(logs).groupby(["errors", "W"], sort=False).mean())


def rivals(runs: pd.DataFrame) -> pd.DataFrame:
    """The median errors in A*, and the share of panels on which the estimated W beats AR(1)s."""
    runs, parts = runs.dropna(subset="known W"), {}
    for rows, suffix in ("first", ""), ("all", ", all rows"):
        errors = pd.DataFrame({name: runs[name + suffix] for name in RIVALS})
        wins, cells = errors["estimated W"] < errors["separate AR(1)s"], [runs["p"], runs["T"]]
        parts[rows] = errors.groupby(cells).median().assign(wins=wins.groupby(cells).mean())
    return pd.concat(parts, names=["rows"])


@click.command(help=__doc__)
@click.argument("folder", type=Path, default="out/paper")
@click.option("--quick", is_flag=True, help="Two draws of two replications, and p up to 100.")
@click.option("--scheduler", help="A dask scheduler whose workers can import this folder.")
@click.option("--paper", type=Path, help="The paper's Table 1: W, T, p, ase_lambda0, ase_lambda1.")
@click.option("--errors", type=click.Choice(READINGS), multiple=True, help="Default: all three.")
@click.option("--replications", type=click.IntRange(1), default=50, help="For each draw.")
def main(
    folder: Path,
    quick: bool,
    scheduler: str | None,
    paper: Path | None,
    errors: tuple[str, ...],
    replications: int,
) -> None:
    draws, replications, sizes = (2, 2, SIZES[:3]) if quick else (10, replications, SIZES)
    readings = [reading for reading in READINGS if reading in errors or not errors]
    cells = itertools.product(readings, DESIGNS, LENGTHS, sizes, range(draws))
    tasks = [dask.delayed(replicate)(*cell, replications) for cell in cells]
    with Client(scheduler) if scheduler else contextlib.nullcontext() as client:
        where = client or ("sync" if quick else "processes")
        runs = pd.concat(dask.compute(*tasks, scheduler=where), ignore_index=True)
    folder.mkdir(parents=True, exist_ok=True)
    runs.to_csv(folder / "replications.csv", index=False)
    theirs, by_reading = paper and pd.read_csv(paper), runs.groupby("errors", sort=False)
    table = pd.concat({name: table1(some, theirs) for name, some in by_reading}, names=["errors"])
    table.to_csv(folder / "table1.csv", float_format="%.3g")
    if paper is not None:
        ratios(table).to_csv(folder / "ratios.csv", float_format="%.2f")
    if READINGS[0] in readings:
        rivals(as_printed := by_reading.get_group(READINGS[0])).to_csv(
            folder / "rivals.csv", float_format="%.3g"
        )
        paper_figures.draw_all(as_printed, folder)
    print(f"The study's tables and figures are in {folder}")


if __name__ == "__main__":
    main()
