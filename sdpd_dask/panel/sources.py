"""The interface through which the engine reads a panel's values, whatever holds them.

A `Source` has the shape (stored times, *space). It is read in windows, which are boxes with a slice
for each dimension, and its `edges` say where its stored chunks end, so that the planner can choose
windows that decompress no chunk twice. The sources for arrays in memory and on dask are here, with
helpers for windows and chunks. The source for files is in `readers.stored`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.base.storage import Place, reading

Window = tuple[slice, ...]
#: The positions along one dimension at which a new chunk starts, and the length at the end.
Edges = np.ndarray
#: The stored positions that are used along one dimension, as a range if that is possible.
Positions = np.ndarray | range


def windows(grid: Sequence[Edges]) -> Iterator[Window]:
    """The windows into which the edges of each dimension cut an array, in row-major order."""
    return itertools.product(
        *([slice(int(a), int(b)) for a, b in itertools.pairwise(edges)] for edges in grid)
    )


def lengths(window: Sequence[slice]) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in window)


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


@dataclass(frozen=True)
class Divisible:
    """A loader whose window can also be read in parts that fit the processor's cache."""

    #: For each dimension, where the window can be cut without reading anything twice.
    edges: tuple[Edges, ...]
    #: Reads a part, given as slices that count from the window's own corner.
    part: Callable[[Window], np.ndarray]

    def __call__(self) -> np.ndarray:
        return self.part(tuple(slice(0, int(edges[-1])) for edges in self.edges))


class Source(ABC):
    """The values of a panel, which can be read a window at a time."""

    #: For each dimension, where the input can be cut without reading anything twice.
    edges: tuple[Edges, ...]
    dtype: np.dtype
    #: Whether workers can read windows themselves. If not, the process that runs the job copies the
    #: values to scratch files for them.
    portable: bool = True
    #: Whether a second read would take longer than writing an uncompressed copy and reading that.
    costly: bool = True

    @abstractmethod
    def loaders(self, grid: Sequence[Edges]) -> list[Any]:
        """A loader for each of the `windows`: a function that reads it, or a dask Delayed."""

    def read(self, window: Window) -> np.ndarray:
        """One window, in this process."""
        (load,) = self.loaders([np.array([span.start, span.stop]) for span in window])
        return np.asarray(dense(load(), self.dtype), self.dtype)

    @property
    def places(self) -> list[Place]:
        """The files and stores that the workers must be able to reach."""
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

    def loaders(self, grid: Sequence[Edges]) -> list[Any]:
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

    def loaders(self, grid: Sequence[Edges]) -> list[Any]:
        chunks = tuple(tuple(np.diff(edges).tolist()) for edges in grid)
        return list(self.array.rechunk(chunks, method="tasks").to_delayed().ravel())

    def read(self, window: Window) -> np.ndarray:
        return np.asarray(dense(self.array[window].compute(), self.dtype), self.dtype)


class StoredVariable(Protocol):
    """One variable in one file or store. It holds no values, so it is cheap to send to a worker."""

    @property
    def place(self) -> Place: ...

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        """The values at some positions, in an array that is the caller's own or read-only."""


@dataclass(frozen=True)
class LazyVariable:
    """A stored variable that xarray or dask reads."""

    place: Place
    lazy: xr.Variable

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        return self.lazy.isel(indexers).compute(scheduler="synchronous")


@dataclass(frozen=True)
class _Sliced:
    """A stored variable with the array interface that `dask.array.from_array` needs."""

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
    """A stored variable as a dask array with the shape and chunks of `like`, to be rearranged."""
    sliced, chunks = _Sliced(variable, like.dims, like.shape, dtype), stored_chunks(like)
    sizes, meta = tuple(chunks[str(dim)] for dim in like.dims), np.empty((0,) * like.ndim, dtype)
    return dask.array.from_array(sliced, sizes, name=False, fancy=False, meta=meta)


def read_in_boxes(
    read: Callable[[Sequence[slice]], np.ndarray],
    indexers: Mapping[str, Any],
    sizes: Mapping[str, int],
    chunks: Mapping[str, int],
) -> xr.Variable:
    """Read any selection of an array through a function `read` that takes only slices.

    Given a list of positions, the NetCDF library decompresses a chunk again for each of them. Here
    the positions, which must rise, are picked from boxes that share no chunk.
    """
    key = [indexers.get(dim, slice(None)) for dim in sizes]
    is_listed = any(np.ndim(part) for part in key)
    wanted, grid = [], []
    for (dim, size), part in zip(sizes.items(), key, strict=True):
        kept = range(size)[part] if isinstance(part, slice) else np.atleast_1d(part)
        wanted.append(kept)
        # Boxes are small where they hold more than is wanted.
        grid.append(
            edges_of(kept, chunks.get(dim, size)) if is_listed else np.array([0, len(kept)])
        )

    def box_of(window: Window) -> np.ndarray:
        parts = [kept[span] for kept, span in zip(wanted, window, strict=True)]
        values = read([slice(int(part[0]), int(part[-1]) + 1) for part in parts])
        for axis, part in enumerate(parts):
            if len(part) < values.shape[axis]:
                values = values.take(np.asarray(part) - part[0], axis)
        return values

    values = box_of(next(boxes := windows(grid)))
    if values.shape != (shape := tuple(map(len, wanted))):
        first, values = values, np.empty(shape, values.dtype)
        values[next(windows(grid))] = first
        for window in boxes:
            values[window] = box_of(window)
    lone = {dim: 0 for dim, part in zip(sizes, key, strict=True) if np.isscalar(part)}
    return xr.Variable(tuple(sizes), values).isel(lone)


def as_indexer(positions: Positions) -> slice | np.ndarray:
    """A slice if the positions are consecutive, because libraries read those fastest."""
    if isinstance(positions, range):
        return slice(positions.start, positions.stop)
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def stored_chunks(variable: xr.Variable) -> dict[str, int]:
    """The chunk length of each dimension on disk.

    A variable without chunks is given some of about a million values, which lie together in its
    file.
    """
    chunks, room = {}, 1 << 20
    for dim, size in reversed(list(variable.sizes.items())):
        chunks[str(dim)] = min(size, max(1, room))
        room //= max(1, size)
    stored = variable.encoding.get("preferred_chunks", {})
    return {dim: stored.get(dim, length) for dim, length in chunks.items()}


def edges_of(positions: Positions, chunk: int) -> Edges:
    """Where a selection of positions passes from one stored chunk to another."""
    if isinstance(positions, range):
        inner = np.arange(chunk - positions.start % chunk, len(positions), chunk)
        return np.r_[0, inner, len(positions)]
    return np.r_[0, np.flatnonzero(np.diff(positions // chunk)) + 1, len(positions)]
