"""The function `stationary_form`."""

from typing import Any

import numpy as np

from sdpd_dask.base.errors import InputError
from sdpd_dask.kernels.dynamics import transition as dynamics
from sdpd_dask.kernels.dynamics.transition import StationaryForm

MOST_LOCATIONS = 5000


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
    square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1] <= MOST_LOCATIONS
    if not square or matrix.dtype.kind not in "iuf" or not np.isfinite(matrix).all():
        raise InputError(
            f"A* must be a square matrix of finite real numbers, with at most "
            f"{MOST_LOCATIONS:,} rows: drop the rows and columns of masked locations"
        )
    return dynamics.stationary_form(matrix.astype(float))
