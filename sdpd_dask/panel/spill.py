"""An array in a temporary file, for reordering more values than fit in memory.

Values often arrive in one order and are needed in another: a long table lists them row by row, and
a fit wants whole series. The readers of tables and stations, `ingest` and `simulate` write them
into a `Spill` as they come, and then slice it in any direction.
"""

import hashlib
import math
import os
import tempfile
import threading
import weakref
from typing import IO, Any, Self

import numpy as np


class Spill:
    """An array on disk that is sliced like a NumPy array.

    The file is mapped into memory only during an access. It has no name, so the system deletes it
    even if the process is killed.
    """

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, folder: str | None = None) -> None:
        self._hold(self.temporary_file(folder), shape, dtype)
        size = math.prod(shape) * self.dtype.itemsize
        # A full disk must fail here: a write through the map would end in a bus error.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(self._file.fileno(), 0, size)
        self._file.truncate(size)

    @staticmethod
    def temporary_file(folder: str | None) -> IO[bytes]:
        """A new file in `folder`, or in the system's temporary folder if that is None or a URL."""
        if folder is None or "://" in folder:
            return tempfile.TemporaryFile()
        os.makedirs(folder, exist_ok=True)
        return tempfile.TemporaryFile(dir=folder)

    @classmethod
    def of_file(cls, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> Self:
        """Take over a temporary file that holds the array's bytes already."""
        file.flush()
        spill = cls.__new__(cls)
        spill._hold(file, shape, dtype)
        return spill

    def _hold(self, file: IO[bytes], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._file, self.shape, self.dtype = file, shape, np.dtype(dtype)
        self._finalizer = weakref.finalize(self, file.close)
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._finalizer()

    def digest(self) -> str:
        with self._lock:
            self._file.seek(0)
            return hashlib.file_digest(self._file, "sha256").hexdigest()  # type: ignore[call-overload]

    def _mapped(self) -> np.ndarray:
        with self._lock:
            return np.memmap(self._file, self.dtype, "r+", shape=self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._mapped()[key])

    def __setitem__(self, key: Any, values: Any) -> None:
        self._mapped()[key] = values
