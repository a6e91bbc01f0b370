"""Impulse responses: how a shock at one location spreads through space and time under a fit.

`sdpd.impulse_response` calls `responses`. The shock is a unit error at that location alone, or its
`footprints`: the errors that usually come with it everywhere else.
"""

import itertools
from collections.abc import Callable

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.base.machine import require_memory
from sdpd_dask.engine import Engine, Kept, Tile
from sdpd_dask.kernels.dynamics.transition import NEARLY_SINGULAR, unit_columns
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.residuals import keep_residuals
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.space.lookup import chosen
from sdpd_dask.results.variables import attributes


def warn_if_explosive(fit: Model) -> None:
    """Warn if Σ (D(λ0)W)^k diverges, so that (I − D(λ0)W)⁻¹ is not a sum of spillovers."""
    if (radius := fit.dynamics.spatial_radius()) >= 1:
        warn(
            f"the spectral radius of D(λ0)W is {radius:.3f}, so same-time echoes do not die away, "
            "and A* and responses may have any size or sign: see diagnose, or use model='transport'"
        )


def footprints(fit: Model, panel: Panel, numbers: np.ndarray, engine: Engine) -> np.ndarray:
    """(p, shocks): the slope of every location's residuals on those of each shocked location."""
    run, kept = keep_residuals(fit, panel, engine)
    return run.collect(run.map("footprints", _slopes, kept, run.rows(kept, numbers), reads=False))


def _slopes(tile: Tile, kept: Kept[np.ndarray], sources: np.ndarray) -> Kept[np.ndarray]:
    own, sources = tile.own(kept), np.nan_to_num(sources)
    squares = ~np.isnan(own) @ sources.T**2
    return Kept(np.nan_to_num(own, copy=False) @ sources.T / np.where(squares > 0, squares, np.inf))


def responses(
    fit: Model, numbers: np.ndarray, steps: int, shocks: Callable[[], np.ndarray] | None
) -> xr.Dataset:
    """The responses to a shock at each of the locations `numbers`, by step and in total.

    `shocks` returns the initial errors (p, shocks). By default each is 1 at its own location.
    """
    space = fit.space
    if not fit.estimated[numbers].all():
        raise InputError(
            f"location {numbers[~fit.estimated[numbers]][0]} was not estimated: choose another"
        )
    require_memory(8 * (steps + 3) * len(numbers) * space.size, "this response", "use fewer steps")
    errors = shocks() if shocks else unit_columns(space.size, numbers)
    response = np.empty((len(numbers), steps + 1, space.size))
    for step, maps in enumerate(itertools.islice(fit.responses(errors), steps + 1)):
        response[:, step] = maps.T
    warn_if_explosive(fit)
    if np.linalg.norm(response[:, 0], axis=1).max() > 1 / NEARLY_SINGULAR:
        warn("I − D(λ0)W is nearly singular, so the response magnifies errors in λ0: see diagnose")
    cumulative = fit.total_response(errors).T
    if np.isnan(cumulative).any():
        warn("the fit is unstable, so a response does not die away, and its sum is NaN")
    response[..., ~fit.estimated] = cumulative[:, ~fit.estimated] = np.nan
    variables = {
        "response": space.variable(response, attributes("response"), "shock", "step"),
        "total": space.variable(cumulative, attributes("total"), "shock"),
    }
    coords = {**space.coords.coords, "step": np.arange(steps + 1)}
    return xr.Dataset(variables, coords | chosen(fit.space, "shock", numbers))
