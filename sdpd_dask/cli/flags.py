"""Turning a command's settings into flags and arguments."""

import json
import typing
from collections.abc import Mapping
from typing import Any, Literal

import click
from pydantic.fields import FieldInfo

from sdpd_dask.cli.commands import Command
from sdpd_dask.errors import InputError

_SHORT = {"output": "-o", "weights": "-w"}


def parameters(command: type[Command]) -> list[click.Parameter]:
    fields = dict(command.model_fields)
    arguments = [
        click.Argument(
            [name], nargs=-1 if name == "data" else 1, required=fields.pop(name).is_required()
        )
        for name in command.arguments
    ]
    return [*arguments, *(_flag(name, field) for name, field in fields.items())]


def _flag(name: str, field: FieldInfo) -> click.Option:
    flag, about = f"--{name.replace('_', '-')}", str(field.description)
    if field.annotation is bool:
        both = f"{flag}/--no-{flag[2:]}" if field.default else flag
        return click.Option([both], is_flag=True, default=field.default, help=about)
    kinds = [field.annotation, *typing.get_args(field.annotation)]
    choices = [c for k in kinds if typing.get_origin(k) is Literal for c in typing.get_args(k)]
    metavar = extra(field)["metavar"] or f"[{'|'.join(choices)}]"
    repeated = isinstance(field.default, dict | tuple)
    if field.is_required():
        about += "  [required]"
    elif repeated:
        about += "  [repeatable]"
    elif field.default is not None:
        about += f"  [default: {field.default}]"
    names = [_SHORT[name], flag] if name in _SHORT else [flag]
    return click.Option(names, metavar=metavar, multiple=repeated, help=about)


def extra(field: FieldInfo) -> dict[str, Any]:
    return typing.cast("dict[str, Any]", field.json_schema_extra)


def settings(command: type[Command], given: Mapping[str, Any]) -> dict[str, Any]:
    """What click parsed, in the form that a job file would give."""
    values = {name: value for name, value in given.items() if value not in (None, ())}
    for name, value in values.items():
        if isinstance(command.model_fields[name].default, dict):
            values[name] = dict(_pair(name, item) for item in value)
        elif name == "data":  # Several, if the shell has expanded a glob.
            values[name] = value[0] if len(value) == 1 else list(value)
    return values


def _pair(name: str, item: str) -> tuple[str, Any]:
    key, equals, value = item.partition("=")
    if not equals:
        raise InputError(f"--{name.replace('_', '-')} takes NAME=VALUE, once for each name")
    if name == "storage_options" and (value in ("true", "false") or value.startswith("{")):
        try:
            return key, json.loads(value)
        except ValueError:
            raise InputError(f"the storage option {key!r} is not valid JSON") from None
    return key, value
