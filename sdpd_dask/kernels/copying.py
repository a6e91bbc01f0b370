"""Copies between memory layouts, for which NumPy's own loops are several times too slow.

Inputs are stored as (times, locations), and the estimators want each series in one row. A *window*
is a part of the input in the stored layout.
"""

from collections.abc import Sequence

import numpy as np

from sdpd_dask.kernels.compiled import compiled


def transpose_into(
    out: np.ndarray, window: np.ndarray, rows: np.ndarray, slots: np.ndarray
) -> None:
    """out[rows[i], slots[t]] = window[t, i], for rows that rise."""
    if window.flags.f_contiguous and len(rows) == len(out):
        out[:, slots] = window.T
    else:
        _transpose_into(out, _read_only(window), rows, slots)


def regrouped(window: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """window[:, group] for one group of columns after another, as a flat array."""
    columns, edges = np.concatenate(groups).astype(np.uint32), np.cumsum([0, *map(len, groups)])
    out = np.empty(len(window) * len(columns), window.dtype)
    _regroup(out, _read_only(window), columns, edges.astype(np.uint64))
    return out


def _read_only(window: np.ndarray) -> np.ndarray:
    """A read-only view: Numba would compile a loop twice for writable and read-only arrays."""
    view = np.ascontiguousarray(window).view()
    view.flags.writeable = False
    return view


@compiled
def _transpose_into(
    out: np.ndarray, window: np.ndarray, rows: np.ndarray, slots: np.ndarray
) -> None:
    """In strips that fit the cache."""
    steps, n = window.shape
    for first in range(0, n, 256):
        last = min(first + 256, n)
        t = 0
        while t < steps:
            slot, length = slots[t], 1
            while length < 16 and t + length < steps and slots[t + length] == slot + length:
                length += 1
            for i in range(np.uint64(first), np.uint64(last)):
                row = np.uint64(rows[i])
                if length == 16:  # A loop of a known length is unrolled.
                    for k in range(16):
                        out[row, np.uint64(slot + k)] = window[np.uint64(t + k), i]
                else:
                    for k in range(length):
                        out[row, np.uint64(slot + k)] = window[np.uint64(t + k), i]
            t += length


@compiled
def _regroup(out: np.ndarray, window: np.ndarray, columns: np.ndarray, edges: np.ndarray) -> None:
    """A row at a time, so that the window is read only once."""
    steps = np.uint64(len(window))
    for t in range(steps):
        for group in range(len(edges) - 1):
            first, count = edges[group], edges[group + 1] - edges[group]
            start = first * steps + t * count
            for k in range(count):
                out[start + k] = window[t, columns[first + k]]
