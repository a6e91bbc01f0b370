"""The exchange of halos: which rows each tile needs from the others, and where it finds them.

A sender writes one file, with a group of rows for each receiver in turn. A receiver reads its group
from each sender's file, so nobody reads more than it needs.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine.tiling import Boxes, Tiling, numbers_of
from sdpd_dask.panel.sources import lengths
from sdpd_dask.weights.stencil import Stencil

_NO_ROWS = np.empty(0, np.int32)


class Route(NamedTuple):
    """One tile's part in an exchange."""

    #: The locations that it receives, in the order in which they come.
    halo: np.ndarray = _NO_ROWS
    #: Its own row numbers, in the order in which it writes them, and each receiver's count.
    sent: np.ndarray = _NO_ROWS
    counts: np.ndarray = _NO_ROWS
    #: (sender, first row in its file, rows) for each group that it reads.
    received: np.ndarray = np.empty((0, 3), np.int64)


class ListedRoutes:
    """For any W and any tiling. The driver works them out, and holds them."""

    def __init__(self, senders: Tiling, wanted: Sequence[np.ndarray]) -> None:
        """`wanted` holds each receiver's sorted positions in `senders`."""
        self.senders, self.wanted = senders, wanted
        self.outgoing: list[list[np.ndarray]] = [[] for _ in range(len(senders))]
        self.sent_sizes, self.received = np.zeros(len(senders), int), []
        self.halo_sizes = np.array([len(positions) for positions in wanted])
        for positions in wanted:
            cuts, groups = np.searchsorted(positions, senders.offsets), []
            for k in np.flatnonzero(np.diff(cuts)):
                rows = positions[cuts[k] : cuts[k + 1]] - np.int32(senders.offsets[k])
                groups.append((k, self.sent_sizes[k], len(rows)))
                self.outgoing[k].append(rows)
                self.sent_sizes[k] += len(rows)
            self.received.append(np.array(groups, np.int64).reshape(-1, 3))

    @classmethod
    def within(cls, hops: int, tiling: Tiling, links: csr_array) -> "ListedRoutes":
        """Each tile gets the others' locations within so many links of its own."""
        found = []
        for k in range(len(tiling)):
            halo, frontier = _NO_ROWS, tiling[k]
            for _ in range(hops if len(tiling) > 1 else 0):
                positions = tiling.positions[links[frontier].indices]
                outside = (positions < tiling.offsets[k]) | (positions >= tiling.offsets[k + 1])
                positions = np.sort(positions[outside])
                new = np.setdiff1d(positions[np.diff(positions, prepend=-1) > 0], halo, True)
                halo, frontier = np.sort(np.r_[halo, new]), tiling.order[new]
            found.append(halo)
        return cls(tiling, found)

    def sending(self, tile: int) -> Route:
        return _sending(Route(), self.outgoing[tile])

    def __getitem__(self, tile: int) -> Route:
        halo = self.senders.order[self.wanted[tile]]
        return self.sending(tile)._replace(halo=halo, received=self.received[tile])


class BoxRoutes:
    """For boxes of a grid whose W is a stencil. They follow from the axes, so any task has them.

    A tile's halo is a frame that is `hops` cells wide. Along each axis, the boxes form *bands*.
    """

    def __init__(self, hops: int, boxes: Boxes, stencil: Stencil | None) -> None:
        self.boxes = boxes
        self.corners = hops > 1 or bool(stencil and stencil.corners)
        #: For each axis, rows of (a band, another band, a position in the other near the first).
        self.near = [np.empty((0, 3), int)] * len(boxes.edges)
        if stencil and len(boxes) > 1:
            self.near = [_near(*axis, hops) for axis in zip(boxes.edges, stencil.axes, strict=True)]

    @property
    def halo_sizes(self) -> np.ndarray:
        return self._sizes(0)

    @property
    def sent_sizes(self) -> np.ndarray:
        return self._sizes(1)

    def _sizes(self, column: int) -> np.ndarray:
        if len(self.near) == 1:
            return np.zeros(len(self.boxes), int)
        heights, widths = map(np.diff, self.boxes.edges)
        rows, columns = (
            np.bincount(near[:, column], minlength=count)
            for near, count in zip(self.near, self.boxes.counts, strict=True)
        )
        return (
            np.outer(rows, widths + columns * self.corners) + np.outer(heights, columns)
        ).ravel()

    @cached_property
    def _lent(self) -> list[dict[int, dict[int, Sequence[int]]]]:
        """By axis, receiving band and sending band: the positions that are sent."""
        found = []
        for edges, near in zip(self.boxes.edges, self.near, strict=True):
            spans = enumerate(itertools.pairwise(edges.tolist()))
            lent: dict[int, dict[int, Sequence[int]]] = {k: {k: range(*span)} for k, span in spans}
            for (receiver, sender), rows in itertools.groupby(near.tolist(), lambda row: row[:2]):
                lent[receiver][sender] = [row[2] for row in rows]
            found.append(lent)
        return found

    def _partners(self, place: tuple[int, ...]) -> list[tuple[int, ...]]:
        others = itertools.product(*(sorted(a[k]) for a, k in zip(self._lent, place, strict=True)))
        return [o for o in others if 0 < sum(map(int.__ne__, o, place)) <= 1 + self.corners]

    def _passed(self, receiver: tuple[int, ...], sender: tuple[int, ...]) -> list[Sequence[int]]:
        return [lent[r][s] for lent, r, s in zip(self._lent, receiver, sender, strict=True)]

    def __getitem__(self, tile: int) -> Route:
        own, box = tuple(map(int, np.unravel_index(tile, self.boxes.counts))), self.boxes.box(tile)
        halo, outgoing, received = [_NO_ROWS], [], []
        for other in self._partners(own):
            lent = zip(self._passed(other, own), box, strict=True)
            outgoing.append(numbers_of([np.subtract(p, s.start) for p, s in lent], lengths(box)))
            halo.append(numbers_of([*map(np.array, self._passed(own, other))], self.boxes.shape))
            earlier = (self._passed(r, other) for r in self._partners(other) if r < own)
            first = sum(math.prod(map(len, positions)) for positions in earlier)
            received.append((np.ravel_multi_index(other, self.boxes.counts), first, len(halo[-1])))
        route = Route(np.concatenate(halo), received=np.array(received, np.int64).reshape(-1, 3))
        return _sending(route, outgoing)


Routes = ListedRoutes | BoxRoutes


def _sending(route: Route, outgoing: list[np.ndarray]) -> Route:
    counts = np.array([len(rows) for rows in outgoing], np.int64)
    return route._replace(sent=np.concatenate([_NO_ROWS, *outgoing]), counts=counts)


def _near(edges: np.ndarray, steps: np.ndarray, hops: int) -> np.ndarray:
    length = steps.shape[1]
    band_of = np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    bands, positions, found = band_of, np.arange(length), np.empty(0, int)
    for _ in range(hops):
        bands, positions = np.tile(bands, 2), steps[::2, positions].ravel()
        outside = (positions >= 0) & (band_of[positions] != bands)
        found = np.union1d(found, bands[outside] * length + positions[outside])
        bands, positions = np.divmod(found, length)
    bands, positions = np.divmod(found, length)
    return np.column_stack([bands, band_of[positions], positions])
