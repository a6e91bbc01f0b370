"""Cutting locations into tiles, and finding which neighbours each tile needs from the others."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sdpd_dask.panel.sources import Edges, windows


def widest(edges: Edges) -> int:
    return int(np.diff(edges).max())


def merged(edges: Edges, length: int) -> Edges:
    """Join consecutive chunks into runs of at most `length`, as even as the chunks allow."""
    total, chunk = int(edges[-1]), widest(edges)
    runs = math.ceil(total / max(chunk, length - length % chunk))
    length = min(length, math.ceil(total / runs / chunk) * chunk)
    cuts = [0]
    while cuts[-1] < len(edges) - 1:
        reach = int(np.searchsorted(edges, edges[cuts[-1]] + length, side="right")) - 1
        cuts.append(max(reach, cuts[-1] + 1))
    return edges[cuts]


def boxes(edges: Sequence[Edges], locations: int) -> tuple[Edges, ...]:
    """Join chunks into near-square boxes of at most so many locations, or else single chunks."""
    if len(edges) == 1:
        return (merged(edges[0], locations),)
    rows = merged(edges[0], min(math.isqrt(locations), locations // widest(edges[1])))
    columns = merged(edges[1], locations // widest(rows))
    return merged(edges[0], locations // widest(columns)), columns


def reading_grid(edges: Sequence[Edges], values: int) -> tuple[Edges, ...]:
    """Join the chunks of (time, *space) into windows of about so many values."""
    space = boxes(edges[1:], max(1, values // widest(edges[0])))
    return merged(edges[0], values // math.prod(map(widest, space))), *space


@dataclass(frozen=True)
class Tiling:
    """Tile k owns the locations order[offsets[k] : offsets[k + 1]].

    A location's *position* is its place in `order`.
    """

    order: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of_boxes(cls, grid: Sequence[Edges]) -> "Tiling":
        shape = [int(edges[-1]) for edges in grid]
        number = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
        tiles = [number[box].ravel() for box in windows(grid)]
        return cls(np.concatenate(tiles), np.cumsum([0, *map(len, tiles)]))

    @classmethod
    def of_neighbourhoods(cls, links: csr_array, locations: int) -> "Tiling":
        """Tiles that keep neighbours together, whatever the order in which they are stored."""
        order = reverse_cuthill_mckee(links, symmetric_mode=False).astype(np.int32)
        return cls(order, merged(np.arange(len(order) + 1), locations))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, tile: int) -> np.ndarray:
        return self.order[self.offsets[tile] : self.offsets[tile + 1]]

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    @cached_property
    def positions(self) -> np.ndarray:
        positions = np.empty_like(self.order)
        positions[self.order] = np.arange(len(self.order), dtype=self.order.dtype)
        return positions

    def tile_of(self, positions: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.offsets, positions, side="right") - 1

    def grouped_by(self, other: "Tiling") -> "Tiling":
        """The same tiles, each listing its locations in the other tiling's order."""
        tiles = [other.order[np.sort(other.positions[self[k]])] for k in range(len(self))]
        return Tiling(np.concatenate(tiles), self.offsets)


@dataclass(frozen=True)
class Exchange:
    """Which rows go from each sender to each receiver.

    A sender writes one file, with a run of rows for each receiver in turn. A receiver reads its
    run from each sender's file, so nobody reads more than it needs.
    """

    #: For each sender: its own row numbers, in the order in which it writes them.
    sent: list[np.ndarray]
    #: For each sender: the lengths of the runs.
    runs: list[np.ndarray]
    #: For each receiver: (sender, first row in its file, rows) for each run that it reads.
    received: list[np.ndarray]

    @classmethod
    def of(cls, senders: Tiling, wanted: Sequence[np.ndarray]) -> "Exchange":
        """`wanted` holds each receiver's sorted positions in `senders`."""
        outgoing: list[list[np.ndarray]] = [[] for _ in range(len(senders))]
        written, received = [0] * len(senders), []
        for positions in wanted:
            cuts, runs = np.searchsorted(positions, senders.offsets), []
            for k in np.flatnonzero(np.diff(cuts)):
                rows = positions[cuts[k] : cuts[k + 1]] - np.int32(senders.offsets[k])
                runs.append((k, written[k], len(rows)))
                outgoing[k].append(rows)
                written[k] += len(rows)
            received.append(np.array(runs, np.int64).reshape(-1, 3))
        return cls(
            [np.concatenate([np.empty(0, np.int32), *runs]) for runs in outgoing],
            [np.array([len(rows) for rows in runs], np.int64) for runs in outgoing],
            received,
        )


def halos(tiling: Tiling, links: csr_array | None, hops: int = 1) -> list[np.ndarray]:
    """For each tile, the sorted positions of others' locations within so many links of its own."""
    if links is None or len(tiling) == 1:
        return [np.empty(0, np.int32)] * len(tiling)
    found = []
    for k in range(len(tiling)):
        halo, frontier = np.empty(0, np.int32), tiling[k]
        for _ in range(hops):
            positions = tiling.positions[links[frontier].indices]
            outside = (positions < tiling.offsets[k]) | (positions >= tiling.offsets[k + 1])
            positions = np.sort(positions[outside])
            new = np.setdiff1d(positions[np.diff(positions, prepend=-1) > 0], halo, True)
            halo, frontier = np.sort(np.r_[halo, new]), tiling.order[new]
        found.append(halo)
    return found
