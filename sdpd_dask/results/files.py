"""Writing an output that is a single file: a picture, a report, an export or a saved W.

The file appears whole or not at all. It never replaces an input, and replaces an older file only
under the option `overwrite`. `publish` does the same for Zarr stores.
"""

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
from sdpd_dask.base.errors import InputError, OutputError, SdpdError, set_within, some
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, writing
from sdpd_dask.results.publish import refuse_overlap, refuse_web

_Listener = Callable[[Place, Sequence[Place]], None]
_listener: ContextVar[_Listener | None] = ContextVar("listener", default=None)


def announcing_files(listener: _Listener) -> contextlib.AbstractContextManager[None]:
    """Call `listener` with the place and the inputs of each `OutputFile` that is created.

    `cli.receipts` listens, and ends a job file's step there if its file is up to date.
    """
    return set_within(_listener, listener)


class OutputFile:
    """The file that the option `output` names. Create it before the work, to refuse it early."""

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
                with self.place.replacing(durable=True) as path, _detecting_full_disk(path):
                    yield path
            else:
                with tempfile.TemporaryDirectory() as folder:
                    with _detecting_full_disk(path := Path(folder, "draft")):
                        yield path
                    self.place.fs.put_file(str(path), self.place.path)

    def write(self, content: bytes) -> None:
        with writing(self.place):
            self.place.write(content, durable=True)


@contextlib.contextmanager
def _detecting_full_disk(path: Path) -> Iterator[None]:
    """If a writer such as HDF5 or GDAL fails, test by a write whether the disk is full."""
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
                _release_writer(error)
                raise found from error
        raise


def _release_writer(error: BaseException | None) -> None:
    """Free a failed writer's objects now, and hide the errors of their attempts to close files."""
    hook, sys.unraisablehook = sys.unraisablehook, lambda _: None
    try:
        while error is not None:
            traceback.clear_frames(error.__traceback__)
            error = error.__context__
        gc.collect()
    finally:
        sys.unraisablehook = hook
