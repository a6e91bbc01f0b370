"""The classic model's 95% intervals when variances are unequal, with and without `robust`."""

from collections.abc import Iterator
from contextlib import closing
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import Delaunay

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from benchmarks.draws import repeated

LAMBDAS, BETA, BURN_IN = (0.5, 0.3, -0.1), 1.0, 30


class Case(NamedTuple):
    variances: str
    size: int = 48
    steps: int = 80
    effects: str = "twoways"
    exog: bool = True


CASES = [
    Case("equal"),
    Case("equal", 100, 10, "individual"),
    Case("by location", 100, 10, "individual"),
    Case("by location", effects="individual", exog=False),
    Case("by number of neighbours", steps=2000, exog=False),
    Case("a break in time", effects="individual"),
    Case("turbulent years", exog=False),
    Case("by location and time"),
    Case("with the covariate"),
    Case("incomes' spreads"),
    Case("incomes' residuals"),
]


@cache
def regions(size: int) -> tuple[np.ndarray, np.ndarray]:
    """W of random points with the neighbours of their Delaunay triangles, and the points."""
    points, links = np.random.default_rng(size).random((size, 2)), np.zeros((size, size))
    for corners in Delaunay(points).simplices:
        links[np.ix_(corners, corners)] = 1
    np.fill_diagonal(links, 0)
    return links / links.sum(axis=1, keepdims=True), points


def income_residuals() -> tuple[np.ndarray, np.ndarray]:
    """W and the residuals (79, 48) of the economy tutorial's fit."""
    import libpysal
    import pandas as pd

    income = pd.read_csv(libpysal.examples.get_path("usjoin.csv"), index_col="Name")
    level = 100 * np.log(income.drop(columns="STATE_FIPS").to_numpy().T)
    growth, lead = np.diff(level, axis=0), (level - level.mean(axis=1, keepdims=True))[:-1]
    with closing(libpysal.io.open(libpysal.examples.get_path("states48.gal"))) as file:
        links = file.read().full()[0]
    weights = links / links.sum(axis=1, keepdims=True)
    data = xr.Dataset({"y": (dims := ("time", "location"), growth), "x": (dims, lead)})
    fit = sdpd.fit(data, weights, var="y", exog="x", model="classic", effects="twoways")
    lagged = growth @ weights.T
    e = growth[1:] - fit.lambda0.item() * lagged[1:] - fit.lambda1.item() * growth[:-1]
    e -= fit.lambda2.item() * lagged[:-1] + fit.beta.item() * lead[1:]
    e -= e.mean(axis=0)
    return weights, e - e.mean(axis=1, keepdims=True)


def spreads(case: Case, weights: np.ndarray, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each error's standard deviation, as (T, p). Where it varies, it does so eightfold."""
    if case.variances == "turbulent years":  # Drawn anew, so only their expected variance is one.
        return 8 ** rng.random((case.steps, 1)) / np.sqrt(63 / np.log(64))
    place = 8 ** regions(case.size)[1][:, 0]
    time, neighbours = np.linspace(0, 1, case.steps)[:, None], (weights > 0).sum(axis=1)
    found = {
        "equal": 1,
        "by location": place,
        "by number of neighbours": 8 ** ((neighbours.max() - neighbours) / np.ptp(neighbours)),
        "a break in time": np.where(time < 0.25, 8, 1),
        "by location and time": place * 8**-time,
        "with the covariate": 0.4 + abs(x),
    }[case.variances] * np.ones_like(x)
    return found / np.sqrt(np.mean(found[1:] ** 2))


def panel(
    case: Case, seed: int, incomes: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[xr.Dataset, np.ndarray, float]:
    """A panel, its W, and the mean variance of its errors."""
    rng, shape = np.random.default_rng(seed), (case.steps, case.size)
    x, effects = rng.standard_normal((BURN_IN + case.steps, case.size)), rng.normal(size=case.size)
    if incomes is not None and case.variances.startswith("incomes"):
        weights, residuals = incomes[0], incomes[1] / incomes[1].std()
        if case.variances == "incomes' spreads":  # Each year's spread times each state's.
            spread = np.outer(residuals.std(axis=1), residuals.std(axis=0))
            errors = np.r_[spread[:1], spread] * rng.standard_normal(shape)
        else:  # Whole years, which keeps what the states' residuals have in common.
            errors = residuals[rng.integers(len(residuals), size=case.steps)]
        # The residuals have lost one location's worth of variance to the years' effects.
        sigma2 = 1 if case.variances == "incomes' spreads" else case.size / (case.size - 1)
    else:
        weights = regions(case.size)[0]
        errors, sigma2 = spreads(case, weights, x[BURN_IN:], rng) * rng.standard_normal(shape), 1
    y = np.r_[errors[:1] * rng.standard_normal((BURN_IN, case.size)), errors] + effects
    y += BETA * x * case.exog + (case.effects == "twoways") * rng.standard_normal((len(y), 1))
    inverse = np.linalg.inv(np.eye(case.size) - LAMBDAS[0] * weights)
    for t in range(1, len(y)):
        y[t] = inverse @ (LAMBDAS[1] * y[t - 1] + LAMBDAS[2] * weights @ y[t - 1] + y[t])
    dims = ("time", "location")
    return xr.Dataset({"y": (dims, y[BURN_IN:]), "x": (dims, x[BURN_IN:])}), weights, sigma2


def errors_of(fit: xr.Dataset, sigma2: float) -> np.ndarray:
    """The errors and the standard errors (2, 6) of the λ, σ², β, and β's total long-run effect."""
    truth = dict(zip(("lambda0", "lambda1", "lambda2", "sigma2"), (*LAMBDAS, sigma2), strict=True))
    pairs = [(fit[name].item() - value, fit[f"{name}_se"].item()) for name, value in truth.items()]
    if "beta" not in fit:
        return np.transpose([*pairs, *[(np.nan, np.nan)] * 2])
    total = fit.sel(run="long", channel="total")
    pairs.append((fit.beta.item() - BETA, fit.beta_se.item()))
    pairs.append((total.effect.item() - BETA / (1 - sum(LAMBDAS)), total.effect_se.item()))
    return np.transpose(pairs)


def study(case: Case, incomes: tuple[np.ndarray, np.ndarray] | None, seed: int) -> np.ndarray:
    """Rows: the errors, the usual standard errors, the robust ones, the choice, λ0's bias."""
    data, weights, sigma2 = panel(case, seed, incomes)
    options = {"model": "classic", "effects": case.effects, "exog": ["x"] * case.exog}
    chosen = sdpd.fit(data, weights, var="y", **options)
    other = sdpd.fit(data, weights, var="y", robust=not chosen.robust.item(), **options)
    usual, robust = (other, chosen) if chosen.robust else (chosen, other)
    facts = np.outer([chosen.robust.item(), robust.lambda0_bias.item()], np.ones(6))
    return np.vstack([errors_of(usual, sigma2), errors_of(robust, sigma2)[1], facts])


def row_of(case: Case, figures: np.ndarray) -> Row:
    """Coverage, as the least and greatest over the estimates; and how wide the intervals are."""
    error, usual, robust, is_robust, bias = figures[..., : 6 if case.exog else 4].swapaxes(0, 1)
    row = case._asdict() | {"robust chosen": 100 * is_robust.mean()}
    default = np.where(is_robust, robust, usual)
    for name, spread in {"usual": usual, "robust": robust, "default": default}.items():
        covered = 100 * np.mean(abs(error) < 1.959964 * spread, axis=0)
        row[name] = f"{covered.min():.0f}–{covered.max():.0f}"
    width = np.sqrt(np.mean(robust**2, axis=0) / np.mean(error**2, axis=0))
    row["robust error / RMSE"] = f"{np.delete(width, 3).min():.2f}–{np.delete(width, 3).max():.2f}"
    row |= {"for σ²": width[3], "bias of λ0": error[:, 0].mean(), "lambda0_bias": bias.mean()}
    return row | {"spread of λ0": error[:, 0].std()}


def run(bench: Bench) -> Iterator[Row]:
    cases, incomes = CASES[1::8] if bench.tiny else CASES, income_residuals()
    *others, hardest = (partial(study, case, incomes) for case in cases)
    found = repeated(bench, others, 200) + repeated(bench, [hardest], 600)
    return map(row_of, cases, found)
