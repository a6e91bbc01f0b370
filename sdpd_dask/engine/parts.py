"""Turning a loader of the input (see `Source.loaders`) into plain arrays of (times, locations).

A loader is a function that reads one window, or the window itself once dask has computed it.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.engine.tiling import numbers_in, reading_grid
from sdpd_dask.panel.sources import Divisible, dense, windows

#: Smaller chunks are read together, in parts of about so many values.
_PART_VALUES = 1 << 20


class Part(NamedTuple):
    """Some of a window's times at some of its locations."""

    times: slice
    locations: np.ndarray
    values: np.ndarray  #: (times, locations)

    @classmethod
    def whole(cls, values: np.ndarray) -> "Part":
        return cls(slice(0, len(values)), np.arange(values.shape[1], dtype=np.int32), values)


def fetch(loader: Any, dtype: np.dtype) -> np.ndarray:
    """A window of the input as (times, locations), from its reader or as dask delivered it."""
    values = loader() if callable(loader) else loader
    return np.asarray(dense(values, dtype), dtype).reshape(values.shape[0], -1)


def parts_of(loader: Any, dtype: np.dtype) -> Iterator[Part]:
    """A window in parts, if its reader allows that, so that it is never held twice."""
    if not isinstance(loader, Divisible):
        yield Part.whole(fetch(loader, dtype))
        return
    shape = [int(edges[-1]) for edges in loader.edges[1:]]
    for window in windows(reading_grid(loader.edges, _PART_VALUES)):
        yield Part(window[0], numbers_in(window[1:], shape), fetch(loader.part(window), dtype))


def computed(loader: Any) -> Any:
    """A loader for `fetch` in this process, where no scheduler has delivered it."""
    return loader.compute() if hasattr(loader, "dask") else loader


def missing_codes(values: Sequence[float], dtype: np.dtype) -> np.ndarray:
    """The declared missing values as stored: 1e20 is another number once it has been a float32."""
    with np.errstate(over="ignore"):
        return np.unique(np.r_[values, np.array(values, np.float32)].astype(dtype))
