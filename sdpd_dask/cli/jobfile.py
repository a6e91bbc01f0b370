"""Job files: a command's settings in TOML."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdpd_dask.base.errors import InputError, suggest
from sdpd_dask.base.options import Options
from sdpd_dask.cli.commands import COMMANDS

_LARGEST_BYTES = 1 << 20


def read_job(path: str, overrides: Mapping[str, Any]) -> tuple[str, Options]:
    """A job file's command and its checked options, with paths made relative to that file."""
    from sdpd_dask.base.text import decode

    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_BYTES + 1)
        if len(content) > _LARGEST_BYTES:
            raise InputError("it is over 1 MiB, so it is not a job file")
        values = tomllib.loads(decode(content).replace("\r\n", "\n").replace("\r", "\n"))
        return _command(values | dict(overrides), Path(path).absolute().parent)
    except OSError as error:
        raise InputError(f"cannot read the job file {path}: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. "
            "Put text in quotes, and Windows paths in 'single' ones"
        ) from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _command(values: dict[str, Any], folder: Path) -> tuple[str, Options]:
    name = str(values.pop("command", "fit"))
    if name not in COMMANDS:
        raise InputError(f"unknown command {name!r}: {suggest(name, COMMANDS)}")
    table = COMMANDS[name].table
    values = {key.replace("-", "_"): value for key, value in values.items()}
    for key, value in values.items():
        if key not in table:
            raise InputError(
                f"[{key}] is not a table of a job file: put its keys at the top"
                if isinstance(value, dict) and set(value) & set(table)
                else f"unknown key {key!r}: {suggest(key, ['command', *table])}"
            )
        if table[key].path:
            values[key] = _anchored(value, folder, maybe_word=key == "weights")
    return name, Options(table, values)


def _anchored(value: Any, folder: Path, maybe_word: bool) -> Any:
    if isinstance(value, list):
        return [_anchored(item, folder, maybe_word) for item in value]
    if not isinstance(value, str) or not value or "://" in value:
        return value
    path = os.path.join(folder, os.path.expanduser(value))
    is_word = maybe_word and (":" in value or value.isalpha()) and not os.path.isfile(path)
    return value if is_word else path
