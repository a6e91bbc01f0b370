"""Letting a task reuse the memory that it has just freed.

dask's nanny starts workers with MALLOC_TRIM_THRESHOLD_ set. glibc then maps every array over
128 KiB afresh, and the page faults of a batch's temporaries cost more than its arithmetic.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

import numpy as np

from sdpd_dask.engine.setting import SharedSetting

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # From malloc.h.
_DEFAULT_MMAP = 128 << 10
#: Enough for a batch's arrays. Reusing stored chunks too would raise the peak by a third.
_REUSED_BYTES = 5 << 20
#: Outside such workers, the buffers of stored chunks up to this size are reused as well.
_CHUNK_BYTES = 16 << 20


def _set(trim: int, mmap: int) -> None:
    libc = ctypes.CDLL(None)
    libc.mallopt(_TRIM_THRESHOLD, trim)
    libc.mallopt(_MMAP_THRESHOLD, mmap)
    libc.malloc_trim(0)


@contextlib.contextmanager
def _raised_thresholds() -> Iterator[None]:
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if (
        not trim.isdigit()
        or "MALLOC_MMAP_THRESHOLD_" in os.environ
        or platform.libc_ver()[0] != "glibc"
    ):
        # Left alone, glibc reuses allocations as large as the largest that it has unmapped.
        np.empty(_CHUNK_BYTES, np.uint8)
        yield
        return
    _set(4 * _REUSED_BYTES, _REUSED_BYTES)
    try:
        yield
    finally:
        _set(int(trim), _DEFAULT_MMAP)


_REUSING = SharedSetting(_raised_thresholds)


def reusing_memory() -> SharedSetting:
    """The worker's own setting comes back when the last of our tasks ends."""
    return _REUSING
