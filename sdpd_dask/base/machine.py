"""How much memory and disk space this process may use.

The planner sizes its tiles by this, and functions refuse a result that would not fit before they
start on it. On a shared machine the limit is often far below the installed memory.
"""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from sdpd_dask.base.errors import ResourceError


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse to hold something that would take over half of the memory."""
    if needed > machine_memory() / 2:
        raise ResourceError(f"{what} would take {needed / 1e9:,.1f} GB of memory: {remedy}")


def require_space(path: str, needed: float, what: str, remedy: str) -> None:
    """Refuse to write more than the disk of a path has free."""
    folder = next(parent for parent in Path(path).parents if parent.exists())
    if needed > (free := shutil.disk_usage(folder).free):
        raise ResourceError(
            f"{what} would take {needed / 1e9:,.1f} GB, and {folder} has {free / 1e9:,.1f} GB "
            f"free: {remedy}"
        )


def machine_memory() -> int:
    """The machine's memory, or the least that a container, SLURM, systemd or ulimit allows."""
    total = psutil.virtual_memory().total
    return min([total, *cgroup_limits(), *_slurm_limits(), *_process_limits()])


def cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control group, and of each group that holds it."""
    groups = {("", "/"), ("memory", "/")}
    with contextlib.suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups.add((controllers, group))
    for controllers, group in groups:  # Version 2 names no controllers.
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        inner = PurePosixPath(group.lstrip("/"))
        for folder in (inner, *inner.parents):
            for name in names:
                with contextlib.suppress(OSError, ValueError):  # Absent, or the word "max".
                    yield int((root / "sys/fs/cgroup" / controllers / folder / name).read_text())


def _slurm_limits() -> list[int]:
    """What a job was granted on this node. Not every site enforces that with a control group."""

    def number(name: str) -> int:
        text = os.environ.get(f"SLURM_{name}", "")
        return int(text) if text.isdecimal() else 0

    if "SLURMD_NODENAME" not in os.environ:  # The shell of `salloc` may be on the login node.
        return []
    mebibytes = number("MEM_PER_NODE") or number("MEM_PER_CPU") * number("CPUS_ON_NODE")
    return [mebibytes << 20] if mebibytes else []


def _process_limits() -> list[int]:
    try:
        import resource
    except ImportError:  # Windows
        return []
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return [limit for limit in limits if limit > 0]
