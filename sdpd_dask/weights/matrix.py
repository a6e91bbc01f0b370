"""W as the estimators need it: sparse, with a zero diagonal, in the panel's order."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.machine import machine_memory
from sdpd_dask.weights.stencil import Stencil

#: Link numbers are held in 32 bits.
MOST_LINKS = 2_000_000_000

#: W as a matrix, or for a whole grid as the rule that gives its rows.
Links: TypeAlias = csr_array | Stencil


@dataclass(frozen=True)
class Weights:
    """W before unusable locations are dropped and rows are scaled."""

    links: Links
    identity: Identity
    #: What normalize="auto" means for this W.
    usual_scaling: str = "none"
    #: How a supplied W's rows were matched to the data's locations.
    matched: str | None = None
    #: The outlines of the polygons that W came from, as coordinates for the result.
    outlines: Mapping[str, Any] = field(default_factory=dict)
    #: Finds the neighbours again among some locations, if they depend on which others there are.
    find_among: Callable[[np.ndarray], csr_array] | None = None

    @property
    def matrix(self) -> csr_array:
        if not isinstance(self.links, Stencil):
            return self.links
        refuse_too_many(self.links.nnz, "forming the matrix of this grid")
        return self.links.matrix()

    def among(self, usable: np.ndarray) -> "Weights | None":
        """W with other neighbours in place of the unusable ones. None if it stays as it is."""
        if self.find_among is None or usable.all() or usable.sum() < 2:
            return None
        if usable[self.matrix[usable].indices].all():
            return None
        return replace(self, links=self.find_among(usable), find_among=None)

    def warn_if_unscaled(self, normalize: str) -> None:
        if normalize != "auto" or self.usual_scaling != "none":
            return
        if (self.matrix.data == 1).all() and np.diff(self.matrix.indptr).max() > 1:
            warn(
                f"{self.identity.name} holds only 0 and 1, and is used unscaled, so W y is the "
                "neighbours' sum: set normalize to l1 for their mean, or to none to keep it"
            )

    def scaling(self, normalize: str) -> str:
        return self.usual_scaling if normalize == "auto" else normalize


def refuse_too_many(links: int, source: str) -> None:
    """Building and holding W takes about 100 bytes a link."""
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


def normalized(matrix: csr_array, scaling: str) -> csr_array:
    """W with each row scaled to unit "l1" or "l2" norm, or as it is for "none"."""
    if scaling == "none":
        return matrix
    sizes = np.abs(matrix.data) if scaling == "l1" else matrix.data**2
    norms = csr_array((sizes, matrix.indices, matrix.indptr), matrix.shape).sum(axis=1)
    del sizes
    values = np.repeat(norms if scaling == "l1" else np.sqrt(norms), np.diff(matrix.indptr))
    np.divide(matrix.data, values, out=values)
    return csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def out_of_scale(rows: csr_array, lambda0: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Where a series, or all its neighbours, hold only rounding residue beside the other.

    A model's sea ice may never pass 1e-11 % in a cell. That cell is not constant by its own size,
    but a coefficient that links it to an ordinary cell is a ratio of sizes, and means nothing.
    `spreads` are the standard deviations of W's columns, of which its `rows` are the first.
    """
    sizes = csr_array((np.abs(rows.data), rows.indices, rows.indptr), rows.shape)
    sums, own = sizes @ np.ones(len(spreads)), spreads[: len(lambda0)]
    return (np.abs(lambda0) * sums > 1e3) | (own * sums < 1e-6 * (sizes @ spreads))


def matrix_digest(matrix: csr_array) -> str:
    return digest(matrix.indptr, matrix.indices, matrix.data)
