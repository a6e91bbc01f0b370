"""A plan whose tiles are given by the caller, and not chosen by the planner.

Careful filling solves a system on each tile, so its result would otherwise depend on the memory.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dask.utils import format_bytes
from scipy.sparse import csr_array

from sdpd_dask.base.errors import ResourceError
from sdpd_dask.engine.engine import Engine
from sdpd_dask.engine.planner import TILE_BYTES, USABLE_SHARE, Needs, Plan
from sdpd_dask.engine.routes import ListedRoutes
from sdpd_dask.engine.tiling import Boxes, Tiling, reading_grid
from sdpd_dask.panel.panel import Panel


def plan_with_tiles(
    engine: Engine, panel: Panel, links: csr_array, needs: Needs, tiles: Sequence[np.ndarray]
) -> Plan:
    """A plan that stages the panel into these lists of locations. A tile may reorder its own."""
    usual = engine.plan(panel, None, replace(needs, fixed_bytes=0, reach=0, far_bytes=0))
    grid = reading_grid(usual.geometry.edges, TILE_BYTES // usual.geometry.itemsize)
    tiling = Tiling(np.concatenate(tiles).astype(np.int32), np.cumsum([0, *map(len, tiles)]))
    tiling = tiling.grouped_by(Boxes(grid[1:]))
    near, far = (ListedRoutes.within(hops, tiling, links) for hops in (1, needs.reach))
    plan = Plan(usual.geometry, needs, usual.budget, links.nnz, grid, True, tiling, near, far, None)
    if not plan.fits:
        raise ResourceError(
            f"the job cannot fit: with {plan.budget.threads} thread(s), a process needs a memory "
            f"limit of {format_bytes(int(plan.peak_bytes / USABLE_SHARE))} and has "
            f"{format_bytes(plan.budget.process_bytes)}. Raise the limit, or use fewer threads"
        )
    return plan
