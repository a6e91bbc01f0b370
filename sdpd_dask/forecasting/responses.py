"""How a shock at one location spreads."""

import itertools

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.base.machine import require_memory
from sdpd_dask.kernels.dynamics.transition import NEARLY_SINGULAR
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.space.lookup import chosen
from sdpd_dask.results.variables import attributes


def responses(fit: Model, numbers: np.ndarray, steps: int) -> xr.Dataset:
    space = fit.space
    if not fit.estimated[numbers].all():
        raise InputError(
            f"location {numbers[~fit.estimated[numbers]][0]} was not estimated: choose another"
        )
    require_memory(8 * (steps + 3) * len(numbers) * space.size, "this response", "use fewer steps")
    response = np.empty((len(numbers), steps + 1, space.size))
    for step, maps in enumerate(itertools.islice(fit.responses(numbers), steps + 1)):
        response[:, step] = maps.T
    if np.linalg.norm(response[:, 0], axis=1).max() > 1 / NEARLY_SINGULAR:
        warn("I − D(λ0)W is nearly singular, so the response magnifies errors in λ0: see diagnose")
    cumulative = fit.total_response(numbers).T
    if np.isnan(cumulative).any():
        warn("the fit is unstable, so a response does not die away, and its sum is NaN")
    response[..., ~fit.estimated] = cumulative[:, ~fit.estimated] = np.nan
    variables = {
        "response": space.variable(response, attributes("response"), "shock", "step"),
        "total": space.variable(cumulative, attributes("total"), "shock"),
    }
    coords = {**space.coords.coords, "step": np.arange(steps + 1)}
    return xr.Dataset(variables, coords | chosen(fit.space, "shock", numbers))
