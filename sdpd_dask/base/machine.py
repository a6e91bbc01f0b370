"""What this machine can hold."""

import contextlib

import psutil

from sdpd_dask.base.errors import ResourceError


def require_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse to hold something that would take over half of the memory."""
    if needed > machine_memory() / 2:
        raise ResourceError(f"{what} would take {needed / 1e9:,.1f} GB of memory: {remedy}")


def machine_memory() -> int:
    """The machine's memory, or its container's if that is less."""
    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path) as file:
            limits.append(int(file.read()))
    return min(limits)
