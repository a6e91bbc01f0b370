"""The four figures of the paper's simulation study, from the rows of `reproduce_paper`."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import sdpd_dask as sdpd
from sdpd_dask.kernels.gram import GramFactor
from sdpd_dask.models.stationary.kernels.section3 import roots
from sdpd_dask.models.stationary.kernels.series_moments import SeriesMoments


def boxes(axes: Axes, runs: pd.DataFrame, column: str, by: str) -> None:
    groups = {key: values.dropna() for key, values in runs.groupby(by)[column]}
    axes.boxplot(groups.values(), tick_labels=groups.keys(), flierprops={"markersize": 2})
    axes.set_xlabel(by)


def profile() -> Figure:
    """λ1 as a function of λ0, with the quadratic's two roots and the truth."""
    truth = sdpd.simulate("W1", 10, 200_000)
    y = np.ascontiguousarray((truth.y - truth.y.mean("time")).values.T)
    covariances = SeriesMoments(y, sdpd.weights_matrix(truth) @ y, GramFactor(list)).covariances
    found, figure = roots(covariances), Figure(figsize=(10, 3), layout="constrained")
    for axes, i in zip(figure.subplots(1, 3), (5, 7, 1), strict=True):
        x = np.linspace(found.lambda0[i].min() - 2, found.lambda0[i].max() + 2, 400)
        variance, lagged = covariances.of_z(x[:, None])
        axes.plot(x, (lagged / variance)[:, i])
        axes.plot(found.lambda0[i], found.lambda1[i], "ko")
        axes.axvline(truth.lambda0[i], color="grey", linestyle="--")
        axes.axhline(truth.lambda1[i], color="grey", linestyle="--")
        axes.set(title=f"location {i + 1}", xlabel="λ0", ylabel="λ1")
    return figure


def by_length(runs: pd.DataFrame) -> Figure:
    runs, figure = (
        runs.query("p == 100 and draw == 0"),
        Figure(figsize=(10, 5), layout="constrained"),
    )
    for (j, k), axes in np.ndenumerate(figure.subplots(2, 4)):
        column = f"lambda{j} {k - 3}"
        boxes(axes, runs, column, "T")
        axes.axhline(runs[f"true {column}"].iloc[0], color="grey")
        axes.set_title(f"λ{j} at location {97 + k}")
    return figure


def by_size(runs: pd.DataFrame) -> Figure:
    figure, lengths = Figure(figsize=(10, 5), layout="constrained"), sorted(set(runs["T"]))
    for (j, k), axes in np.ndenumerate(figure.subplots(2, 4, sharey="row")):
        boxes(axes, runs[runs["T"] == lengths[k]], f"ae_lambda{j}", "p")
        axes.axhline(0, color="grey")
        limit = runs[f"ae_lambda{j}"].abs().quantile(0.998)
        axes.set(title=f"AE(λ{j}), T = {lengths[k]}", ylim=(-limit, limit))
    return figure


def against_var(runs: pd.DataFrame) -> Figure:
    """The grey line is the median error of answering zero."""
    figure, sizes = (
        Figure(figsize=(10, 5), layout="constrained"),
        sorted(set(runs.query("p >= 100").p)),
    )
    for (j, k), axes in np.ndenumerate(figure.subplots(len(sizes), 4, sharey="row", squeeze=False)):
        some = runs[runs.p == sizes[j]]
        name = ("VAR", "known W", "estimated W", "separate AR(1)s")[k]
        boxes(axes, some, name, "T")
        axes.axhline(some["all zeros"].median(), color="grey")
        axes.set(
            title=f"{name}, p = {sizes[j]}", yscale="log", ylabel="" if k else "ASE of A*'s row 1"
        )
    return figure


def draw_all(runs: pd.DataFrame, folder: Path) -> None:
    full = runs[runs.W == "W1"]
    figures = {"profile": profile(), "by-length": by_length(full), "by-size": by_size(full)}
    for name, figure in (figures | {"against-var": against_var(full)}).items():
        figure.savefig(folder / f"paper-{name}.png", dpi=80)
