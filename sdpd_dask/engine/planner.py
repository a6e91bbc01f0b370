"""The planner: how to cut a panel into tiles so that every task fits in memory.

It takes shapes, stored chunks, a model's `Needs` and a memory `Budget`, and gives a `Plan` with its
projected memory and scratch space. It reads and writes nothing.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.utils import format_bytes
from scipy.sparse import csr_array

from sdpd_dask.base.errors import ResourceError
from sdpd_dask.base.identity import digest
from sdpd_dask.engine.routes import BoxRoutes, ListedRoutes, Routes
from sdpd_dask.engine.tiling import Boxes, Tiling, boxes, reading_grid, subdivided, widest
from sdpd_dask.panel.sources import Edges
from sdpd_dask.weights.stencil import Links, Stencil

MiB = 1 << 20
#: Tiles of this size amortise a task's overheads; larger ones gain nothing.
TILE_BYTES = 32 * MiB
#: However long the series, a tile starts with this many locations.
TILE_LOCATIONS = 256
#: A panel smaller than this is not worth cutting up.
SMALL_BYTES = 4 * MiB
#: What a process holds before any work: Python, the libraries, Numba's compiler.
PROCESS_BYTES = 330 * MiB
#: A worker pauses at 80% of its limit, so plans stay below that.
USABLE_SHARE = 0.78
#: Reading holds the stored bytes, the decoded chunks, and the assembled window.
_READ_COPIES = 3
_DRIVER_BYTES_PER_LOCATION = 130
_DRIVER_BYTES_PER_LINK = 42
_DRIVER_BYTES_PER_TILE = 40_000


@dataclass(frozen=True)
class Geometry:
    """All that the planner knows of a panel."""

    steps: int
    edges: tuple[Edges, ...]  #: Stored chunks along time, then space.
    itemsize: int
    #: Whether a task can fetch a window of the input itself.
    reachable: bool = True
    #: How many variables of this shape a tile holds.
    variables: int = 1
    #: Whether reading the input again costs more than reading a plain copy of it.
    costly: bool = False

    @property
    def locations(self) -> int:
        return math.prod(int(edges[-1]) for edges in self.edges[1:])

    @property
    def series_bytes(self) -> int:
        return self.steps * self.itemsize * self.variables

    @property
    def panel_bytes(self) -> int:
        return self.locations * self.series_bytes


@dataclass(frozen=True)
class Needs:
    """What a model asks of each task, beyond the tile's own values and its neighbours'."""

    passes: tuple[str, ...]
    fixed_bytes: int = 0
    bytes_per_location: int = 0
    #: Tiles should be at least this large if memory allows, to amortise the fixed work.
    preferred_locations: int = 0
    scratch_per_tile: int = 0
    scratch_per_location: int = 0
    #: Bytes of further series that each neighbour in another tile sends, and a task holds.
    exchanged_bytes: int = 0
    #: How many links far `SentFar` goes, and the bytes that each location sends so.
    reach: int = 0
    far_bytes: int = 0

    @classmethod
    def usual(cls, *passes: str, seasons: int, work: int = 0, exchanged: int = 0) -> "Needs":
        """For the pass that finds the baselines and then `passes`, which hold `work` bytes."""
        return cls(
            ("baselines", *passes),
            fixed_bytes=work,
            bytes_per_location=300 + 24 * seasons,
            scratch_per_location=128 + 8 * seasons,
            exchanged_bytes=exchanged,
        )

    def plus(self, **more: int) -> "Needs":
        return replace(self, **{name: getattr(self, name) + size for name, size in more.items()})


@dataclass(frozen=True)
class Budget:
    """The smallest process that runs tasks, and how many tasks run at once."""

    process_bytes: int
    threads: int
    slots: int
    #: Whether that process is the driver, which also holds W and the results.
    is_driver: bool
    #: Disk space that may be spent on a copy of the whole input.
    spare_bytes: float = 0
    #: Whether tasks write the results to a store, so that the driver never holds them.
    has_output: bool = False


@dataclass(frozen=True)
class Plan:
    geometry: Geometry
    needs: Needs
    budget: Budget
    links: int
    #: The windows in which the input is read: slabs of time, then boxes of space.
    grid: tuple[Edges, ...]
    #: Whether those windows are regrouped through scratch. If not, each box is a tile.
    staged: bool
    tiling: Tiling
    #: How each tile gets its neighbours, and all locations within `needs.reach` links.
    near: Routes
    far: Routes
    #: W's rule, if the tiles make their own rows.
    stencil: Stencil | None

    @property
    def keeps(self) -> bool:
        """Whether the first pass leaves copies of its decoded tiles for the others."""
        worthwhile = self.geometry.costly and not self.staged and len(self.needs.passes) > 1
        return worthwhile and self.geometry.panel_bytes <= self.budget.spare_bytes

    @property
    def digest(self) -> str:
        """Scratch files serve only a plan with the same digest."""
        return digest(self.needs.passes, self.staged, self.keeps, *self.tiling.defining, *self.grid)

    @property
    def halo_locations(self) -> int:
        return int(self.near.halo_sizes.sum())

    @property
    def window_bytes(self) -> int:
        return math.prod(map(widest, self.grid)) * self.geometry.itemsize

    @property
    def task_bytes(self) -> int:
        """The projected peak of one task."""
        own, series = self.tiling.sizes, self.geometry.series_bytes
        halo, sent = self.near.halo_sizes, self.near.sent_sizes
        reading = own * series * (2 if self.staged else _READ_COPIES + 1)
        working = (
            (own + np.maximum(halo, sent)) * (series + self.needs.exchanged_bytes)
            + (own + halo) * self.needs.bytes_per_location
            + own * self.links * 32 // self.geometry.locations
            + (own + self.far.halo_sizes) * self.needs.far_bytes
        )
        tile = int(np.maximum(reading, working + self.needs.fixed_bytes).max())
        return max(tile, (_READ_COPIES + 1) * self.window_bytes if self.staged else 0)

    @property
    def driver_bytes(self) -> int:
        if self.stencil and self.budget.has_output:
            return PROCESS_BYTES + _DRIVER_BYTES_PER_TILE * len(self.tiling)
        return (
            PROCESS_BYTES
            + _DRIVER_BYTES_PER_LOCATION * self.geometry.locations
            + _DRIVER_BYTES_PER_LINK * self.links
        )

    @property
    def peak_bytes(self) -> int:
        """The projected peak of a process that runs tasks."""
        base = self.driver_bytes if self.budget.is_driver else PROCESS_BYTES
        tasks = max(len(self.tiling), self.windows if self.staged else 0)
        return base + min(self.budget.threads, tasks) * self.task_bytes

    @property
    def fits(self) -> bool:
        return self.peak_bytes <= self.budget.process_bytes * USABLE_SHARE

    @property
    def windows(self) -> int:
        return math.prod(len(edges) - 1 for edges in self.grid)

    @property
    def scratch_bytes(self) -> int:
        return (
            (self.staged or self.keeps) * self.geometry.panel_bytes
            + self.halo_locations * (self.geometry.series_bytes + self.needs.exchanged_bytes)
            + int(self.far.halo_sizes.sum()) * self.needs.far_bytes
            + len(self.tiling) * self.needs.scratch_per_tile
            + self.geometry.locations * (self.needs.scratch_per_location + 96)
            + self.links * 12 * (not self.stencil)
        )

    def describe(self) -> dict[str, Any]:
        reads = 1 if self.staged or self.keeps else len(self.needs.passes)
        return {
            "locations": self.geometry.locations,
            "steps": self.geometry.steps,
            "links": self.links,
            "tiles": len(self.tiling),
            "largest_tile": int(self.tiling.sizes.max()),
            "passes": ["stage"] * self.staged + list(self.needs.passes),
            "panel_bytes": self.geometry.panel_bytes,
            "read_bytes": reads * self.geometry.panel_bytes,
            "scratch_bytes": self.scratch_bytes,
            "peak_bytes": self.peak_bytes,
            "limit_bytes": self.budget.process_bytes,
            "driver_bytes": self.driver_bytes,
        }


def plan(geometry: Geometry, links: Links | None, needs: Needs, budget: Budget) -> Plan:
    """The plan with the largest useful tiles that fits, or a refusal that says what to change."""
    locations = max(TILE_BYTES // geometry.series_bytes, needs.preferred_locations, TILE_LOCATIONS)
    if geometry.panel_bytes > SMALL_BYTES:
        locations = min(locations, math.ceil(geometry.locations / max(2, budget.slots)))
    locations, window_bytes = min(locations, geometry.locations), 2 * TILE_BYTES
    best, peaks = None, [math.inf, math.inf]
    while True:
        options = _candidates(geometry, links, needs, budget, locations, window_bytes)
        if fitting := next((candidate for candidate in options if candidate.fits), None):
            return fitting
        best = min([*options, *filter(None, [best])], key=lambda candidate: candidate.peak_bytes)
        # If two halvings do not help, something else takes the memory. After just one, the tiles
        # may still be rounded to the same chunks.
        if locations == 1 or best.peak_bytes > 0.99 * peaks[-2]:
            raise ResourceError(_refusal(best))
        peaks.append(best.peak_bytes)
        locations, window_bytes = locations // 2, window_bytes // 2


def _candidates(
    geometry: Geometry,
    links: Links | None,
    needs: Needs,
    budget: Budget,
    locations: int,
    window_bytes: int,
) -> list[Plan]:
    """The ways to make tiles of about so many locations, the cheapest first."""
    time, *space = geometry.edges
    count = 0 if links is None else links.nnz

    def planned(grid: tuple[Edges, ...], tiling: Tiling, staged: bool) -> Plan:
        near, far = (_routes(hops, tiling, links) for hops in (1, needs.reach))
        stencil = links if isinstance(links, Stencil) else None
        return Plan(geometry, needs, budget, count, grid, staged, tiling, near, far, stencil)

    options = []
    direct = boxes(space, locations)
    largest, tiles = math.prod(map(widest, direct)), math.prod(len(e) - 1 for e in direct)
    # Chunks somewhat larger than a tile are still better read in place than copied.
    roomy = tiles >= 2 * budget.slots and largest * geometry.series_bytes <= 8 * TILE_BYTES
    if geometry.reachable and (largest <= 1.5 * locations or roomy):
        options.append(planned((time[[0, -1]], *direct), Boxes(direct), False))
        if options[0].fits and options[0].halo_locations <= geometry.locations:
            return options

    values = max(1, min(window_bytes, max(SMALL_BYTES, geometry.panel_bytes // (2 * budget.slots))))
    grid = reading_grid(geometry.edges, values // geometry.itemsize)
    options.append(planned(grid, Boxes(subdivided(grid[1:], locations)), True))
    if isinstance(links, csr_array) and options[-1].halo_locations > geometry.locations:
        regrouped = Tiling.of_neighbourhoods(links, locations).grouped_by(Boxes(grid[1:]))
        options.append(planned(grid, regrouped, True))
    return sorted(options, key=lambda candidate: candidate.scratch_bytes)


def _routes(hops: int, tiling: Tiling, links: Links | None) -> Routes:
    if isinstance(links, csr_array):
        return ListedRoutes.within(hops, tiling, links)
    assert isinstance(tiling, Boxes)
    return BoxRoutes(hops, tiling, links)


def _refusal(best: Plan) -> str:
    series = best.geometry.series_bytes
    chunk = math.prod(map(widest, best.geometry.edges)) * best.geometry.itemsize
    causes = {
        "use a region": best.driver_bytes - PROCESS_BYTES if best.budget.is_driver else 0,
        f"store the input in chunks smaller than its {format_bytes(chunk)}": chunk * _READ_COPIES,
        "use fewer neighbours": best.near.halo_sizes.max() * series,
        "use less smoothing": best.far.halo_sizes.max() * best.needs.far_bytes,
        "use a shorter time span or root_selection='sketch'": best.needs.fixed_bytes + series,
    }
    cause = max(causes, key=lambda remedy: causes[remedy])
    who = "this process" if best.budget.is_driver else "each worker"
    return (
        f"the job cannot fit: with {best.budget.threads} thread(s), {who} needs a memory limit of "
        f"{format_bytes(int(best.peak_bytes / USABLE_SHARE))} and has "
        f"{format_bytes(best.budget.process_bytes)}. Raise the limit"
        + (f", use fewer threads, or {cause}" if causes[cause] > TILE_BYTES else "")
    )
