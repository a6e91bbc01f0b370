"""Where a panel's values come from. A source has shape (stored times, *space) and reads windows."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.base.storage import Place, reading

Window = tuple[slice, ...]
#: The positions along one dimension at which a new chunk starts, and the length at the end.
Edges = np.ndarray


def windows(grid: Sequence[Edges]) -> Iterator[Window]:
    """The cells of a grid, in row-major order."""
    return itertools.product(
        *([slice(int(a), int(b)) for a, b in itertools.pairwise(edges)] for edges in grid)
    )


def working_dtype(dtype: np.dtype) -> np.dtype:
    """float32 where that holds the values exactly, else float64."""
    return np.dtype("float32" if np.can_cast(dtype, np.float32) else "float64")


def dense(values: Any, dtype: np.dtype) -> np.ndarray:
    """A sparse, masked or plain array as a plain one. Masked values are NaN of the given type."""
    if hasattr(values, "todense"):
        values = values.todense()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(dtype), np.nan)
    return np.asarray(values)


class Source(ABC):
    #: For each dimension, where the input can be cut without reading anything twice.
    edges: tuple[Edges, ...]
    dtype: np.dtype
    #: Whether workers can fetch windows themselves. If not, the driver hands them over by scratch.
    portable: bool = True
    #: Whether each read decodes or computes the values anew.
    costly: bool = True

    @abstractmethod
    def blocks(self, grid: Sequence[Edges]) -> list[Any]:
        """For each of the grid's `windows`: a function that reads it, or a dask Delayed."""

    @property
    def places(self) -> list[Place]:
        """What the workers must be able to see."""
        return []


class ArraySource(Source):
    """Anything in this process that can be sliced like a NumPy array."""

    portable = False

    def __init__(
        self, array: Any, edges: tuple[Edges, ...] | None = None, decode: Any = None
    ) -> None:
        """`decode` turns each window into numbers of its own `dtype`."""
        self.array, self.decode = array, decode
        self.dtype = working_dtype((decode or array).dtype)
        self.costly = edges is not None
        steps, *space = array.shape
        self.edges = edges or (np.array([0, steps]), *(np.arange(n + 1) for n in space))

    def blocks(self, grid: Sequence[Edges]) -> list[Any]:
        return [partial(self._read, window) for window in windows(grid)]

    def _read(self, window: Window) -> np.ndarray:
        with reading("the data"):
            values = np.asarray(self.array[window])
            return self.decode(values) if self.decode else values


class DaskSource(Source):
    """The user's own dask array: its graph feeds the tasks."""

    def __init__(self, array: Any) -> None:
        self.array = array
        self.dtype = working_dtype(array.dtype)
        self.edges = tuple(np.unique(np.cumsum((0, *sizes))) for sizes in array.chunks)

    def blocks(self, grid: Sequence[Edges]) -> list[Any]:
        chunks = tuple(tuple(np.diff(edges).tolist()) for edges in grid)
        return list(self.array.rechunk(chunks, method="tasks").to_delayed().ravel())


class StoredVariable(Protocol):
    """One variable in one file or store. It pickles small."""

    @property
    def place(self) -> Place: ...

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        """The values at some positions."""


@dataclass(frozen=True)
class LazyVariable:
    """A stored variable that xarray or dask reads."""

    place: Place
    lazy: xr.Variable

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        return self.lazy.isel(indexers).compute(scheduler="synchronous")


@dataclass(frozen=True)
class _Sliced:
    variable: StoredVariable
    dims: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.dims)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        values = self.variable.read(dict(zip(self.dims, key, strict=True))).to_numpy()
        return values.astype(self.dtype, copy=False)


def as_dask(variable: StoredVariable, like: xr.Variable, dtype: np.dtype) -> Any:
    """A stored variable in the chunks of the one that describes it, so that it can be reshaped."""
    sliced, chunks = _Sliced(variable, like.dims, like.shape, dtype), stored_chunks(like)
    return dask.array.from_array(
        sliced,
        tuple(chunks[str(dim)] for dim in like.dims),
        name=False,
        fancy=False,
        meta=np.empty((0,) * like.ndim, dtype),
    )


@dataclass(frozen=True)
class _Piece:
    variable: StoredVariable
    dims: tuple[str, ...]
    indexers: dict[str, Any]

    def read(self) -> np.ndarray:
        with reading(self.variable.place, "it is corrupt or has changed; restore it and run again"):
            return self.variable.read(self.indexers).transpose(*self.dims).to_numpy()


def _read_pieces(pieces: Sequence[_Piece]) -> np.ndarray:
    arrays = [piece.read() for piece in pieces]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def as_indexer(positions: np.ndarray) -> slice | np.ndarray:
    """A slice if the positions are consecutive, because libraries read those fastest."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def stored_chunks(variable: xr.Variable) -> dict[str, int]:
    """The chunk lengths on disk. An unchunked file is best read in runs of its last dimensions."""
    chunks, room = {}, 1 << 20
    for dim, size in reversed(list(variable.sizes.items())):
        chunks[str(dim)] = min(size, max(1, room))
        room //= max(1, size)
    stored = variable.encoding.get("preferred_chunks", {})
    return {dim: stored.get(dim, length) for dim, length in chunks.items()}


def edges_of(positions: np.ndarray, chunk: int) -> Edges:
    """Where a selection of positions passes from one stored chunk to another."""
    return np.r_[0, np.flatnonzero(np.diff(positions // chunk)) + 1, len(positions)]


@dataclass(frozen=True)
class Part:
    """A stored variable, and the run of the panel's times that it holds."""

    variable: StoredVariable
    dtype: np.dtype
    chunks: Mapping[str, int]
    rows: np.ndarray
    #: The one position that is used of each dimension that is neither time nor space.
    fixed: Mapping[str, int]


class StoredSource(Source):
    """Files or stores that follow each other in time. Each task reads its own window."""

    def __init__(
        self,
        parts: Sequence[Part],
        dims: tuple[str, ...],
        positions: Mapping[str, np.ndarray],
    ) -> None:
        """`positions` selects along each of `dims`, times counted across parts."""
        self.dims, self.positions = dims, positions
        self.dtype = working_dtype(np.result_type(*(part.dtype for part in parts)))
        self.parts: list[Part] = []
        self.starts, time_edges, passed = [0], [np.array([0])], 0
        for part in parts:
            first, last = np.searchsorted(positions[dims[0]], [passed, passed + len(part.rows)])
            rows = positions[dims[0]][first:last] - passed
            passed += len(part.rows)
            if len(rows):
                self.parts.append(replace(part, rows=rows))
                time_edges.append(first + edges_of(rows, part.chunks[dims[0]])[1:])
                self.starts.append(int(last))
        space = (edges_of(positions[dim], self.parts[0].chunks[dim]) for dim in dims[1:])
        self.edges = (np.concatenate(time_edges), *space)

    @property
    def places(self) -> list[Place]:
        return [part.variable.place for part in self.parts]

    @property
    def portable(self) -> bool:  # type: ignore[override]
        return not any(place.is_private for place in self.places)

    def blocks(self, grid: Sequence[Edges]) -> list[Any]:
        return [self._reader(window) for window in windows(grid)]

    def _reader(self, window: Window) -> Callable[[], np.ndarray]:
        times, *box = window
        where: dict[str, Any] = {}
        for dim, span in zip(self.dims[1:], box, strict=True):
            where[dim] = as_indexer(self.positions[dim][span])
        first = int(np.searchsorted(self.starts, times.start, side="right")) - 1
        pieces = []
        for k in range(first, int(np.searchsorted(self.starts, times.stop))):
            part, start = self.parts[k], self.starts[k]
            rows = as_indexer(part.rows[max(0, times.start - start) : times.stop - start])
            indexers = {**part.fixed, **where, self.dims[0]: rows}
            pieces.append(_Piece(part.variable, self.dims, indexers))
        return partial(_read_pieces, pieces)
