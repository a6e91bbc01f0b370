"""The errors that users see: one line, with cause and remedy, and the command's exit code."""

import contextlib
import difflib
import re
import shlex
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from importlib import import_module
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any

from sdpd_dask.base.spelling import as_keywords

_HOST_AND_PORT = r"(?:[\w.-]++:\d{2,5}|\[[\w:.]++\](?::\d++)?)/"
#: A password may hold slashes. A path may hold an @ too, after a host with no colon or a port.
URL_LOGIN = re.compile(rf"(?<=://)(?:(?!{_HOST_AND_PORT})[^/\s:]*+:\S*@|[^/\s]*@)")
_URL_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]+")


def redact(text: str) -> str:
    """Drop the login and the query string, where credentials travel, from every URL in a text."""
    return _URL_QUERY.sub(r"\1", URL_LOGIN.sub("", text))


def one_line(text: str) -> str:
    """Make a text safe to log: no credentials, line breaks or terminal escapes."""
    return _CONTROL.sub(" ", redact(text)).strip()


class SdpdError(Exception):
    """A failure whose message says what is wrong and what to change."""

    exit_code = 1

    def __init__(self, message: str) -> None:
        #: With any flags that it names, for the command line.
        self.written = one_line(message)
        super().__init__(as_keywords(self.written))


class InputError(SdpdError, ValueError):
    """The data, the weights or an option cannot be used."""

    exit_code = 2


class OutputError(SdpdError, ValueError):
    """The output may not be written, or a store is not a whole result."""

    exit_code = 3


class ClusterError(SdpdError, RuntimeError):
    """The scheduler or its workers are absent, or cannot do the work."""

    exit_code = 4


class ResourceError(SdpdError, RuntimeError):
    """Memory or storage gave out, or would."""

    exit_code = 5


class BusyError(SdpdError, RuntimeError):
    """Another run is writing the same output."""

    exit_code = 6


class SolveError(SdpdError, ArithmeticError):
    """A linear system of the fitted model has no accurate solution."""

    exit_code = 7


class SdpdWarning(UserWarning):
    """The run goes on, but something in the input deserves a look."""


_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())
_silent: ContextVar[bool] = ContextVar("silent", default=False)
_strict: ContextVar[bool] = ContextVar("strict", default=False)


@contextlib.contextmanager
def _set(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def recording_warnings(heard: list[str]) -> contextlib.AbstractContextManager[None]:
    """Add each of our warnings to a list too, whatever the user's filters do with it."""
    return _set(_listeners, (*_listeners.get(), heard))


def strictly(strict: bool) -> contextlib.AbstractContextManager[None]:
    """If `strict`, each of our warnings is raised as an error."""
    return _set(_strict, strict)


def refuse_warnings(messages: Iterable[str]) -> None:
    """Raise the first of some warnings, if there is any, as the error of a strict run."""
    for message in messages:
        raise InputError(
            f"{message.rstrip('.')}. With strict=True this warning is an error, and nothing "
            "was replaced"
        )


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """For a fit that is only a step of other work, and whose warnings would mislead."""
    with _set(_listeners, ()), _set(_silent, True):
        yield


def warn(message: str) -> None:
    """Issue an `SdpdWarning` that points at the caller's own line."""
    import inspect

    message = as_keywords(one_line(message))
    for heard in _listeners.get():
        heard.append(message)
    if _silent.get():
        return
    if _strict.get():
        refuse_warnings([message])
    package, frame, level = str(Path(__file__).parents[1]), inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SdpdWarning, stacklevel=level)


def some(labels: Collection[Any], most: int = 5) -> str:
    """The first few labels, for a message."""
    shown = ", ".join(repr(str(label)[:60]) for label in islice(labels, most))
    return shown + (f" and {len(labels) - most:,} more" if len(labels) > most else "")


def suggest(word: str, choices: Iterable[Any]) -> str:
    """The remedy for a name that is not known: the nearest right one, or else the choices."""
    names = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(word, names, n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {some(names, 12)}"


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or give the command that installs its extra."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{purpose} needs the package {module}: {installing(extra)}") from None


def installing(extra: str) -> str:
    """The remedy for a missing extra. No registry has sdpd_dask, so its own name would not do."""
    from importlib import metadata

    packages = []
    with contextlib.suppress(metadata.PackageNotFoundError):
        for line in metadata.requires("sdpd-dask") or ():
            package, _, marker = line.partition(";")
            if re.fullmatch(rf"\s*extra == .{extra}.", marker):
                packages.append(package.strip())
    in_clone = f"`pip install '.[{extra}]'` in a clone of sdpd_dask"
    if not packages or any(package.startswith("sdpd") for package in packages):
        return f"run {in_clone}"
    return f"run `pip install {shlex.join(packages)}`, or {in_clone}"
