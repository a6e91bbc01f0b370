"""The last step of every fit, which blanks and flags locations alike whatever the model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.engine import Kept, Run, Summed, Tile
from sdpd_dask.engine.outputs import Spreads, as_arrays
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.estimator import LastPass
from sdpd_dask.weights.matrix import out_of_scale


class Finished(NamedTuple):
    estimates: Kept[dict[str, np.ndarray]]
    #: If W is a stencil, the number of its links from each row of the grid.
    row_links: Summed[np.ndarray] | None


def finish(run: Run, baselines: Baselines, local: Any, has_links: bool) -> Finished:
    """`local` is as in `Estimated`."""
    spreads = baselines.spreads if has_links else None
    grid = run.plan.stencil.grid if run.plan.stencil else None
    if isinstance(local, LastPass):
        return run.map("estimate", _finish, *local, baselines.status, spreads, grid)
    kept = (local if isinstance(local, Kept) else run.keep("local", local)).by_name()
    return run.map(
        "finish", _finish, Tile.own, (kept,), baselines.status, spreads, grid, reads=False
    )


def blank(arrays: dict[str, np.ndarray], status: np.ndarray) -> dict[str, np.ndarray]:
    """An unusable location has no estimates, and the status that says why. In place."""
    unusable = np.flatnonzero(status)
    for name, values in arrays.items():
        nothing = np.nan if values.dtype.kind == "f" else 0
        values[unusable] = status[unusable] if name.endswith("status") else nothing
    return arrays


def _finish(
    tile: Tile,
    function: Callable[..., Any],
    inputs: Any,
    status: Kept[np.ndarray],
    spreads: Spreads | None,
    grid: tuple[int, ...] | None,
) -> Finished:
    arrays, row_links = as_arrays(function(tile, *inputs)), None
    if spreads and {"lambda0", "status"} <= set(arrays):
        around = tile.with_halo(spreads.sent, tile.own(spreads.own))
        arrays["status"] |= Status.WEAK.where(out_of_scale(tile.weights, arrays["lambda0"], around))
    if grid:
        counts = np.bincount(tile.locations // grid[1], np.diff(tile.weights.indptr), grid[0])
        row_links = Summed(counts.astype(np.int64))
    return Finished(Kept(blank(arrays, tile.own(status))), row_links)
