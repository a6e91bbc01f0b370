"""Copies between layouts, for which NumPy's own loops are several times too slow."""

from collections.abc import Sequence

import numpy as np

from sdpd_dask.kernels.compiled import compiled


def transpose_into(out: np.ndarray, block: np.ndarray, rows: np.ndarray, slots: np.ndarray) -> None:
    """out[rows[i], slots[t]] = block[t, i], for rows that rise."""
    if block.flags.f_contiguous and len(rows) == len(out):
        out[:, slots] = block.T
    else:
        _transpose_into(out, _read_only(block), rows, slots)


def regrouped(block: np.ndarray, runs: Sequence[np.ndarray]) -> np.ndarray:
    """block[:, run] for one run of columns after another, as a flat array."""
    columns, edges = np.concatenate(runs).astype(np.uint32), np.cumsum([0, *map(len, runs)])
    out = np.empty(len(block) * len(columns), block.dtype)
    _regroup(out, _read_only(block), columns, edges.astype(np.uint64))
    return out


def _read_only(block: np.ndarray) -> np.ndarray:
    """Numba would compile a loop once more for each kind of array."""
    view = np.ascontiguousarray(block).view()
    view.flags.writeable = False
    return view


@compiled
def _transpose_into(
    out: np.ndarray, block: np.ndarray, rows: np.ndarray, slots: np.ndarray
) -> None:
    """In strips that fit the cache."""
    steps, n = block.shape
    for first in range(0, n, 256):
        last = min(first + 256, n)
        t = 0
        while t < steps:
            slot, run = slots[t], 1
            while run < 16 and t + run < steps and slots[t + run] == slot + run:
                run += 1
            for i in range(np.uint64(first), np.uint64(last)):
                row = np.uint64(rows[i])
                if run == 16:  # A loop of a known length is unrolled.
                    for k in range(16):
                        out[row, np.uint64(slot + k)] = block[np.uint64(t + k), i]
                else:
                    for k in range(run):
                        out[row, np.uint64(slot + k)] = block[np.uint64(t + k), i]
            t += run


@compiled
def _regroup(out: np.ndarray, block: np.ndarray, columns: np.ndarray, edges: np.ndarray) -> None:
    """A row at a time, so that the block is read only once."""
    steps = np.uint64(len(block))
    for t in range(steps):
        for run in range(len(edges) - 1):
            first, count = edges[run], edges[run + 1] - edges[run]
            start = first * steps + t * count
            for k in range(count):
                out[start + k] = block[t, columns[first + k]]
