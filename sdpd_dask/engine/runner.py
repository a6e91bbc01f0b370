"""Running independent tasks on whichever dask scheduler is active."""

import contextlib
import shutil
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import dask
from dask.delayed import Delayed
from dask.system import CPU_COUNT

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import ClusterError, InputError, SdpdError
from sdpd_dask.base.machine import machine_memory
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.engine.allocator import reusing_memory
from sdpd_dask.engine.blas import single_threaded
from sdpd_dask.engine.copies import own_folder
from sdpd_dask.engine.planner import Budget
from sdpd_dask.engine.progress import report


class Task(NamedTuple):
    """A function that works by writing a file. Arguments may be dask Delayed objects."""

    function: Callable[..., None]
    arguments: tuple[Any, ...] = ()
    #: Tasks with the same value here go to the same worker if they can, since it has their files.
    home: Hashable | None = None


class _Failed(Exception):
    """Carries a task's own error, to tell it from a failure in the user's dask graph."""


def _execute(version: str, function: Callable[..., None], *arguments: Any) -> BaseException | None:
    """Errors come back as values, so that workers do not log a traceback for a user's mistake.

    Every task checks the driver's `version`, since a worker may have joined after the run began.
    """
    if version != __version__:
        return ClusterError(
            f"sdpd_dask is version {__version__} on a worker that joined later: "
            f"install version {version} on every worker"
        )
    try:
        with marking_errors(), single_threaded(), reusing_memory():
            function(*arguments)
    except (SdpdError, OSError) as error:
        return error
    return None


_OURS = "Raised in an sdpd_dask task."


@contextlib.contextmanager
def marking_errors() -> Iterator[None]:
    """So that `blame` does not lay them on the input."""
    try:
        yield
    except Exception as error:
        error.add_note(_OURS)
        raise


def as_delayed(label: str, tasks: Sequence[Task]) -> list[Delayed]:
    run = uuid.uuid4().hex
    return [
        dask.delayed(partial(_execute, __version__, task.function), name="sdpd", traverse=False)(
            *task.arguments, dask_key_name=(f"sdpd-{label}-{run}", k)
        )
        for k, task in enumerate(tasks)
    ]


def blame(error: Exception, tasks: Sequence[Task]) -> Exception:
    """An error from outside our tasks can only be the input's own graph failing."""
    fed = any(isinstance(argument, Delayed) for argument in tasks[0].arguments)
    if not fed or _OURS in getattr(error, "__notes__", ()) or isinstance(error, MemoryError):
        return error
    blamed = InputError(f"computing the dask input failed ({error!r:.200}): check its source")
    blamed.__cause__ = error
    return blamed


class Runner:
    """Dask's local schedulers: threads, unless its configuration says otherwise."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.scheduler = dask.config.get("scheduler", None) or "threads"
        serial = self.scheduler in ("sync", "synchronous", "single-threaded")
        self.threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
        #: Whether tasks can use objects of this process without a copy.
        self.shares_memory = self.scheduler not in ("processes", "multiprocessing")
        self._folders: list[str] = []

    def new_folder(self) -> str:
        """A name for a folder on each worker's own disk, which lasts until `release`."""
        self._folders.append(f"sdpd-copies-{uuid.uuid4().hex}")
        return self._folders[-1]

    def release(self) -> None:
        while self._folders:
            shutil.rmtree(own_folder(self._folders.pop()), ignore_errors=True)

    def workers_see(self, file: Place) -> bool:
        return self.shares_memory or not file.is_private

    def budget(self) -> Budget:
        limit = self.options.memory_limit or machine_memory()
        return Budget(limit, self.threads, self.threads, is_driver=True)

    def describe(self) -> dict[str, Any]:
        name = self.scheduler if isinstance(self.scheduler, str) else "custom"
        return {"scheduler": name, "threads": self.threads}

    def require_visible(self, scratch: Place, inputs: Sequence[Place]) -> None:
        """Refuse to go on if the workers cannot see these files."""

    def run(self, label: str, tasks: Sequence[Task], *, done: int = 0, here: bool = False) -> None:
        """Run the tasks; `here` keeps them in this process. None is still running on return."""
        total = done + len(tasks)
        report(label, done, total)
        delayed = as_delayed(label, tasks)
        keys = {task.key for task in delayed}

        def finished(key: Any, result: Any, *_: Any) -> None:
            nonlocal done
            if key in keys:
                if result is not None:
                    raise _Failed(result)
                done += 1
                report(label, done, total)

        with contextlib.ExitStack() as stack:
            settings: dict[str, Any] = {"scheduler": self.scheduler}
            if self.scheduler in ("threads", "threading") or (here and not self.shares_memory):
                pool = stack.enter_context(ThreadPoolExecutor(self.threads, "sdpd"))
                settings = {"scheduler": "threads", "pool": pool}
            elif not self.shares_memory:
                settings["chunksize"] = 1
            try:
                callbacks = [(None, None, None, finished, None)]
                dask.compute(*delayed, optimize_graph=False, callbacks=callbacks, **settings)
            except _Failed as failed:
                raise failed.args[0] from failed.args[0].__cause__
            except Exception as error:
                raise blame(error, tasks)  # noqa: B904 (the cause is set where there is one)
