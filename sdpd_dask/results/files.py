"""Outputs that are one file: written whole, and never over something that was not meant."""

import contextlib
import tempfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path, PurePosixPath

from sdpd_dask.base.errors import InputError, OutputError, some
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, writing
from sdpd_dask.results.publish import refuse_overlap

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
                with self.place.replacing() as path:
                    yield path
            else:
                with tempfile.TemporaryDirectory() as folder:
                    yield (path := Path(folder, "draft"))
                    self.place.fs.put_file(str(path), self.place.path)

    def write(self, content: bytes) -> None:
        with writing(self.place):
            self.place.write(content)
