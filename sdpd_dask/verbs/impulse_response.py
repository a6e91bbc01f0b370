"""The public function `impulse_response`: follow one shock through a fitted model.

It checks the arguments and opens the fit. The arithmetic is in `forecasting.responses`.
"""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import writing
from sdpd_dask.forecasting.responses import footprints, responses
from sdpd_dask.models.protocol.model import open_fit
from sdpd_dask.panel.space.lookup import is_one, locate
from sdpd_dask.verbs.keywords import DATA
from sdpd_dask.verbs.residuals import ResidualsJob


def impulse_response(
    result: Any,
    locations: Any,
    steps: int = 10,
    *,
    data: Any = None,
    scratch: str | os.PathLike[str] | None = None,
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
    data
        The fit's data. With them, the shock allows for correlated errors: it is one unit at the
        location, and elsewhere the expected error given that. This *footprint* is descriptive, and
        does not identify a cause. Without data, the shock is at the location alone.
    scratch
        With data on a cluster: a folder or URL that all workers see.

    Returns
    -------
    xarray.Dataset
        ``response`` over ``step`` and the grid; and ``total``, the cumulative effect over all steps
        without end, which is NaN if that does not converge.

    Examples
    --------
    A shock to location 7, in row 1 and column 2, fades by a third at each step:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> spread = sdpd.impulse_response(panel, 7, steps=3)
    >>> spread.response[:, 1, 2].round(2).values.tolist()
    [1.0, 0.67, 0.45, 0.3]
    """
    if not isinstance(steps, int | np.integer) or steps < 0:
        raise InputError(f"steps is {steps!r:.40}: give a whole number, zero or more")
    fit = open_fit(result, storage_options, truth=True)
    numbers = locate(fit.space, locations)

    def shocks() -> np.ndarray:
        options = Options(DATA, {"scratch": scratch, "storage_options": storage_options})
        job = ResidualsJob(fit.dataset, data, options)
        with writing(job.scratch_root), job.working() as engine:
            return footprints(fit, job.panel, numbers, engine)

    found = responses(fit, numbers, steps, None if data is None else shocks)
    return found.isel(shock=0) if is_one(locations) else found
