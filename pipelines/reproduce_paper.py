"""The paper's simulation study: Table 1 and its four figures.

    python -m pipelines.reproduce_paper [FOLDER] [--quick] [--scheduler ADDRESS] [--paper TABLE.csv]

The paper does not say whether W and λ were drawn anew for each of its 500 replications. Here each
cell has 10 draws of 50 replications, so that the spread between draws shows.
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


def fit(y: np.ndarray, weights: np.ndarray) -> Estimates:
    """The kernel that `sdpd.fit` runs on each tile, for one small panel (p, T)."""
    return from_series(y, weights @ y, np.zeros(len(y), bool), GramFactor(lambda: [y]))


def first_row(weights: np.ndarray, lambda0: np.ndarray, lambda1: np.ndarray) -> np.ndarray:
    s = np.eye(len(weights)) - lambda0[:, None] * weights
    return (np.linalg.solve(s.T, np.eye(len(s))[0]) * lambda1) @ s


def transition_errors(
    y: np.ndarray, weights: np.ndarray, known: Estimates, truth: np.ndarray
) -> dict[str, float]:
    """The ASE of A*'s first row by each estimator. Two of them go through `sdpd.fit`."""
    # With W1, estimates often put the spectral radius of D(λ0)W past one. The study keeps those.
    quietly = warnings.catch_warnings(action="ignore", category=sdpd.SdpdWarning)
    with dask.config.set(scheduler="sync"), quietly:
        rows = {
            "known W": first_row(weights, known["lambda0"], known["lambda1"]),
            "estimated W": sdpd.transition_matrix(sdpd.fit(y.T, "correlation"), 0)[0],
            "all zeros": 0,
        }
        if y.shape[1] > len(y):
            rows["VAR"] = sdpd.transition_matrix(sdpd.fit(y.T, model="var"), 0)[0]
    return {name: float(np.mean((row - truth) ** 2)) for name, row in rows.items()}


def replicate(design: str, steps: int, p: int, draw: int, replications: int) -> pd.DataFrame:
    """A row for each replication of one draw of W and λ. A draw is the same at every T."""
    settings = {"design": design, "locations": p, "steps": steps, "seed": draw}
    process = draw_process(Options(SIMULATE, settings))
    weights, rows = process.weights.toarray(), []
    with single_threaded():
        truth = first_row(weights, process.lambda0, process.lambda1)
        for replication in range(replications):
            panel = np.concatenate(
                [*process.slabs(steps, np.random.default_rng([draw, 1, replication]))]
            )
            found = fit(y := np.ascontiguousarray((panel - panel.mean(axis=0)).T), weights)
            row = {"W": design, "T": steps, "p": p, "draw": draw}
            for name in ("lambda0", "lambda1"):
                errors = found[name] - getattr(process, name)
                row |= {f"ae_{name}": errors.mean(), f"ase_{name}": np.mean(errors**2)}
                for i in range(max(p - 4, 0), p):
                    row[f"{name} {i + 1 - p}"] = found[name][i]
                    row[f"true {name} {i + 1 - p}"] = getattr(process, name)[i]
            if design == "W1" and p >= 100:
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


@click.command(help=__doc__)
@click.argument("folder", type=Path, default="out/paper")
@click.option("--quick", is_flag=True, help="Two draws of two replications, and p up to 100.")
@click.option("--scheduler", help="A dask scheduler whose workers can import this folder.")
@click.option("--paper", type=Path, help="The paper's Table 1: W, T, p, ase_lambda0, ase_lambda1.")
def main(folder: Path, quick: bool, scheduler: str | None, paper: Path | None) -> None:
    draws, replications = (2, 2) if quick else (10, 50)
    cells = itertools.product(DESIGNS, LENGTHS, SIZES[:3] if quick else SIZES, range(draws))
    tasks = [dask.delayed(replicate)(*cell, replications) for cell in cells]
    with Client(scheduler) if scheduler else contextlib.nullcontext() as client:
        where = client or ("sync" if quick else "processes")
        runs = pd.concat(dask.compute(*tasks, scheduler=where), ignore_index=True)
    folder.mkdir(parents=True, exist_ok=True)
    runs.to_csv(folder / "replications.csv", index=False)
    table1(runs, paper and pd.read_csv(paper)).to_csv(folder / "table1.csv", float_format="%.3g")
    paper_figures.draw_all(runs, folder)
    print(f"Table 1 and the four figures are in {folder}")


if __name__ == "__main__":
    main()
