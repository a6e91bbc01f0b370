"""Writing a whole panel to Zarr, for `ingest`, `simulate`, `fill_gaps` and `residuals`.

Each chunk holds all times of a box of locations. A later fit wants whole series, so it can read
such a store without rearranging it first.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import dask.array
import numpy as np
import xarray as xr
import zarr

from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Kept, Run
from sdpd_dask.engine.lazy import lazy_array
from sdpd_dask.engine.parts import computed, fetch, missing_codes
from sdpd_dask.engine.progress import report
from sdpd_dask.engine.tiling import boxes, reading_grid, widest
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.sources import windows
from sdpd_dask.panel.spill import Spill
from sdpd_dask.results.store import create_array, write_arrays

_CHUNK_BYTES = 8 << 20
_WINDOW_VALUES = 1 << 23


def series_chunks(steps: int, shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    """The shape of a chunk of a few MiB: all times, and a nearly square box of locations."""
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
    """Copy a panel from its temporary file into the Zarr array `target`, chunk by chunk."""
    corners = list(itertools.product(*map(range, (0,) * target.ndim, target.shape, target.chunks)))
    for done, corner in enumerate(corners, 1):
        window = tuple(slice(a, a + n) for a, n in zip(corner, target.chunks, strict=True))
        target[window] = source[window]
        report("write", done, len(corners))


def lazy_panel(
    run: Run, kept: Kept[np.ndarray], shape: tuple[int, ...], dtype: Any
) -> dask.array.Array:
    """The series that a pass left in scratch, as a dask array of shape (input's times, *shape)."""
    slots, rows = np.sort(run.panel.time.slots), run.row_reader(kept)

    def box(_: slice, *spans: slice) -> np.ndarray:
        return rows(np.ravel_multi_index(np.mgrid[spans], shape).ravel()).T[slots]

    chunks = series_chunks(len(slots), shape, run.dtype.itemsize)
    return lazy_array(box, chunks, (len(slots), *shape), dtype)


def read_into(spill: Spill, panel: Panel) -> None:
    """Copy a panel into the temporary file `spill`, in time order and with NaN where missing."""
    source, rank = panel.source, np.argsort(np.argsort(panel.time.slots))
    grid = reading_grid(source.edges, _WINDOW_VALUES)
    loaders = source.loaders(grid)
    for done, ((times, *box), loader) in enumerate(zip(windows(grid), loaders, strict=True), 1):
        values = fetch(computed(loader), source.dtype)
        if len(codes := missing_codes(panel.missing_values, source.dtype)):
            values = np.where(np.isin(values, codes), np.nan, values)
        spill[rank[times], *box] = values.reshape(-1, *(span.stop - span.start for span in box))
        report("read", done, len(loaders))
