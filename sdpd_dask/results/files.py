"""Outputs that are one file: written whole, and never over something that was not meant."""

import contextlib
import gc
import os
import sys
import tempfile
import traceback
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

from sdpd_dask.base.disk import FULL
from sdpd_dask.base.errors import InputError, OutputError, SdpdError, some
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, writing
from sdpd_dask.results.publish import refuse_overlap, refuse_web

_Listener = Callable[[Place, Sequence[Place]], None]
_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


@contextlib.contextmanager
def announcing_files(listener: _Listener) -> Iterator[None]:
    """Tell `listener` of each file that is about to be made, and of what it is made from."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


class OutputFile:
    """Make it before the work, with all inputs: a job's step ends here if it is up to date."""

    def __init__(
        self, options: Options, suffixes: Collection[str], inputs: Iterable[Place] = ()
    ) -> None:
        self.place = place = Place.of(options.output, options.storage_options)
        self.suffix = PurePosixPath(place.name).suffix.lower()
        if self.suffix not in suffixes:
            raise InputError(f"the name of {place} must end in one of {some(suffixes, 9)}")
        refuse_web(place)
        refuse_overlap(place, inputs := list(inputs))
        if listener := _listener.get():
            listener(place, inputs)
        with writing(place):
            if place.exists() and not (options.overwrite and place.is_file()):
                remedy = "allow overwrite, or " * place.is_file() + "choose a new path"
                raise OutputError(f"{place} exists already: {remedy}")

    @contextlib.contextmanager
    def draft(self) -> Iterator[Path]:
        """A local file to write, which becomes the output if all goes well."""
        with writing(self.place):
            if self.place.is_local:
                with self.place.replacing(durable=True) as path, _telling_full_disk(path):
                    yield path
            else:
                with tempfile.TemporaryDirectory() as folder:
                    with _telling_full_disk(path := Path(folder, "draft")):
                        yield path
                    self.place.fs.put_file(str(path), self.place.path)

    def write(self, content: bytes) -> None:
        with writing(self.place):
            self.place.write(content, durable=True)


@contextlib.contextmanager
def _telling_full_disk(path: Path) -> Iterator[None]:
    """HDF5, GDAL and others report a full disk in words of their own. So try a write ourselves."""
    try:
        yield
    except (SdpdError, MemoryError, Warning):
        raise
    except Exception as error:
        try:
            with open(path, "ab") as file:
                file.write(os.urandom(1 << 20))
                os.fsync(file.fileno())
        except OSError as found:
            if found.errno in FULL:
                _let_go(error)
                raise found from error
        raise


def _let_go(error: BaseException | None) -> None:
    """Free what a failed writer holds. It tries to close its file once more, and fails noisily."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        while error is not None:
            traceback.clear_frames(error.__traceback__)
            error = error.__context__
        gc.collect()
    finally:
        sys.unraisablehook = hook
