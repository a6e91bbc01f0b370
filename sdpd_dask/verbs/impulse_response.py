"""The function `impulse_response`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.forecasting.responses import responses
from sdpd_dask.models.protocol.model import open_fit
from sdpd_dask.panel.space.lookup import is_one, locate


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
    fit = open_fit(result, storage_options, truth=True)
    found = responses(fit, locate(fit.space, locations), steps)
    return found.isel(shock=0) if is_one(locations) else found
