"""Reading the TOML job files of `sdpd run`.

A job file holds the options of one command, or of several as `[[step]]` tables. All steps are
checked here before the first one runs. Relative paths start from the job file's folder, so that a
job does the same from any working directory.
"""

import contextlib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sdpd_dask.base.errors import InputError, suggest
from sdpd_dask.base.options import Options, OptionTable
from sdpd_dask.cli.commands import COMMANDS

_LARGEST_BYTES = 1 << 20
_DEEPEST = 16
_TOO_DEEP = f"its lists or tables are nested over {_DEEPEST} deep, so it is not a job file"
#: The parser's time and memory grow with the square of the number of parts in a dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){64}""")


class Step(NamedTuple):
    command: str
    options: Options


class JobFile(NamedTuple):
    steps: list[Step]
    #: Whether it has `[[step]]` tables, even only one. They decide the form of its summary.
    has_steps: bool


def read_job(path: str, overrides: Mapping[str, Any]) -> JobFile:
    """A job file's commands and their checked options, with paths made relative to that file."""
    values, folder = _parsed(path), Path(path).absolute().parent
    with _within(path):
        if "step" not in values:
            return JobFile([_step(values | dict(overrides), folder)], False)
        return JobFile(_steps(values.pop("step"), values, overrides, folder), True)


@contextlib.contextmanager
def _within(where: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def _parsed(path: str) -> dict[str, Any]:
    from sdpd_dask.base.text import decode

    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the job file {path}: {error.strerror}") from None
    if len(content) > _LARGEST_BYTES:
        raise InputError(f"{path}: it is over 1 MiB, so it is not a job file")
    text = decode(content).replace("\r\n", "\n").replace("\r", "\n")
    try:
        if not _LONG_KEY.search(text) and _depth(values := tomllib.loads(text)) <= _DEEPEST:
            return _with_underscores(values)
    except RecursionError:
        pass
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error!s:.200}. "
            "Put text in quotes, and Windows paths in 'single' ones"
        ) from None
    raise InputError(f"{path}: {_TOO_DEEP}")


def _depth(value: Any) -> int:
    if not isinstance(value, dict | list):
        return 0
    return 1 + max(map(_depth, value.values() if isinstance(value, dict) else value), default=0)


def _with_underscores(values: Mapping[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in values.items()}


def _steps(
    tables: Any, shared: dict[str, Any], overrides: Mapping[str, Any], folder: Path
) -> list[Step]:
    """Check the `[[step]]` tables. Each inherits the top-level settings that its command takes.

    A step that needs a `result` gets the output of the latest fit before it, by default.
    """
    if not (tables and isinstance(tables, list) and all(isinstance(t, dict) for t in tables)):
        raise InputError("begin each step with a line [[step]], in double brackets")
    default, known, merged = shared.pop("command", "fit"), dict[str, Any](), []
    latest_fit: dict[str, Any] = {}
    for number, own in enumerate(map(_with_underscores, tables), 1):
        with _within(f"step {number}"):
            table = _table_of(own.setdefault("command", default))
        values = _taken(latest_fit | shared, table) | own | _taken(overrides, table)
        if own["command"] == "fit":
            latest_fit = {"result": values["output"]} if "output" in values else {}
        known |= table
        merged.append(values)
    for key in shared.keys() - known.keys():
        raise InputError(f"no step takes the key {key!r}: {suggest(key, known)}")
    steps, writers = [], dict[str, int]()
    for number, values in enumerate(merged, 1):
        with _within(f"step {number}"):
            steps.append(step := _step(values, folder))
        output = step.options.given.get("output")
        if output and (first := writers.setdefault(os.path.normpath(str(output)), number)) < number:
            raise InputError(f"steps {first} and {number} have the same output: give each its own")
    return steps


def _taken(values: Mapping[str, Any], table: OptionTable) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in table}


def _table_of(command: Any) -> OptionTable:
    if (name := str(command)) not in COMMANDS:
        raise InputError(f"unknown command {name!r}: {suggest(name, COMMANDS)}")
    return COMMANDS[name].table


def _step(values: dict[str, Any], folder: Path) -> Step:
    table = _table_of(name := values.pop("command", "fit"))
    for key, value in values.items():
        if key not in table:
            raise InputError(
                f"[{key}] is not a table of a job file: put its keys at the top"
                if isinstance(value, dict) and set(value) & set(table)
                else f"unknown key {key!r}: {suggest(key, ['command', *table])}"
            )
        if table[key].path:
            values[key] = _anchored(value, folder, maybe_word=key == "weights")
    return Step(name, Options(table, values))


def _anchored(value: Any, folder: Path, maybe_word: bool) -> Any:
    """A relative path joined to `folder`. With `maybe_word`, a name such as knn:8 stays."""
    if isinstance(value, list):
        return [_anchored(item, folder, maybe_word) for item in value]
    if not isinstance(value, str) or not value or "://" in value:
        return value
    path = os.path.join(folder, os.path.expanduser(value))
    is_word = maybe_word and (":" in value or value.isalpha()) and not os.path.isfile(path)
    return value if is_word else path
