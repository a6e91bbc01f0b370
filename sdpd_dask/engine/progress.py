"""One progress callback, whichever scheduler runs the tasks."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

#: Called with a pass's name, the tasks that are done, and all its tasks.
Progress = Callable[[str, int, int], None]

_listener: ContextVar[Progress | None] = ContextVar("progress", default=None)


@contextlib.contextmanager
def reporting(progress: Progress) -> Iterator[None]:
    token = _listener.set(progress)
    try:
        yield
    finally:
        _listener.reset(token)


def report(label: str, done: int, total: int) -> None:
    if listener := _listener.get():
        listener(label, done, total)
