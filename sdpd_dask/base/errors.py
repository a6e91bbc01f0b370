"""The errors and warnings that users see, and helpers for wording them.

Each error is one line that gives the cause and the remedy, with any credentials removed. Its class
sets the command's exit code. All warnings go through `warn`, so that a job can store them with its
result, or raise them under the option `strict`.
"""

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
#: The "user:password@" of a URL. A password may hold slashes, so an @ after the first slash counts
#: as part of the path only if the host before it has no colon, or has a valid port.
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
        #: The message as it was written, for the command line. `str` spells flags as keywords.
        self.written = one_line(message)
        super().__init__(as_keywords(self.written))


class InputError(SdpdError, ValueError):
    """The data, the weights or an option cannot be used."""

    exit_code = 2


class InputOutage(InputError):
    """The storage that holds an input failed, so the same run may succeed later."""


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
def set_within(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Give a context variable a value for the length of a `with` statement."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def recording_warnings(heard: list[str]) -> contextlib.AbstractContextManager[None]:
    """Append each message of `warn` to `heard`, even if the user's warning filters hide it."""
    return set_within(_listeners, (*_listeners.get(), heard))


def strictly(strict: bool) -> contextlib.AbstractContextManager[None]:
    """If `strict`, `warn` raises an error in place of a warning."""
    return set_within(_strict, strict)


def refuse_warnings(messages: Iterable[str]) -> None:
    """Raise the first of some warnings, if there is any, as the error of a strict run."""
    for message in messages:
        raise InputError(
            f"{message.rstrip('.')}. With strict=True this warning is an error, and nothing "
            "was replaced"
        )


@contextlib.contextmanager
def without_warnings() -> Iterator[None]:
    """Silence `warn`, for an auxiliary fit whose warnings would seem to be about the user's fit."""
    with set_within(_listeners, ()), set_within(_silent, True):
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
    """The command that installs an extra. It names the packages, as sdpd_dask is not on PyPI."""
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
