"""Checking that a worker reads the same files that the job opened.

On a cluster, a path may name another file on another machine, or a file may change during a job.
Either would mix different data into one fit. So the driver, which is the process that runs the job,
keeps a `Record` of each input. Each loader of `stored` carries an `Expected` from that record, and
checks it before reading.

Two machines may show one file with different times, or hold true copies of it. So where size, time
and inode do not all agree, a file is known by its size and by a sample of its bytes.
"""

import functools
import hashlib
import os
import socket
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import stamps_at
from sdpd_dask.base.storage import Place, Stamp

#: How many bytes are compared of a whole input, and at least how many of each file.
SAMPLED_BYTES, _LEAST_BYTES = 64 << 20, 16 << 10
_PIECE = 4 << 10
_FILES_OF_A_FOLDER = 16


class _Seen(NamedTuple):
    """One file as the driver sees it."""

    place: Place
    size: int | None  #: None if it is absent, as a chunk that was never written is.
    version: Any
    sampled: int = 0
    sample: bytes = b""

    def matches(self) -> bool:
        size, version = _status(self.place)
        if size != self.size or size is None or version == self.version:
            return size == self.size
        if not self.place.is_local:
            return False
        return _sample(self.place.path, size, version, self.sampled) == self.sample


def _status(place: Place) -> tuple[int | None, Any]:
    try:
        if not place.is_local:
            return place.stamp()
        found = os.stat(place.path)
    except (FileNotFoundError, NotADirectoryError):
        return None, None
    return found.st_size, (found.st_ino, found.st_mtime_ns, found.st_ctime_ns)


@functools.lru_cache(4096)
def _sample(path: str, size: int, version: Any, sampled: int) -> bytes:
    """A hash of `sampled` bytes, spread evenly over a file. `version` only keys the cache."""
    state = hashlib.sha256()
    with open(path, "rb", buffering=0) as file:
        if size <= sampled:
            return hashlib.file_digest(file, "sha256").digest()
        for start in np.linspace(0, size - _PIECE, sampled // _PIECE).astype(int):
            file.seek(start)
            state.update(file.read(_PIECE))
    return state.digest()


@dataclass(frozen=True)
class Expected:
    """The files that a task must find.

    The driver examines them, by calling `look`, only when the task is pickled for another process.
    A task that stays in the driver's process has nothing to check.
    """

    look: Callable[[], Sequence[_Seen]] | None
    seen: Sequence[_Seen] = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return Expected, (None, self.seen if self.look is None else self.look())

    @functools.cached_property
    def _unlike(self) -> _Seen | None:
        return next((file for file in self.seen if not file.matches()), None)

    def check(self) -> None:
        """Raise an error if a file differs. The files are compared only on the first call."""
        if file := self._unlike:
            raise InputError(
                f"{file.place} on the worker {socket.gethostname()} is not the file that the "
                "run opened: it has changed, or the worker has another at that path. Give all "
                "workers the same input, and run again"
            )


@dataclass(frozen=True)
class Record:
    """The driver's record of one file or store."""

    place: Place
    #: How many bytes are compared of each file.
    sampled: int
    #: For a Zarr array: gives the names of the chunk files that hold some positions.
    names: Callable[[Mapping[str, Any]], Sequence[str]] | None = None

    def of(self, indexers: Mapping[str, Any]) -> Expected:
        """What a task must find that reads the positions `indexers`."""
        return Expected(functools.partial(self._look, indexers))

    @functools.cached_property
    def _stamps(self) -> dict[str, Stamp]:
        return stamps_at(self.place)

    def _look(self, indexers: Mapping[str, Any]) -> list[_Seen]:
        if self.names is not None:
            names = list(self.names(indexers))
        else:
            names = list(self._stamps)[:: -(-len(self._stamps) // _FILES_OF_A_FOLDER) or 1]
        if self.place.is_local:
            return [self._local(self._at(name)) for name in names]
        # A URL means the same store on every machine, so checking one of its keys is enough.
        return [_Seen(self._at(n), *self._stamps[n]) for n in names if n in self._stamps][:1]

    def _at(self, name: str) -> Place:
        return self.place / name if name else self.place

    def _local(self, place: Place) -> _Seen:
        (size, version), sampled = _status(place), max(_LEAST_BYTES, self.sampled)
        sample = b"" if size is None else _sample(place.path, size, version, sampled)
        return _Seen(place, size, version, sampled, sample)
