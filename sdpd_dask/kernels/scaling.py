"""Scaling the rows of a sparse W, for fits, pooling, forecasts and filling alike.

Each row keeps its links in their order. SciPy's own functions would sort them, in an order that
depends on the tiling, and sums over the links would then round differently.
"""

import numpy as np
from scipy.sparse import csr_array


def normalized(matrix: csr_array, scaling: str) -> csr_array:
    """W with each row scaled to unit "l1" or "l2" norm, or as it is for "none".

    "l1" gives w_ij / Σ_j |w_ij|, which for positive weights is the usual row standardisation, and
    "l2" gives w_ij / √(Σ_j w_ij²). The matrix need not be square. A row without links stays empty,
    but no row may hold only stored zeros.
    """
    if scaling == "none":
        return matrix
    sizes = np.abs(matrix.data) if scaling == "l1" else matrix.data**2
    norms = csr_array((sizes, matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)
    del sizes
    values = np.repeat(norms if scaling == "l1" else np.sqrt(norms), np.diff(matrix.indptr))
    np.divide(matrix.data, values, out=values)
    return csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def absolute(matrix: csr_array) -> csr_array:
    """|W|, entry by entry."""
    return csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
