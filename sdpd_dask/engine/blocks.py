"""Windows of the input as plain arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sdpd_dask.panel.sources import dense


def fetch(block: Any, dtype: np.dtype) -> np.ndarray:
    """A window of the input as (times, locations), from its reader or as dask delivered it."""
    values = block() if callable(block) else block
    return np.asarray(dense(values, dtype), dtype).reshape(values.shape[0], -1)


def computed(block: Any) -> Any:
    """A block for `fetch` in this process, where no scheduler has delivered it."""
    return block.compute() if hasattr(block, "dask") else block


def missing_codes(values: Sequence[float], dtype: np.dtype) -> np.ndarray:
    """The declared missing values as stored: 1e20 is another number once it has been a float32."""
    with np.errstate(over="ignore"):
        return np.unique(np.r_[values, np.array(values, np.float32)].astype(dtype))
