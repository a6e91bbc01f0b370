"""The files through which tasks pass everything, so that the task graph stays tiny."""

import contextlib
import errno
import io
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from sdpd_dask.base.storage import Place

Record = dict[str, np.ndarray]


def save(place: Place, record: Mapping[str, np.ndarray]) -> None:
    """Write named arrays as one file. A task's record is the proof that it finished."""
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **record)
    place.write([np.frombuffer(buffer.getbuffer(), np.uint8)])


def load(place: Place, names: Collection[str] | None = None) -> Record:
    with _opened(place) as file:
        return {name: _read(file, name) for name in (file if names is None else names)}


def names_in(place: Place) -> list[str]:
    with _opened(place) as file:
        return list(file)


@contextlib.contextmanager
def _opened(place: Place) -> Iterator[Mapping[str, np.ndarray]]:
    source = place.path if place.is_local else io.BytesIO(place.read())
    try:
        with np.load(source, allow_pickle=False) as file:
            yield file
    except (zipfile.BadZipFile, EOFError, ValueError) as error:
        raise OSError(errno.EIO, "a scratch file is damaged; run again", str(place)) from error


def add_records(sources: Sequence[Place], names: Sequence[str], target: Place) -> None:
    total = load(sources[0], names)
    for source in sources[1:]:
        for name, value in load(source, names).items():
            total[name] += value
    save(target, total)


def _read(file: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    """NumPy parses headers with `ast`, which in Python 3.11 can fail if two threads are in it."""
    for _ in range(3):
        with contextlib.suppress(SystemError):
            return file[name]
    return file[name]


def read_runs(runs: list[tuple[Place, np.ndarray, int]]) -> None:
    """Fill each array from its file, at its byte offset. An object store gets several at once."""
    if runs and not runs[0][0].is_local:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda run: Place.read_into(*run), runs))
    else:
        for run in runs:
            Place.read_into(*run)
