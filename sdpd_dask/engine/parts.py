"""Windows of the input as plain arrays."""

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


def fetch(block: Any, dtype: np.dtype) -> np.ndarray:
    """A window of the input as (times, locations), from its reader or as dask delivered it."""
    values = block() if callable(block) else block
    return np.asarray(dense(values, dtype), dtype).reshape(values.shape[0], -1)


def parts_of(block: Any, dtype: np.dtype) -> Iterator[Part]:
    """The same in parts if its reader allows, so that the window is never put together."""
    if not isinstance(block, Divisible):
        yield Part.whole(fetch(block, dtype))
        return
    shape = [int(edges[-1]) for edges in block.edges[1:]]
    for window in windows(reading_grid(block.edges, _PART_VALUES)):
        yield Part(window[0], numbers_in(window[1:], shape), fetch(block.part(window), dtype))


def computed(block: Any) -> Any:
    """A block for `fetch` in this process, where no scheduler has delivered it."""
    return block.compute() if hasattr(block, "dask") else block


def missing_codes(values: Sequence[float], dtype: np.dtype) -> np.ndarray:
    """The declared missing values as stored: 1e20 is another number once it has been a float32."""
    with np.errstate(over="ignore"):
        return np.unique(np.r_[values, np.array(values, np.float32)].astype(dtype))
