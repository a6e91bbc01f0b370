"""The public function `stationary_form`: write a VAR(1) as a stationary SDPD model, if possible.

This module only checks the user's matrix, and passes it to the kernel of the same name.
"""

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

    Examples
    --------
    >>> import sdpd_dask as sdpd
    >>> form = sdpd.stationary_form([[0.5, 0.1], [0.2, 0.3]])
    >>> form.exists, sorted(form.lambda1.round(3).tolist())
    (True, [0.227, 0.573])
    >>> sdpd.stationary_form([[0, -0.5], [0.5, 0]]).reason
    'A* has 2 complex eigenvalues, and λ1 must be real'
    """
    matrix = np.asarray(transition.toarray() if hasattr(transition, "toarray") else transition)
    square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1] <= MOST_LOCATIONS
    if not square or matrix.dtype.kind not in "iuf" or not np.isfinite(matrix).all():
        raise InputError(
            f"A* must be a square matrix of finite real numbers, with at most "
            f"{MOST_LOCATIONS:,} rows: drop the rows and columns of masked locations"
        )
    return dynamics.stationary_form(matrix.astype(float))
