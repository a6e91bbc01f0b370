"""Starting a local dask cluster, or joining a scheduler, for the length of a command.

The Python functions use whichever dask client is active, and never start one. On the command line,
--workers, --scheduler or --scheduler-file asks for one. The steps of a job file share it.
"""

import contextlib
import json
import logging
import tempfile
import time
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT

from sdpd_dask.base.errors import ClusterError, InputError, ResourceError, set_within
from sdpd_dask.base.machine import machine_memory
from sdpd_dask.base.options import Options
from sdpd_dask.engine.planner import PROCESS_BYTES, USABLE_SHARE

log = logging.getLogger(__name__)


_CHOICES = ("workers", "scheduler", "scheduler_file")


class _SharedCluster(contextlib.ExitStack):
    """A cluster that outlasts a command, and the settings that it was started with."""

    settings: dict[str, Any] | None = None


_shared: ContextVar[_SharedCluster | None] = ContextVar("shared", default=None)


@contextlib.contextmanager
def shared_cluster() -> Iterator[None]:
    """Let commands share a cluster. The first one that has work to do starts it."""
    with _SharedCluster() as shared, set_within(_shared, shared):
        yield


@contextlib.contextmanager
def cluster(options: Options) -> Iterator[None]:
    """Make the scheduler that the options choose dask's active one. The default is threads."""
    if len(options.given_among(_CHOICES)) > 1:
        raise InputError("set workers, scheduler or scheduler_file, and only one of them")
    if (shared := _shared.get()) is None:
        with _started(options):
            yield
        return
    settings = options.given_among({*_CHOICES, "threads", "memory_limit"})
    if settings != shared.settings:
        shared.close()
        shared.enter_context(_started(options))
        shared.settings = settings
    yield


@contextlib.contextmanager
def _started(options: Options) -> Iterator[None]:
    if not (options.workers or options.scheduler or options.scheduler_file):
        with dask.config.set({"num_workers": options.threads} if options.threads else {}):
            yield
        return
    from distributed import Client

    timeout = options.cluster_timeout
    with contextlib.ExitStack() as stack:
        # Dask's tracebacks about lost connections would bury the one-line error.
        for name in list(logging.root.manager.loggerDict):
            if name.split(".")[0] == "distributed":
                logging.getLogger(name).setLevel(logging.CRITICAL + 1)
        if options.workers:
            address = stack.enter_context(_local(options.workers, options.threads, options))
        else:
            address = options.scheduler or _address_in(Path(str(options.scheduler_file)), timeout)
        try:
            client = Client(address, timeout=timeout)
        except (OSError, ValueError) as error:
            raise ClusterError(
                f"no scheduler answers at {address} within {timeout:g} s ({error!s:.80}): "
                "check the address, and that the scheduler is running"
            ) from error
        stack.callback(_close, client)
        yield


def _close(client: object) -> None:
    with contextlib.suppress(Exception):  # The scheduler may be gone already.
        client.close(timeout=5)  # type: ignore[attr-defined]


@contextlib.contextmanager
def _local(workers: int, threads: int | None, options: Options) -> Iterator[str]:
    from distributed import LocalCluster

    memory = options.memory_limit or machine_memory() // workers
    if memory * USABLE_SHARE < PROCESS_BYTES:
        raise ResourceError(
            "the job cannot fit: a worker needs a memory limit of 512MiB at least. "
            "Raise memory_limit, or use fewer workers"
        )
    log.info("starting %d worker(s)", workers)
    with (
        tempfile.TemporaryDirectory(prefix="sdpd-workers-", ignore_cleanup_errors=True) as folder,
        dask.config.set({"temporary-directory": folder}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=threads or max(1, CPU_COUNT // workers),
            memory_limit=memory,
            host="127.0.0.1",
            dashboard_address=None,
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL + 1,
        ) as started,
    ):
        yield started.scheduler_address


def _address_in(file: Path, timeout: float) -> str:
    """The address in a scheduler file, waiting up to `timeout`. Dask would wait for ever."""
    deadline = time.monotonic() + timeout
    while True:
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(file.read_text())["address"])
        if time.monotonic() > deadline:
            raise ClusterError(
                f"no scheduler wrote {file} within {timeout:g} s: "
                "start one with `dask scheduler --scheduler-file`, or check the path"
            )
        time.sleep(0.2)
