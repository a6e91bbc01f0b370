"""Operations on the weights matrix W, held as a sparse matrix with a zero diagonal.

The other modules of this package build and check W with these functions. The models and the engine
use them to drop unusable locations from W and to scale its rows. A link is a nonzero entry.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.identity import digest
from sdpd_dask.base.machine import machine_memory
from sdpd_dask.kernels.scaling import absolute

#: Link numbers are held in 32 bits.
MOST_LINKS = 2_000_000_000


def refuse_too_many(links: int, source: str) -> None:
    """Raise an error if W would not fit in memory, at about 100 bytes for each link."""
    if links > (limit := min(MOST_LINKS, machine_memory() // 100)):
        raise InputError(
            f"{source} would give W about {links:,} links, and this machine's limit is {limit:,}: "
            "use fewer neighbours, a shorter distance, or a region"
        )


def from_links(rows: np.ndarray, columns: np.ndarray, values: Any, size: int) -> csr_array:
    """A matrix from its entries; repeated entries are added."""
    where = (rows.astype(np.int32, copy=False), columns.astype(np.int32, copy=False))
    return csr_array((np.broadcast_to(values, len(rows)).astype(float), where), shape=(size, size))


def link_rows(matrix: csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def checked(matrix: Any, labels: np.ndarray | None = None) -> csr_array:
    """A canonical copy of a supplied square matrix, with its diagonal zeroed.

    `labels` name the rows in messages.
    """
    matrix = csr_array(matrix, dtype=float, copy=True)
    matrix.sum_duplicates()
    rows = link_rows(matrix)

    def named(entries: np.ndarray) -> str:
        found = np.unique(rows[entries])
        return f"{len(found):,} row(s) ({some(found if labels is None else labels[found])})"

    if (bad := ~np.isfinite(matrix.data)).any():
        raise InputError(f"W has NaN or infinite entries in {named(bad)}: write 0 for no link")
    if (own := (rows == matrix.indices) & (matrix.data != 0)).any():
        warn(f"W's diagonal is not zero in {named(own)}: it is set to zero, as the model requires")
        matrix.data[own] = 0
    matrix.eliminate_zeros()
    return _narrow(matrix)


def _narrow(matrix: csr_array) -> csr_array:
    """The same matrix with 32-bit indices, which take half the memory."""
    matrix.indices = matrix.indices.astype(np.int32, copy=False)
    matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def restricted(matrix: csr_array, usable: np.ndarray) -> csr_array:
    """W without the links from and to the locations that are not usable."""
    if usable.all():
        return matrix
    keep = usable[matrix.indices] & np.repeat(usable, np.diff(matrix.indptr))
    starts = np.r_[0, np.cumsum(keep)][matrix.indptr]
    return _narrow(csr_array((matrix.data[keep], matrix.indices[keep], starts), matrix.shape))


def out_of_scale(rows: csr_array, lambda0: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Flag the locations whose series differs from its neighbours' by many orders of magnitude.

    A climate model's sea ice may never pass 1e-11 % in some cell. That series is not constant, but
    a coefficient that links it to an ordinary cell is only a ratio of sizes, and means nothing.

    `rows` holds n rows of W, and `lambda0` the n estimates. `spreads` holds the standard deviation
    of the series of each column, and its first n entries belong to the rows' own locations.
    """
    sizes = absolute(rows)
    sums, own = sizes @ np.ones(len(spreads)), spreads[: len(lambda0)]
    return (np.abs(lambda0) * sums > 1e3) | (own * sums < 1e-6 * (sizes @ spreads))


def matrix_digest(matrix: csr_array) -> str:
    """A hash of W's entries, by which a later job can tell whether W has changed."""
    return digest(matrix.indptr, matrix.indices, matrix.data)
