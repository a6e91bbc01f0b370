"""The Numba settings with which every inner loop of the package is compiled."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numba
import numpy as np
from scipy.sparse import csr_array

_Function = TypeVar("_Function", bound=Callable[..., object])

_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(function: _Function) -> _Function:
    """Compile without the GIL, cached on disk.

    Sums may be reordered, which lets them use SIMD. The other fast-math flags stay off, because
    NaN marks a missing value and has to propagate. Numba's cache does not notice a change in
    another file, so clear `__pycache__` after changing a loop that another module's loops call.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)  # type: ignore[call-overload]
    except RuntimeError:  # No writable cache folder, as in a read-only container.
        return numba.njit(**_OPTIONS)(function)  # type: ignore[call-overload]


def inlined(function: _Function) -> _Function:
    """Compile into each caller, which saves passing the arrays, and compiling it on its own."""
    return numba.njit(inline="always", **_OPTIONS)(function)  # type: ignore[call-overload]


class SparseRows(NamedTuple):
    """A CSR matrix as a compiled loop takes it. Row i is starts[i] to starts[i + 1]."""

    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: csr_array, dtype: np.dtype | type = float) -> "SparseRows":
        """Fixed types, so that a loop is compiled once. Unsigned indices need no sign check."""
        columns = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(matrix.indptr.astype(np.uint64), columns, matrix.data.astype(dtype, copy=False))
