"""The generalized interval, covariates and the likelihood: rook 10 × 10, T = 500, 20 draws."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly
from benchmarks.fields import sdpd_grid

_ERRORS = ("independent", "paper's", "smooth")


def study(
    bench: Bench, errors: str, design: dict[str, Any], **options: Any
) -> tuple[xr.Dataset, xr.Dataset]:
    """The fits and the truths, along a dimension of draws."""
    side, steps, draws = (4, 60, 1) if bench.tiny else (10, 500, 20)
    truths = [sdpd_grid(side, steps, errors, seed, **design) for seed in range(draws)]
    with quietly():
        fits = [sdpd.fit(truth, "rook", var="y", **options) for truth in truths]
    fits = [fit.drop_dims("link").assign(trusted=sdpd.trusted(fit)) for fit in fits]
    return xr.concat(fits, "draw"), xr.concat([t.drop_dims("time") for t in truths], "draw")


def share(condition: xr.DataArray) -> float:
    return 100 * float(condition.mean())


def covered(fit: xr.Dataset, truth: xr.Dataset, name: str) -> xr.DataArray:
    return abs(fit[name] - truth[name]) <= 1.96 * fit[f"{name}_se"]


def accuracy(fit: xr.Dataset, truth: xr.Dataset, *names: str) -> Row:
    row = {"λ0 squared error": float(((fit.lambda0 - truth.lambda0) ** 2).mean())}
    row["where trusted"] = float(((fit.lambda0 - truth.lambda0) ** 2).where(fit.trusted).mean())
    row |= {f"{name} covered": share(covered(fit, truth, name)) for name in ("lambda0", *names)}
    return row | {"trusted": share(fit.trusted)}


def run(bench: Bench) -> Iterator[Row]:
    free = {"restricted": False}
    for errors in _ERRORS:
        for equations in ("all", "local"):
            fit, truth = study(bench, errors, free, model="generalized", equations=equations)
            inside = (fit.lambda0_lower <= truth.lambda0) & (truth.lambda0 <= fit.lambda0_upper)
            yield {
                "errors": errors,
                "equations": equations,
                "interval covers": share(inside),
                "unbounded": share(np.isinf(fit.lambda0_upper)),
                "±1.96 se covers": share(covered(fit, truth, "lambda0")),
                "trusted": share(fit.trusted),
            }
    for model, covariate, one in (
        ("stationary", "own", False),
        ("stationary", "own", True),
        ("stationary", "shared", False),
        ("generalized", "own", False),
    ):
        for errors in _ERRORS[1:]:
            design = {"covariate": covariate, "one_lambda1": one}
            fit, truth = study(bench, errors, design, model=model, exog="x")
            case = {"model": model, "covariate": covariate, "λ1": "one" if one else "varies"}
            yield case | {"errors": errors} | accuracy(fit, truth, "lambda1", "beta")
    for errors, factors in (
        ("independent", None),
        ("paper's", 0),
        ("paper's", None),
        ("smooth", None),
    ):
        fit, truth = study(
            bench, errors, free, model="generalized", estimator="likelihood", factors=factors
        )
        case = {"likelihood's errors": errors, "factors": "chosen" if factors is None else factors}
        yield (
            case
            | accuracy(fit, truth, "lambda1", "lambda2")
            | {"check rejects": share(fit.overid_p < 0.05)}
        )
