"""Turning a command's table of options into click's flags, and the parsed flags back into values.

No flag is written by hand, so the command line cannot drift from Python and job files. click only
collects text here, and `Options` checks it.
"""

import json
from collections.abc import Mapping
from typing import Any

import click

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import REQUIRED, Option
from sdpd_dask.base.spelling import as_flags
from sdpd_dask.cli.commands import COMMANDS, Command

_SHORT = {"output": "-o", "weights": "-w"}


def parameters(command: Command) -> list[click.Parameter]:
    options, arguments = dict(command.table), []
    for name in command.arguments:
        required = options.pop(name).default is REQUIRED
        arguments.append(click.Argument([name], required, nargs=-1 if name == "data" else 1))
    return [*arguments, *(_flag(name, option) for name, option in options.items())]


def _flag(name: str, option: Option) -> click.Option:
    flag, about = f"--{name.replace('_', '-')}", option.about
    if option.check is bool:
        both = f"{flag}/--no-{flag[2:]}" if option.default is not False else flag
        return click.Option([both], is_flag=True, default=option.default, help=about)
    repeated = isinstance(option.default, dict | tuple)
    if option.default is REQUIRED:
        about += "  [required]"
    elif repeated:
        about += "  [repeatable]"
    elif option.default is not None:
        about += f"  [default: {option.default}]"
    names = [_SHORT[name], flag] if name in _SHORT else [flag]
    metavar = option.metavar or f"[{'|'.join(option.choices)}]"
    return click.Option(names, metavar=metavar, multiple=repeated, help=about)


def settings(command: Command, given: Mapping[str, Any]) -> dict[str, Any]:
    """What click parsed, in the form that a job file would give."""
    values = {name: value for name, value in given.items() if value not in (None, ())}
    for name, value in values.items():
        if isinstance(command.table[name].default, dict):
            values[name] = dict(_pair(name, item) for item in value)
        elif name == "data":  # Several, if the shell has expanded a glob.
            values[name] = value[0] if len(value) == 1 else list(value)
    return values


def _pair(name: str, item: str) -> tuple[str, Any]:
    key, equals, value = item.partition("=")
    if not equals:
        raise InputError(f"the option {name!r} takes NAME=VALUE, once for each name")
    if name == "storage_options" and value.startswith("{"):
        try:
            return key, json.loads(value)
        except (ValueError, RecursionError):
            raise InputError(f"the storage option {key!r} is not valid JSON") from None
    return key, value


def in_message(message: str) -> str:
    """A message with flags for its keywords. Advice may name the option of another command."""
    names = {
        name
        for command in COMMANDS.values()
        for name in command.table
        if name not in command.arguments
    }
    return as_flags(message, names).replace(" with fill_gaps", " with sdpd fill")
