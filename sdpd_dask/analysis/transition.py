"""The model as a VAR, y_t = A* y_{t−1} + S⁻¹ε_t; the way back; and the response to a shock."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.analysis.fitted import Fitted, is_one
from sdpd_dask.errors import InputError, warn
from sdpd_dask.kernels import dynamics
from sdpd_dask.kernels.dynamics import NEARLY_SINGULAR, StationaryForm, unit_columns
from sdpd_dask.machine import require_memory
from sdpd_dask.results.variables import attributes

_AT_ONCE = 1 << 23
MOST_FORM_LOCATIONS = 5000


def transition_matrix(
    result: Any, rows: Any = None, *, storage_options: Mapping[str, Any] | None = None
) -> xr.DataArray:
    """A* of the reduced form y_t = A* y_{t−1} + noise, for any model.

    Parameters
    ----------
    result
        What `fit` or `simulate` returned, or its store.
    rows
        The locations whose rows are wanted: numbers, ids, or mappings such as
        ``{"lat": 40, "lon": 320}``. Each costs one solve, at any p. By default, all.

    Returns
    -------
    xarray.DataArray
        Over ``target`` (at t) and ``source`` (at t − 1), with a grid's cells in row-major order.
        The row of a location that was not estimated is NaN.
    """
    fitted = Fitted(result, storage_options, truth=True)
    size = fitted.space.size
    numbers = np.arange(size) if rows is None else fitted.numbers(rows)
    require_memory(8 * len(numbers) * size, f"A* with {len(numbers):,} rows", "choose fewer rows")
    matrix, count = np.empty((len(numbers), size)), max(1, _AT_ONCE // size)
    for start in range(0, len(numbers), count):
        matrix[start : start + count] = fitted.dynamics.rows(numbers[start : start + count])
    matrix[~fitted.estimated[numbers]] = np.nan
    coords = _chosen(fitted, "target", numbers) | fitted.space.listed("source", "source_")
    return xr.DataArray(
        matrix, coords, ("target", "source"), "transition", attributes("transition")
    )


def _chosen(fitted: Fitted, dim: str, numbers: np.ndarray) -> dict[str, Any]:
    listed = fitted.space.listed(dim, f"{dim}_")
    return {dim: numbers} | {name: variable[numbers] for name, variable in listed.items()}


def stationary_form(transition: Any) -> StationaryForm:
    """Whether a VAR's matrix A* is that of a real stationary SDPD model (the paper's Corollary 1).

    Returns
    -------
    StationaryForm
        A named tuple. ``exists`` and ``reason`` say whether and why. If so, ``lambda0``,
        ``lambda1`` and ``weights`` are one such model, whose W has rows of unit length. It is not
        the only one: the eigenvalues can go to the locations in other orders.
    """
    matrix = np.asarray(transition.toarray() if hasattr(transition, "toarray") else transition)
    square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1] <= MOST_FORM_LOCATIONS
    if not square or matrix.dtype.kind not in "iuf" or not np.isfinite(matrix).all():
        raise InputError(
            f"A* must be a square matrix of finite real numbers, with at most "
            f"{MOST_FORM_LOCATIONS:,} rows: drop the rows and columns of masked locations"
        )
    return dynamics.stationary_form(matrix.astype(float))


def impulse_response(
    result: Any,
    locations: Any,
    steps: int = 10,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """How a shock of one unit to a location's error spreads over space and time.

    Parameters
    ----------
    result
        What `fit` or `simulate` returned, or its store.
    locations
        One location or a list: numbers, ids, or mappings such as ``{"lat": 40, "lon": 320}``.
        A list adds the dimension ``shock``. The response to all at once is the sum over it.
    steps
        The last step to follow. Step 0 is the moment of the shock.

    Returns
    -------
    xarray.Dataset
        ``response`` over ``step`` and the grid; and ``total``, the cumulative effect over all steps
        without end, which is NaN if that does not converge.
    """
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise InputError(f"steps is {steps!r:.40}: give a whole number, zero or more")
    fitted = Fitted(result, storage_options, truth=True)
    space, model, numbers = fitted.space, fitted.dynamics, fitted.numbers(locations)
    if not fitted.estimated[numbers].all():
        raise InputError(
            f"location {numbers[~fitted.estimated[numbers]][0]} was not estimated: choose another"
        )
    require_memory(8 * (steps + 3) * len(numbers) * space.size, "this response", "use fewer steps")
    shocks = unit_columns(space.size, numbers)
    response = np.empty((len(numbers), steps + 1, space.size))
    response[:, 0] = impact = model.now.solve(shocks).T
    if np.linalg.norm(impact, axis=1).max() > 1 / NEARLY_SINGULAR:
        warn("I − D(λ0)W is nearly singular, so the response magnifies errors in λ0: see diagnose")
    decay = fitted.lambdas[1, numbers, None]
    for step in range(steps):
        last = response[:, step]
        response[:, step + 1] = (
            last * decay if fitted.model == "stationary" else model.step(last.T).T
        )

    if fitted.model == "stationary":
        cumulative = impact / np.where(np.abs(decay) < 1, 1 - decay, np.nan)
    elif largest_root(fitted) < 1 and _common_root(fitted) < 1:
        cumulative = model.accumulated(shocks).T
    else:
        cumulative = impact * np.nan
    if np.isnan(cumulative).any():
        warn("the fit is unstable, so a response does not die away, and its sum is NaN")
    response[..., ~fitted.estimated] = cumulative[:, ~fitted.estimated] = np.nan
    variables = {
        "response": space.variable(response, attributes("response"), "shock", "step"),
        "total": space.variable(cumulative, attributes("total"), "shock"),
    }
    coords = {**space.coords.coords, "step": np.arange(steps + 1)}
    found = xr.Dataset(variables, coords | _chosen(fitted, "shock", numbers))
    return found.isel(shock=0) if is_one(locations) else found


def _common_root(fitted: Fitted) -> float:
    """The root of a change common to all locations, which time effects hide from the fit."""
    if fitted.model != "classic":
        return 0.0
    lambda0, lambda1, lambda2 = fitted.lambdas[:, fitted.estimated.argmax()]
    sums = (fitted.weights @ fitted.estimated.astype(float))[fitted.estimated]
    return abs((lambda1 + lambda2) / (1 - lambda0)) if np.allclose(sums, 1) else 0.0


def largest_root(fitted: Fitted) -> float:
    if "largest_root" in fitted.dataset:
        return float(fitted.dataset["largest_root"])
    return fitted.dynamics.largest_root(200 if fitted.space.size <= 100_000 else 16)
