"""The function `trusted`."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sdpd_dask.base.errors import warn
from sdpd_dask.kernels.status import is_trusted
from sdpd_dask.models.protocol.model import open_fit
from sdpd_dask.results.variables import attributes, location_status


def trusted(result: Any, *, storage_options: Mapping[str, Any] | None = None) -> xr.DataArray:
    """Where a fit has an estimate that no flag of its ``status`` impairs. Gaps alone do not.

    It speaks of each location on its own. Whether the model suits the data as a whole is for
    `diagnose` to say.

    Parameters
    ----------
    result
        What `fit` returned, or its store.

    Returns
    -------
    xarray.DataArray
        Booleans on the fit's grid, as in ``result.memory.where(trusted(result))``.
    """
    fit = open_fit(result, storage_options)
    if (
        fit.provenance["format_version"] < 2
        and "lambda0" in fit.dataset
        and not fit.is_restricted
        and fit.is_local
    ):
        warn("an earlier release made this fit, and its flags miss weak instruments: fit again")
    found = is_trusted(location_status(fit.dataset)) & is_trusted(fit.dataset["status"])
    return found.rename("trusted").drop_attrs(deep=False).assign_attrs(attributes("trusted"))
