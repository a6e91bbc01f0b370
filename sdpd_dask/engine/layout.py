"""The layout files, which tell each task its locations, its rows of W and where its halo lies.

The driver writes them to scratch before the first pass, so that the task graph need not carry them.
For boxes of a grid whose W is a stencil, or that have no W, one small file serves all tiles, and
each works out the rest. With any other W, the driver writes a file for each tile.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.parts import missing_codes
from sdpd_dask.engine.planner import Plan
from sdpd_dask.engine.routes import BoxRoutes, ListedRoutes, Route
from sdpd_dask.engine.scratch import Record, Saved, load, save
from sdpd_dask.engine.tiling import Boxes, Tiling
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.sources import lengths
from sdpd_dask.weights.stencil import Stencil


def write_common(folder: Place, panel: Panel, seasons: Seasons, plan: Plan) -> None:
    """What all tiles have in common."""
    variables, dtype = [panel, *panel.covariates], np.dtype(f"f{plan.geometry.itemsize}")
    record = {
        "slots": (panel.stored_time or panel.time).slots,
        "steps": panel.time.steps,
        "slabs": plan.grid[0],
        "tiles": len(plan.tiling),
        "season": seasons.of_step,
        "seasons": seasons.number,
        "detrend": seasons.detrend,
        **({} if seasons.shocks is None else {"shocks": seasons.shocks}),
        "terms": np.array(panel.terms, int).reshape(-1, 3),
        "transforms": [variable.transform or "" for variable in variables],
        "reach": plan.needs.reach,
        "listed": isinstance(plan.near, ListedRoutes),
        "corners": bool(plan.stencil and plan.stencil.corners),
    }
    series = {
        "missing": [missing_codes(variable.missing_values, dtype) for variable in variables],
        "windows": plan.grid[1:],
        "boxes": plan.tiling.edges if isinstance(plan.tiling, Boxes) else (),
        "stencil": plan.stencil.axes if plan.stencil else (),
    }
    record |= {f"{name}-{k}": one for name, each in series.items() for k, one in enumerate(each)}
    save(folder / "common", {key: np.asarray(value) for key, value in record.items()})


def write_tiles(folder: Place, plan: Plan) -> None:
    tiling, near, staging = plan.tiling, plan.near, None
    if not isinstance(near, ListedRoutes):
        return
    if not isinstance(tiling, Boxes):
        windows = Boxes(plan.grid[1:])
        routes = ListedRoutes(windows, [windows.positions[tiling[k]] for k in range(len(tiling))])
        at_once(lambda k: save(folder / f"box-{k}", routes.sending(k)._asdict()), len(windows))
        staging = routes.received

    def write(k: int) -> None:
        record = {
            "locations": tiling[k],
            "first": np.array(tiling.offsets[k], np.int32),
            "halo_positions": near.wanted[k],
            **({"pieces": staging[k]} if staging else {}),
        }
        save(folder / f"tile-{k}", record | near[k]._asdict())
        if plan.needs.reach:
            save(folder / f"far-{k}", plan.far[k]._asdict())

    at_once(write, len(tiling))


def write_weights(folder: Place, plan: Plan, matrix: csr_array) -> None:
    tiling = plan.tiling

    def write(k: int) -> None:
        rows = matrix[tiling[k]]
        positions = tiling.positions[rows.indices]
        save(folder / f"weights-{k}", {"starts": rows.indptr, "at": positions, "values": rows.data})
        if plan.needs.reach:
            save(folder / f"far-weights-{k}", _links_among(matrix, tiling, k, plan.far[k].halo))

    at_once(write, len(tiling))


def _links_among(matrix: csr_array, tiling: Tiling, tile: int, halo: np.ndarray) -> Record:
    """Each row keeps its links' order, so that sums over them do not depend on the tiling."""
    locations, size = np.r_[tiling[tile], halo], len(tiling[tile])
    rows, order = matrix[locations], np.argsort(halo)
    columns = tiling.positions[rows.indices] - np.int32(tiling.offsets[tile])
    beyond, inside = np.flatnonzero((columns < 0) | (columns >= size)), np.ones(rows.nnz, bool)
    if len(beyond):
        places = np.searchsorted(halo, rows.indices[beyond], sorter=order)
        columns[beyond] = size + order[places.clip(max=len(halo) - 1)]
        inside[beyond] = locations[columns[beyond]] == rows.indices[beyond]
    starts = np.r_[0, np.cumsum(inside)][rows.indptr]
    return {"starts": starts, "columns": columns[inside], "values": rows.data[inside]}


def at_once(write: Callable[[int], None], count: int) -> None:
    """Call `write` with each number under `count`, on a few threads."""
    if count == 1:
        write(0)
        return
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, range(count)))


class Layout:
    """The layout files, as a task reads them."""

    def __init__(self, folder: Place) -> None:
        self.folder, self.common = folder, load(folder / "common")
        self.windows = Boxes(self._series("windows"))
        self.boxes = Boxes(edges) if (edges := self._series("boxes")) else None
        axes = self._series("stencil")
        self.stencil = Stencil(axes, bool(self.common["corners"])) if axes else None

    def _series(self, name: str) -> tuple[np.ndarray, ...]:
        return tuple(array for key, array in self.common.items() if key.startswith(f"{name}-"))

    def locations_of(self, tile: int) -> np.ndarray:
        return self.boxes[tile] if self.boxes else Saved(self.folder / f"tile-{tile}")["locations"]


class TileLayout(Layout):
    """One tile's part of the layout. `near` is its halo; `far` all within `Needs.reach` links."""

    def __init__(self, folder: Place, index: int) -> None:
        super().__init__(folder)
        self.index, self.locations = index, self.locations_of(index)

    @cached_property
    def _listed(self) -> Saved:
        return Saved(self.folder / f"tile-{self.index}")

    @cached_property
    def near(self) -> Route:
        if self.common["listed"]:
            return Route._make(self._listed[name] for name in Route._fields)
        return self._box_route(1)

    @cached_property
    def far(self) -> Route:
        if (reach := int(self.common["reach"])) and self.common["listed"]:
            return Route(**load(self.folder / f"far-{self.index}"))
        return self._box_route(reach)

    def _box_route(self, hops: int) -> Route:
        if not (hops and self.boxes and self.stencil and len(self.boxes) > 1):
            return Route()
        return BoxRoutes(hops, self.boxes, self.stencil)[self.index]

    def staged_pieces(self) -> np.ndarray:
        """Rows of a window of the input, the first of its staged columns, and their number."""
        if not self.boxes:
            return self._listed["pieces"]
        ((window, _, _),) = self.windows.overlaps(self.boxes.box(self.index))
        others = self.boxes.overlaps(self.windows.box(window))
        first = sum(math.prod(lengths(part)) for k, part, _ in others if k < self.index)
        return np.array([[window, first, len(self.locations)]])

    def written_weights(self) -> csr_array:
        stored, size = load(self.folder / f"weights-{self.index}"), len(self.locations)
        columns, halo = stored["at"] - self._listed["first"], self._listed["halo_positions"]
        outside = np.flatnonzero((columns < 0) | (columns >= size))
        columns[outside] = size + np.searchsorted(halo, stored["at"][outside])
        return csr_array((stored["values"], columns, stored["starts"]), (size, size + len(halo)))

    def written_far_weights(self) -> csr_array:
        stored = load(self.folder / f"far-weights-{self.index}")
        size = len(stored["starts"]) - 1
        return csr_array((stored["values"], stored["columns"], stored["starts"]), (size, size))
