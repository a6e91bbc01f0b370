"""A process-wide setting, such as BLAS's thread count, that several tasks need at once."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any


class SharedSetting:
    """A context manager for many users at once: the first applies it and the last undoes it."""

    def __init__(self, apply: Callable[[], contextlib.AbstractContextManager[Any]]) -> None:
        self._apply, self._applied = apply, contextlib.ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._applied.enter_context(self._apply())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._applied.close()
