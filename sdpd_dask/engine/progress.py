"""One progress callback, whichever scheduler runs the tasks."""

import contextlib
from collections.abc import Callable
from contextvars import ContextVar

from sdpd_dask.base.errors import set_within

#: Called with a pass's name, the tasks that are done, and all its tasks.
Progress = Callable[[str, int, int], None]

_listener: ContextVar[Progress | None] = ContextVar("progress", default=None)


def reporting(progress: Progress) -> contextlib.AbstractContextManager[None]:
    """Have the passes inside a `with` statement report to `progress`."""
    return set_within(_listener, progress)


def report(label: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(label, done, total)
