"""The public function `trusted`: a mask of the locations whose estimates can be used.

It spares users from decoding the bit flags of `status`, which `kernels.status` defines.
"""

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

    Examples
    --------
    A location that never changes has no estimate to trust:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> panel.y[:, 0, 0] = 1.0
    >>> sdpd.trusted(sdpd.fit(panel.y, "rook"))[:, 0].values.tolist()
    [False, True, True, True]
    """
    fit = open_fit(result, storage_options)
    is_generalized = "lambda0" in fit.dataset and fit.is_local and not fit.is_restricted
    if is_generalized and fit.provenance["format_version"] < 2:
        warn("an earlier release made this fit, and its flags miss weak instruments: fit again")
    found = is_trusted(location_status(fit.dataset)) & is_trusted(fit.dataset["status"])
    return found.rename("trusted").drop_attrs(deep=False).assign_attrs(attributes("trusted"))
