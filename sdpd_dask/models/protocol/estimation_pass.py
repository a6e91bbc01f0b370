"""The last pass of every fit, which gives each location's estimates as they will be stored.

Whatever the model, it blanks the unusable locations, and flags a λ0 that only reflects the sizes
of the series. It also counts W's links, from which a stencil's W is later written in chunks.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVarTuple

import numpy as np

from sdpd_dask.engine import Kept, Run, Summed, Tile
from sdpd_dask.engine.outputs import Spreads
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.kernels.status import Estimates, Status, status_counts
from sdpd_dask.weights.matrix import out_of_scale

Inputs = TypeVarTuple("Inputs")


class LocalEstimates(NamedTuple):
    estimates: Kept[Estimates]
    #: If W is a stencil, the number of its links from each row of the grid.
    row_links: Summed[np.ndarray] | None
    #: The number of locations with each flag of `Status`.
    flags: Summed[np.ndarray]


def estimation_pass(
    run: Run,
    baselines: Baselines,
    function: Callable[[Tile, *Inputs], Estimates],
    *inputs: *Inputs,
    reads: bool = True,
) -> LocalEstimates:
    """Run the pass "estimate", in which ``function(tile, *inputs)`` fits each tile.

    An estimator that has its estimates already gives `Tile.own` as the function.
    """
    spreads = baselines.spreads if run.has_weights else None
    grid = run.plan.stencil.grid if run.plan.stencil else None
    arguments = function, inputs, baselines.status, spreads, grid
    return run.map("estimate", _estimate, *arguments, reads=reads)


def blank(estimates: Estimates, status: np.ndarray) -> Estimates:
    """Give each unusable location no estimates, and the `status` that says why. In place."""
    unusable = np.flatnonzero(status)
    for name, values in estimates.items():
        nothing = np.nan if values.dtype.kind == "f" else 0
        values[unusable] = status[unusable] if name.endswith("status") else nothing
    return estimates


def _estimate(
    tile: Tile,
    function: Callable[..., Estimates],
    inputs: Any,
    status: Kept[np.ndarray],
    spreads: Spreads | None,
    grid: tuple[int, ...] | None,
) -> LocalEstimates:
    estimates, row_links = function(tile, *inputs), None
    if spreads and "lambda0" in estimates:
        around = tile.with_halo(spreads.sent, tile.own(spreads.own))
        is_ratio = out_of_scale(tile.weights, estimates["lambda0"], around)
        estimates["status"] |= Status.WEAK.where(is_ratio)
    if grid:
        counts = np.bincount(tile.locations // grid[1], np.diff(tile.weights.indptr), grid[0])
        row_links = Summed(counts.astype(np.int64))
    blank(estimates, tile.own(status))
    flags = status_counts(next(v for name, v in estimates.items() if name.endswith("status")))
    return LocalEstimates(Kept(estimates), row_links, Summed(np.array([*flags.values()])))
