"""Running tasks through a distributed client, without ever waiting for ever."""

import contextlib
import os
import queue
import shutil
import time
import uuid
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from distributed import Client, KilledWorker

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import ClusterError, ResourceError, redact, some
from sdpd_dask.base.machine import machine_memory
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.engine.planner import Budget
from sdpd_dask.engine.progress import report
from sdpd_dask.engine.runner import Runner, Task, as_delayed, blame

#: A worker's first call imports this package and its libraries, perhaps from a slow shared disk.
_IMPORT_SECONDS = 300
#: Plans are made as for this many threads, however many are up, so that a run can resume on any
#: number. A large panel has thousands of tiles anyway, for the workers that join later.
_PLANNED_SLOTS = 8


def _version_probe() -> Callable[[], str | None]:
    """A local function is sent by value, so it runs even where this package is absent.

    It imports the engine too. Left to the first task, that would block a scheduler or a worker,
    perhaps for so long that it seems dead.
    """

    def probe() -> "str | None":
        with contextlib.suppress(ImportError):
            __import__("sdpd_dask.engine")
        try:
            return __import__("sdpd_dask").__version__
        except (ImportError, AttributeError):
            return None

    return probe


def _unseen(places: Sequence[Place]) -> list[str]:
    def is_seen(place: Place) -> bool:
        try:
            return place.exists()
        except Exception:  # Every object store has its own errors for missing credentials.
            return False

    return [str(place) for place in places if not is_seen(place)]


def _remove_folders(names: Sequence[str], dask_worker: Any) -> None:
    for name in names:
        shutil.rmtree(os.path.join(dask_worker.local_directory, name), ignore_errors=True)


class ClusterRunner(Runner):
    def __init__(self, options: Options, client: Client) -> None:
        super().__init__(options)
        self.client, self.shares_memory = client, False
        self._homes: dict[Hashable, str] = {}
        with self._talking():
            # A waiting task makes an adaptive cluster start a worker.
            waiting = client.submit(int, key=f"sdpd-wake-{uuid.uuid4().hex}")
            self._await_workers()
            self.workers = client.scheduler_info(n_workers=-1)["workers"]
            del waiting
            versions = self._on_workers(_version_probe())
            versions["the scheduler"] = client.run_on_scheduler(_version_probe())
        if unfit := [name for name, version in versions.items() if version != __version__]:
            found = versions[unfit[0]]
            raise ClusterError(
                f"sdpd_dask is {'version ' + found if found else 'not installed'} on "
                f"{some(unfit, 3)}: install version {__version__} on every worker and the scheduler"
            )

    @contextlib.contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except (OSError, CancelledError) as error:
            raise ClusterError(
                f"the cluster stopped answering ({error!r:.100}): see that it is up, and run again"
            ) from error

    def _on_workers(self, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        """Each worker's answer. One that has just died is no reason to stop."""
        patience = self.options.cluster_timeout + _IMPORT_SECONDS
        answers = self.client.run(
            function, *arguments, on_error="return", callback_timeout=patience
        )
        for answer in answers.values():
            if isinstance(answer, Exception) and not isinstance(answer, OSError):
                raise ClusterError(
                    f"a worker cannot run sdpd_dask ({answer!r:.200}): "
                    "give the workers the same packages as this process"
                )
        return {name: answer for name, answer in answers.items() if not isinstance(answer, OSError)}

    def _await_workers(self) -> None:
        deadline = time.monotonic() + self.options.cluster_timeout
        while not self._worker_count():
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"the cluster has had no workers for {self.options.cluster_timeout:g} s: "
                    "start some, or wait longer with cluster_timeout"
                )
            time.sleep(0.2)

    def _worker_count(self) -> int:
        if self.client.status != "running" or self.client.scheduler is None:
            raise ConnectionError("the scheduler is gone")
        return len(self.client.nthreads(callback_timeout=self.options.cluster_timeout))

    def budget(self) -> Budget:
        def limit(worker: dict[str, Any]) -> int:
            limits = [worker["memory_limit"], self.options.memory_limit]
            return min((value for value in limits if value), default=machine_memory())

        tightest = min(self.workers.values(), key=lambda w: limit(w) / w["nthreads"])
        return Budget(limit(tightest), tightest["nthreads"], _PLANNED_SLOTS, is_driver=False)

    def describe(self) -> dict[str, Any]:
        return {
            "scheduler": "distributed",
            "address": redact(self.client.scheduler.address),
            "workers": len(self.workers),
            "threads": sum(worker["nthreads"] for worker in self.workers.values()),
        }

    def release(self) -> None:
        if self._folders and self.client.status == "running":
            with contextlib.suppress(OSError, CancelledError, ClusterError):
                self._on_workers(_remove_folders, self._folders)
        self._folders = []

    def workers_see(self, file: Place) -> bool:
        with self._talking():
            return not file.is_private and not any(self._on_workers(_unseen, [file]).values())

    def require_visible(self, scratch: Place, inputs: Sequence[Place]) -> None:
        with self._talking():
            answers = self._on_workers(_unseen, [*inputs[:1], *inputs[1:][-1:], scratch])
        for worker, unseen in answers.items():
            if unseen:
                remedy = "scratch and output" if unseen[0] == str(scratch) else "the input"
                raise ClusterError(
                    f"the worker {worker} cannot see {unseen[0]}: put {remedy} on a shared file "
                    "system or an object store that every worker can reach"
                )

    def run(self, label: str, tasks: Sequence[Task], *, done: int = 0, here: bool = False) -> None:
        if here:
            super().run(label, tasks, done=done, here=True)
            return
        total = done + len(tasks)
        report(label, done, total)
        finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
        with self._talking():
            futures = self._submitted(label, tasks)
        homeless = {
            future.key: task.home
            for future, task in zip(futures, tasks, strict=True)
            if task.home is not None and task.home not in self._homes
        }
        pending = {future.key: future for future in futures}
        try:
            for future in futures:
                future.add_done_callback(finished.put)
            del futures
            while pending:
                if (failure := self._outcome(finished, pending, homeless, tasks)) is not None:
                    raise failure
                report(label, total - len(pending), total)
        finally:
            with contextlib.suppress(Exception):
                if pending and self.client.status == "running":
                    self.client.cancel(list(pending.values()))

    def _submitted(self, label: str, tasks: Sequence[Task]) -> list[Any]:
        by_worker: dict[str | None, list[int]] = {}
        for k, task in enumerate(tasks):
            by_worker.setdefault(self._homes.get(task.home), []).append(k)
        delayed, futures = as_delayed(label, tasks), dict[int, Any]()
        for worker, numbers in by_worker.items():
            wish = {"workers": [worker], "allow_other_workers": True} if worker else {}
            some_tasks = [delayed[k] for k in numbers]
            started = self.client.compute(some_tasks, optimize_graph=False, **wish)
            futures.update(zip(numbers, started, strict=True))
        return [futures[k] for k in range(len(tasks))]

    def _outcome(
        self,
        finished: queue.SimpleQueue[Any],
        pending: dict[Any, Any],
        homeless: dict[Any, Hashable],
        tasks: Sequence[Task],
    ) -> BaseException | None:
        """Wait a little for a task to finish, and give its error if it has one."""
        with self._talking():
            try:
                future = finished.get(timeout=1)
            except queue.Empty:
                self._await_workers()
                return None
            if future.status == "cancelled":
                raise CancelledError("the scheduler dropped the tasks")
            if future.status != "error":
                try:
                    outcome = future.result(timeout=5)
                except TimeoutError:  # Its worker died just after it finished, so it runs again.
                    future.add_done_callback(finished.put)
                    self._await_workers()
                    return None
                for worker in (
                    self.client.who_has([future])[future.key] if future.key in homeless else ()
                ):
                    self._homes[homeless[future.key]] = worker
                del pending[future.key]
                future.release()
                return outcome
            error = future.exception()
        if isinstance(error, KilledWorker):
            return ResourceError(
                "workers were lost again and again on one task, and their logs should say why: if "
                "they were stopped, run again; if they ran out of memory, lower memory_limit"
            )
        if isinstance(error, ImportError) and (error.name or "").startswith("sdpd_dask"):
            return ClusterError(
                f"a worker that joined later cannot run sdpd_dask ({error!r:.200}): "
                f"install version {__version__} on every worker"
            )
        return blame(error, tasks)
