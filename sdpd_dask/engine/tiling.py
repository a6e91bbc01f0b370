"""Cutting locations into tiles: boxes of the grid, or lists that keep neighbours together."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from sdpd_dask.panel.sources import Edges, Window


def widest(edges: Edges) -> int:
    return int(np.diff(edges).max())


def merged(edges: Edges, length: int) -> Edges:
    """Join consecutive chunks into spans of at most `length`, as even as the chunks allow."""
    total, chunk = int(edges[-1]), widest(edges)
    spans = math.ceil(total / max(chunk, length - length % chunk))
    length = min(length, math.ceil(total / spans / chunk) * chunk)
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


def subdivided(edges: Sequence[Edges], locations: int) -> tuple[Edges, ...]:
    """Cut each box evenly into near-square ones of at most so many locations."""

    def cut(axis: Edges, length: int) -> Edges:
        spans = itertools.pairwise(axis.tolist())
        parts = [np.linspace(a, b, math.ceil((b - a) / length) + 1)[1:] for a, b in spans]
        return np.concatenate([axis[:1], *parts]).astype(int)

    if len(edges) == 1:
        return (cut(edges[0], locations),)
    rows = cut(edges[0], max(math.isqrt(locations), locations // widest(edges[1])))
    return rows, cut(edges[1], locations // widest(rows))


def numbers_in(box: Window, shape: Sequence[int]) -> np.ndarray:
    """The row-major numbers of the cells in a box of a grid."""
    return numbers_of([np.arange(span.start, span.stop) for span in box], shape)


def numbers_of(positions: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """The row-major numbers of the cells at all combinations of each axis's positions."""
    *rows, last = (np.asarray(along, np.int32) for along in positions)
    return (rows[0][:, None] * np.int32(shape[1]) + last).ravel() if rows else last


class Tiling:
    """Tile k owns the locations order[offsets[k] : offsets[k + 1]].

    A location's *position* is its place in `order`.
    """

    def __init__(self, order: np.ndarray, offsets: np.ndarray) -> None:
        self.order, self.offsets = order, offsets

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

    @property
    def defining(self) -> Sequence[np.ndarray]:
        """The arrays that tell it from any other tiling."""
        return self.order, self.offsets

    @cached_property
    def positions(self) -> np.ndarray:
        positions = np.empty_like(self.order)
        positions[self.order] = np.arange(len(self.order), dtype=self.order.dtype)
        return positions

    def grouped_by(self, other: "Tiling") -> "Tiling":
        """The same tiles, each listing its locations in the other tiling's order."""
        tiles = [other.order[np.sort(other.positions[self[k]])] for k in range(len(self))]
        return Tiling(np.concatenate(tiles), self.offsets)


class Boxes(Tiling):
    """The boxes between some edges, in row-major order.

    They take no memory for each location, unless `order` or `positions` is asked for.
    """

    def __init__(self, edges: Sequence[Edges]) -> None:
        self.edges = tuple(edges)
        #: The lengths of the grid, and the number of boxes along each.
        self.shape = tuple(int(axis[-1]) for axis in edges)
        self.counts = tuple(len(axis) - 1 for axis in edges)
        self.offsets = np.r_[0, functools.reduce(np.outer, map(np.diff, edges)).cumsum()]

    def __getitem__(self, tile: int) -> np.ndarray:
        return numbers_in(self.box(tile), self.shape)

    @cached_property
    def order(self) -> np.ndarray:  # type: ignore[override]
        return np.concatenate([self[k] for k in range(len(self))])

    @property
    def defining(self) -> Sequence[np.ndarray]:
        return self.edges

    def box(self, tile: int) -> Window:
        places = np.unravel_index(tile, self.counts)
        return tuple(slice(*e[k : k + 2].tolist()) for e, k in zip(self.edges, places, strict=True))

    def overlaps(self, window: Window) -> Iterator[tuple[int, Window, Window]]:
        """Each box that meets a window, and where their common part lies in each of the two."""
        axes = []
        for edges, span in zip(self.edges, window, strict=True):
            first, last = np.searchsorted(edges, [span.start + 1, span.stop]).tolist()
            parts = []
            for k in range(first - 1, last):
                start, stop = max(int(edges[k]), span.start), min(int(edges[k + 1]), span.stop)
                origins = int(edges[k]), span.start
                parts.append((k, *(slice(start - at, stop - at) for at in origins)))
            axes.append(parts)
        for combination in itertools.product(*axes):
            places, in_box, in_window = zip(*combination, strict=True)
            yield int(np.ravel_multi_index(places, self.counts)), in_box, in_window

    def positions_of(self, locations: np.ndarray) -> np.ndarray:
        tiles = rows = np.zeros(len(locations), int)
        for edges, along in zip(self.edges, np.unravel_index(locations, self.shape), strict=True):
            k = np.searchsorted(edges, along, side="right") - 1
            tiles, rows = tiles * (len(edges) - 1) + k, rows * np.diff(edges)[k] + along - edges[k]
        return self.offsets[tiles] + rows
