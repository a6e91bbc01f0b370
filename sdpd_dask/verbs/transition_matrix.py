"""The public function `transition_matrix`: a fitted model as the matrix of a VAR(1).

The matrix is dense even if W is sparse, so a result does not store it. Its rows are solved for
here.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.machine import require_memory
from sdpd_dask.forecasting.responses import warn_if_explosive
from sdpd_dask.models.protocol.model import open_fit
from sdpd_dask.panel.space.lookup import chosen, locate
from sdpd_dask.results.variables import attributes

#: The most entries of A* that are solved for in one go.
_ENTRIES_AT_ONCE = 1 << 23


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

    Examples
    --------
    In the stationary model, the eigenvalues of A* are the λ1:

    >>> import numpy as np
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> eigenvalues = np.linalg.eigvals(sdpd.transition_matrix(panel).values)
    >>> np.allclose(np.sort(eigenvalues), np.sort(panel.lambda1.values, axis=None))
    True
    """
    fit = open_fit(result, storage_options, truth=True)
    size = fit.space.size
    numbers = np.arange(size) if rows is None else locate(fit.space, rows)
    require_memory(8 * len(numbers) * size, f"A* with {len(numbers):,} rows", "choose fewer rows")
    matrix, count = np.empty((len(numbers), size)), max(1, _ENTRIES_AT_ONCE // size)
    for start in range(0, len(numbers), count):
        matrix[start : start + count] = fit.dynamics.rows(numbers[start : start + count])
    warn_if_explosive(fit)
    matrix[~fit.estimated[numbers]] = np.nan
    coords = chosen(fit.space, "target", numbers) | fit.space.listed("source", "source_")
    return xr.DataArray(
        matrix, coords, ("target", "source"), "transition", attributes("transition")
    )
