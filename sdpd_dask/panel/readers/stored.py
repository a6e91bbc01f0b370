"""The source of a panel whose values lie in files or stores that follow each other in time.

`files` makes one `Segment` for each file, and joins them in a `StoredSource`. For any window the
source gives a small loader that names the files and the positions to read. Each worker thus reads
its own data, and no values pass through the process that runs the job.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel.readers.expected import Expected, Record
from sdpd_dask.panel.sources import (
    Divisible,
    Edges,
    Positions,
    Source,
    StoredVariable,
    Window,
    as_indexer,
    edges_of,
    lengths,
    windows,
    working_dtype,
)

#: The most values in a window that is widened so that it cuts through no file's chunks.
_WIDEST_BOX = 1 << 25


@dataclass(frozen=True)
class _Piece:
    """The part of a window that lies in one file."""

    variable: StoredVariable
    dims: tuple[str, ...]
    indexers: dict[str, Any]
    expected: Expected

    def read(self) -> np.ndarray:
        with reading(self.variable.place, "it is corrupt or has changed; restore it and run again"):
            self.expected.check()
            return self.variable.read(self.indexers).transpose(*self.dims).to_numpy()

    def within(self, window: Window) -> "_Piece | None":
        """What lies in a window that is counted from this piece's own corner, if anything does."""
        indexers = dict(self.indexers)
        for dim, span in zip(self.dims, window, strict=True):
            if not len(kept := _positions(indexers[dim])[max(0, span.start) : max(0, span.stop)]):
                return None
            indexers[dim] = as_indexer(kept)
        return replace(self, indexers=indexers)


def _positions(indexer: slice | np.ndarray) -> Positions:
    return range(indexer.start, indexer.stop) if isinstance(indexer, slice) else indexer


def _read_pieces(pieces: Sequence[_Piece], shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Read the pieces of a window, and join them along time."""
    if len(pieces) == 1:
        return pieces[0].read()
    values, start = np.empty(shape, dtype), 0
    for part in map(_Piece.read, pieces):
        values[start : start + len(part)] = part
        start += len(part)
    return values


def _read_part(
    pieces: Sequence[_Piece], starts: Sequence[int], dtype: np.dtype, part: Window
) -> np.ndarray:
    """Read a part of a window whose pieces begin at the times `starts` within it."""
    times, *box = part
    overlaps = (
        piece.within((slice(times.start - start, times.stop - start), *box))
        for piece, start in zip(pieces, starts, strict=True)
    )
    return _read_pieces([*filter(None, overlaps)], lengths(part), dtype)


@dataclass(frozen=True)
class Segment:
    """One file's variable, and the stretch of the panel's times that it holds."""

    variable: StoredVariable
    record: Record
    dtype: np.dtype
    chunks: Mapping[str, int]
    rows: np.ndarray
    #: The one position that is used of each dimension that is neither time nor space.
    fixed: Mapping[str, int]
    #: Whether any chunk of it can be read alone, about as quickly as a plain copy could.
    is_quick: bool


class StoredSource(Source):
    """Files or stores that follow each other in time. Each task reads its own window."""

    def __init__(
        self, segments: Sequence[Segment], dims: tuple[str, ...], positions: Mapping[str, Positions]
    ) -> None:
        """`positions` are those used along each of `dims`. Times count on through the segments."""
        self.dims, self.positions = dims, positions
        self.dtype = working_dtype(np.result_type(*(segment.dtype for segment in segments)))
        self.segments: list[Segment] = []
        self.starts, time_edges, passed = [0], [np.array([0])], 0
        times = np.asarray(positions[dims[0]])
        for segment in segments:
            first, last = np.searchsorted(times, [passed, passed + len(segment.rows)])
            rows = times[first:last] - passed
            passed += len(segment.rows)
            if len(rows):
                self.segments.append(replace(segment, rows=rows))
                time_edges.append(first + edges_of(rows, segment.chunks[dims[0]])[1:])
                self.starts.append(int(last))
        edges = np.concatenate(time_edges)
        self.costly = not all(segment.is_quick for segment in self.segments)
        self.edges = (edges, *self._space_edges(int(np.diff(edges).max())))

    def _space_edges(self, steps: int) -> list[Edges]:
        """The chunk edges in space that all files share, or the first's if too few are shared."""
        first, shared = [], []
        for dim in self.dims[1:]:
            lengths = dict.fromkeys(segment.chunks[dim] for segment in self.segments)
            edges = [edges_of(self.positions[dim], length) for length in lengths]
            first.append(edges[0])
            shared.append(functools.reduce(np.intersect1d, edges))
        values = steps * math.prod(int(np.diff(edges).max()) for edges in shared)
        return shared if values <= _WIDEST_BOX else first

    @property
    def places(self) -> list[Place]:
        return [segment.variable.place for segment in self.segments]

    @property
    def portable(self) -> bool:  # type: ignore[override]
        return not any(place.is_private for place in self.places)

    def files_read(self) -> dict[str, list[str]]:
        """By each store's path, the chunk files that hold the panel. A file has just ""."""
        found: dict[str, list[str]] = {}
        where = {dim: as_indexer(self.positions[dim]) for dim in self.dims[1:]}
        for segment in self.segments:
            record, place = segment.record, segment.variable.place
            names = [""]
            if record.names is not None:
                folder = f"{record.place.path}/".removeprefix(f"{place.path}/")
                indexers = {**segment.fixed, **where, self.dims[0]: as_indexer(segment.rows)}
                names = [folder + name for name in record.names(indexers)]
            found.setdefault(place.path, []).extend(names)
        return found

    def loaders(self, grid: Sequence[Edges]) -> list[Any]:
        return [self._reader(window) for window in windows(grid)]

    def _reader(self, window: Window) -> Callable[[], np.ndarray]:
        times, *box = window
        where: dict[str, Any] = {}
        for dim, span in zip(self.dims[1:], box, strict=True):
            where[dim] = as_indexer(self.positions[dim][span])
        first = int(np.searchsorted(self.starts, times.start, side="right")) - 1
        pieces, starts = [], []
        for k in range(first, int(np.searchsorted(self.starts, times.stop))):
            segment, start = self.segments[k], self.starts[k]
            rows = as_indexer(segment.rows[max(0, times.start - start) : times.stop - start])
            indexers = {**segment.fixed, **where, self.dims[0]: rows}
            pieces.append(
                _Piece(segment.variable, self.dims, indexers, segment.record.of(indexers))
            )
            starts.append(max(0, start - times.start))
        if self.costly:
            return partial(_read_pieces, pieces, lengths(window), self.dtype)
        edges = tuple(map(_edges_within, self.edges, window))
        return Divisible(edges, partial(_read_part, pieces, starts, self.dtype))


def _edges_within(edges: Edges, span: slice) -> Edges:
    first, stop = np.searchsorted(edges, [span.start + 1, span.stop])
    return np.r_[span.start, edges[first:stop], span.stop] - span.start
