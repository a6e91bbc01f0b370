"""The files through which tasks pass everything, so that the task graph stays tiny.

Each ends in a checksum of all that comes before, so that a resumed run can tell if it is whole.
"""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import google_crc32c
import numpy as np

from sdpd_dask.base.errors import ResourceError
from sdpd_dask.base.storage import Place

Record = dict[str, np.ndarray]

#: A record's table and its small arrays come with its first read, of this many bytes.
_HEAD_BYTES = 1 << 16
_CHECKED_BYTES = 1 << 24


class DamagedScratch(ResourceError):
    """A scratch file is not as it was written."""


def write(place: Place, arrays: Iterable[np.ndarray]) -> None:
    """Write the arrays' bytes one after another."""

    def with_checksum() -> Iterator[np.ndarray]:
        checksum = 0
        for array in arrays:
            raw = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
            checksum = google_crc32c.extend(checksum, raw)
            yield raw
        yield np.array([checksum], "<u4")

    place.write(with_checksum())


def check(files: Sequence[tuple[Place, int]]) -> None:
    """Raise `DamagedScratch` unless these files, with these sizes, match their checksums."""
    for place, size in files:
        checksum = 0
        for start in range(0, size - 4, _CHECKED_BYTES):
            piece = np.empty(min(_CHECKED_BYTES, size - 4 - start), np.uint8)
            checksum = google_crc32c.extend(checksum, place.read_into(piece, start))
        if size < 4 or checksum != place.read_into(np.empty(1, "<u4"), size - 4)[0]:
            raise DamagedScratch(f"the scratch file {place} is damaged: run again")


def save(place: Place, record: Mapping[str, np.ndarray]) -> None:
    """Write named arrays as one file. A task's record is the proof that it finished."""
    table, offset = {}, 0
    for name, array in sorted(record.items(), key=lambda item: item[1].nbytes):
        if array.dtype.hasobject:
            raise TypeError(f"{name} holds Python objects, and scratch files hold only numbers")
        table[name] = (array.dtype.str, array.shape, offset)
        offset += array.nbytes
    text = np.frombuffer(json.dumps({name: table[name] for name in record}).encode(), np.uint8)
    write(place, [np.array([len(text)], "<u4"), text, *(record[name] for name in table)])


class Saved:
    """A record in its file. Large arrays are read only if they are asked for."""

    def __init__(self, place: Place) -> None:
        self._place, self._head = place, place.fs.cat_file(place.path, start=0, end=_HEAD_BYTES)
        self._start = 4 + int.from_bytes(self._head[:4], "little")
        try:
            self._table = json.loads(self._head[4 : self._start])
        except ValueError as error:
            raise DamagedScratch(f"the scratch file {place} is damaged: run again") from error

    def __iter__(self) -> Iterator[str]:
        return iter(self._table)

    def __getitem__(self, name: str) -> np.ndarray:
        dtype, shape, offset = self._table[name]
        array, start = np.empty(shape, dtype), self._start + offset
        if start + array.nbytes > len(self._head):
            return self._place.read_into(array, start)
        array.reshape(-1)[:] = np.frombuffer(self._head, dtype, array.size, start)
        return array


def load(place: Place, names: Collection[str] | None = None) -> Record:
    saved = Saved(place)
    return {name: saved[name] for name in (saved if names is None else names)}


def add_records(sources: Sequence[Place], names: Sequence[str], target: Place) -> None:
    save(target, sum_of(sources, names))


def sum_of(sources: Sequence[Place], names: Sequence[str]) -> Record:
    total = load(sources[0], names)
    for source in sources[1:]:
        for name, value in load(source, names).items():
            total[name] += value
    return total


def read_ranges(ranges: list[tuple[Place, np.ndarray, int]]) -> None:
    """Fill each array from its file, at its byte offset. An object store gets several at once."""
    if ranges and not ranges[0][0].is_local:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda one: Place.read_into(*one), ranges))
    else:
        for one in ranges:
            Place.read_into(*one)
