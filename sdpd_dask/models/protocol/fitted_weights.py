"""The W of a fit as its result stores it: scaled, and without the unusable locations.

A grid's W is never held whole. Its links are made from the stencil as each chunk is written.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.identity import digest
from sdpd_dask.engine import Run
from sdpd_dask.engine.lazy import lazy_together
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.tiling import numbers_of
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.carried import link_variables, weights_variables
from sdpd_dask.weights.matrix import matrix_digest
from sdpd_dask.weights.stencil import Stencil


class StoredWeights(NamedTuple):
    variables: dict[str, xr.Variable]
    #: For the provenance: the number of links, and a hash.
    facts: dict[str, Any]


def stored_matrix(matrix: csr_array, space: Space) -> StoredWeights:
    facts = {"links": matrix.nnz, "sha256": matrix_digest(matrix)}
    return StoredWeights(weights_variables(matrix, space), facts)


def stored_stencil(
    run: Run, baselines: Baselines, scaling: str, row_links: np.ndarray
) -> StoredWeights:
    """The links of a stencil, made a chunk at a time. `row_links` counts each grid row's."""
    stencil, ends = run.plan.stencil, np.r_[0, np.cumsum(row_links)]
    assert stencil is not None
    is_whole = baselines.counts.value.usable == run.space.size
    usable = None if is_whole else run.row_reader(baselines.usable)
    total, links = int(ends[-1]), partial(_links, stencil, scaling, ends, usable)
    rows, columns, values = lazy_together(links, total, (np.int32, np.int32, float))
    sha256 = digest(*stencil.axes, stencil.corners, scaling, row_links)
    return StoredWeights(
        link_variables(rows, columns, values, run.space), {"links": total, "sha256": sha256}
    )


def _links(
    stencil: Stencil,
    scaling: str,
    ends: np.ndarray,
    usable: Callable[[np.ndarray], np.ndarray] | None,
    wanted: slice,
) -> tuple[np.ndarray, ...]:
    """The rows, columns and values of some links."""
    if wanted.start == wanted.stop:
        return np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0)
    first, last = np.searchsorted(ends, [wanted.start + 1, wanted.stop])
    band, (_, width) = np.arange(first - 1, last), stencil.grid
    beside = np.setdiff1d(stencil.axes[0][:, band], np.r_[band, -1])
    locations = numbers_of([np.r_[band, beside], np.arange(width)], stencil.grid)
    rows = stencil.among(locations, usable and usable(locations), scaling, len(band) * width)
    span = slice(wanted.start - ends[first - 1], wanted.stop - ends[first - 1])
    origins = np.repeat(locations[: rows.shape[0]], np.diff(rows.indptr))
    return origins[span], locations.take(rows.indices[span]), rows.data[span]
