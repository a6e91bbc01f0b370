"""Writing a panel to Zarr, in chunks that hold whole series and so need no staging later."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
import zarr

from sdpd_dask.engine.progress import report
from sdpd_dask.engine.tiling import boxes, widest
from sdpd_dask.panel.spill import Spill
from sdpd_dask.results.store import create_array, write_arrays
from sdpd_dask.storage import Place

_CHUNK_BYTES = 8 << 20


def series_chunks(steps: int, shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """Near-square boxes of whole series, of a few MiB."""
    locations = max(1, _CHUNK_BYTES // (steps * itemsize))
    return steps, *map(widest, boxes([np.arange(n + 1) for n in shape], locations))


def create_panel(
    place: Place,
    rest: xr.Dataset,
    name: str,
    dims: Mapping[str, int],
    dtype: np.dtype,
    chunks: tuple[int, ...],
    attrs: Mapping[str, Any],
) -> zarr.Array:
    """Write `rest`, and add an array for the panel's values that is still to be filled."""
    write_arrays(rest, place)
    nothing = np.broadcast_to(np.zeros((), dtype), tuple(dims.values()))
    like = xr.Variable(tuple(dims), nothing, dict(attrs), {"chunks": chunks})
    return create_array(place, rest.assign({name: like})[name])


def copy_chunks(source: Spill, target: Any) -> None:
    corners = list(itertools.product(*map(range, (0,) * target.ndim, target.shape, target.chunks)))
    for done, corner in enumerate(corners, 1):
        window = tuple(slice(a, a + n) for a, n in zip(corner, target.chunks, strict=True))
        target[window] = source[window]
        report("write", done, len(corners))
