"""Arrays that are read from scratch as they are needed, and tasks that write them to a store."""

import math
import operator
import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np

from sdpd_dask.engine.runner import Task, marking_errors
from sdpd_dask.panel.sources import lengths

#: The values in a chunk of a result.
CHUNK_VALUES = 1 << 19


def chunks_of(shape: tuple[int, ...], beside: int = 1) -> tuple[int, ...]:
    """Chunks that fill the last dimensions first. Further dimensions add `beside` values a cell."""
    chunks, room = [], CHUNK_VALUES // beside
    for size in reversed(shape):
        chunks.append(max(1, min(size, room)))
        room //= max(1, size)
    return tuple(reversed(chunks))


def lazy_array(
    read_window: Callable[..., np.ndarray], chunks: Any, shape: tuple[int, ...], dtype: Any = float
) -> dask.array.Array:
    """A dask array whose chunks come from ``read_window(*slices)``.

    That may be called on a worker, so it must not hold a run itself: see `Run.row_reader`.
    """
    sizes, name = dask.array.core.normalize_chunks(chunks, shape), f"kept-{uuid.uuid4().hex}"
    places, read = np.ndindex(*map(len, sizes)), partial(_read, read_window)
    windows = zip(places, dask.array.core.slices_from_chunks(sizes), strict=True)
    graph = {(name, *place): (partial(read, window),) for place, window in windows}
    return dask.array.Array(graph, name, sizes, meta=np.empty((0,) * len(shape), dtype))


def lazy_if_large(
    read_window: Callable[..., np.ndarray],
    chunks: tuple[int, ...],
    shape: tuple[int, ...],
    dtype: Any,
) -> Any:
    """As `lazy_array`, but read at once if it has only one chunk."""
    if math.prod(chunks) >= math.prod(shape):
        return _read(read_window, tuple(slice(0, length) for length in shape))
    return lazy_array(read_window, chunks, shape, dtype)


def lazy_together(
    read_window: Callable[[slice], tuple[np.ndarray, ...]], length: int, dtypes: Sequence[Any]
) -> list[Any]:
    """As `lazy_if_large`, for arrays of one dimension whose chunks are made by the same call."""
    if length <= CHUNK_VALUES:
        return list(read_window(slice(0, length)))
    sizes, name = dask.array.core.normalize_chunks(CHUNK_VALUES, (length,)), uuid.uuid4().hex
    spans = [span for (span,) in dask.array.core.slices_from_chunks(sizes)]
    shared = {(name, k): (partial(_marked, read_window, span),) for k, span in enumerate(spans)}
    arrays = []
    for number, dtype in enumerate(dtypes):
        own = f"kept-{number}-{name}"
        picks = {(own, k): (operator.itemgetter(number), (name, k)) for k in range(len(spans))}
        arrays.append(dask.array.Array(shared | picks, own, sizes, meta=np.empty(0, dtype)))
    return arrays


def _marked(read_window: Callable[..., Any], *spans: slice) -> Any:
    with marking_errors():
        return read_window(*spans)


def _read(read_window: Callable[..., np.ndarray], window: tuple[slice, ...]) -> np.ndarray:
    return _marked(read_window, *window).reshape(lengths(window))


def writing_tasks(arrays: Iterable[tuple[dask.array.Array, Any]]) -> list[Task]:
    """One task for each chunk of each Zarr target: two writers of a chunk would lose data."""
    tasks = []
    for array, target in arrays:
        chunked = array.rechunk(target.chunks)
        windows = dask.array.core.slices_from_chunks(chunked.chunks)
        pieces = chunked.to_delayed(optimize_graph=False).ravel()
        for window, piece in zip(windows, pieces, strict=True):
            tasks.append(Task(partial(target.__setitem__, window), (piece,)))
    return tasks
