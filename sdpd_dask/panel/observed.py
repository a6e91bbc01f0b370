"""Finding the last time at which a panel has any value.

A store that is appended to is often allocated ahead, and its last times are still empty. `opening`
leaves those out for forecasts and for the option `last`, which count from the last observation.
"""

import math

import numpy as np

from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.sources import Edges, Window, windows

_WINDOW_VALUES = 1 << 22


def last_observed(panel: Panel) -> int | None:
    """The last time step with a value, or None.

    Usually that is the final step, which one chunk in the middle of the last map shows. Otherwise
    the panel is searched backwards in time.
    """
    slots, (times, *space) = panel.time.slots, panel.source.edges
    last = int(slots.argmax())
    middle = [slice(*edges[len(edges) // 2 - 1 :][:2].tolist()) for edges in space]
    if _has_values(panel, (slice(last, last + 1), *middle))[0]:
        return int(slots[last])
    grid = _merged([times, *space])
    slabs = sorted((w[0] for w in windows(grid[:1])), key=lambda slab: -slots[slab].max())
    found = -1
    for slab in slabs:
        for box in windows(grid[1:]):
            if slots[slab].max() <= found:
                return found
            found = int(slots[slab][_has_values(panel, (slab, *box))].max(initial=found))
    return None if found < 0 else found


def _has_values(panel: Panel, window: Window) -> np.ndarray:
    """For each time of a window, whether any location in it has a value."""
    values = panel.source.read(window)
    known = np.isfinite(values)
    with np.errstate(over="ignore"):
        for code in panel.missing_values:
            known &= (values != values.dtype.type(code)) & (values != np.float32(code))
    return known.reshape(len(values), -1).any(axis=1)


def _merged(edges: list[Edges]) -> list[Edges]:
    """Join chunks, along the last dimensions first, into windows that are worth a read."""
    for k in reversed(range(len(edges))):
        count = max(1, _WINDOW_VALUES // math.prod(int(np.diff(one).max()) for one in edges))
        edges[k] = np.union1d(edges[k][::count], edges[k][-1:])
    return edges
