"""An array in a temporary file, for values that arrive in one order and are needed in another."""

import math
import os
import tempfile
import threading
import weakref
from typing import Any, Self

import numpy as np


class Spill:
    """Sliced like a NumPy array. The file is mapped only during an access, and has no name."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, folder: str | None = None) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        if folder is not None:
            os.makedirs(folder, exist_ok=True)
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (closed by the finalizer)
        self.close = weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        size = math.prod(shape) * self.dtype.itemsize
        # A full disk must fail here: a write through the map would end in a bus error.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(self._file.fileno(), 0, size)
        self._file.truncate(size)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _mapped(self) -> np.ndarray:
        with self._lock:
            return np.memmap(self._file, self.dtype, "r+", shape=self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._mapped()[key])

    def __setitem__(self, key: Any, values: Any) -> None:
        self._mapped()[key] = values
