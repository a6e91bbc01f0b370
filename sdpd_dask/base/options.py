"""Declaring an option once, for Python, the command line and job files alike, and checking it.

A declaration is one entry of a TypedDict in a `keywords` module:

    last: Annotated[int | None, Option(None, "Use only the last N time steps.", "N", Count)]

The first part is the type that a caller may pass, which editors show. The `Option` holds the
default, the help and the check. `declared` collects such entries in a table, from which the command
makes its flags. `Options` checks a user's values against a table, and the rest of the package reads
them from there, as in `options.last`.
"""

import inspect
import textwrap
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from sdpd_dask.base.errors import InputError, suggest

_Function = TypeVar("_Function", bound=Callable[..., object])

#: The default of an option that has none.
REQUIRED: Any = ...


@dataclass(frozen=True)
class Option:
    """The declaration of one option."""

    default: Any
    #: The help text.
    about: str
    #: What stands for the value in the command's help, such as PATH.
    metavar: str | None = None
    #: The pydantic type that checks and converts a value. By default, the declared type.
    check: Any = None
    #: The allowed words, if they come from a registry and so cannot be a Literal.
    among: Collection[str] = ()
    #: Whether it is a path, which in a job file is relative to that file.
    path: bool = False
    #: Whether it can change a result's numbers. Only such options are recorded.
    decides: bool = True

    @property
    def choices(self) -> list[str]:
        kinds = [self.check, *typing.get_args(self.check)]
        literals = [kind for kind in kinds if typing.get_origin(kind) is typing.Literal]
        return [*self.among, *(word for kind in literals for word in typing.get_args(kind))]

    @cached_property
    def adapter(self) -> TypeAdapter[Any]:
        return TypeAdapter(self.check)

    def checked(self, name: str, value: Any) -> Any:
        """The converted value. An error never shows storage options, which may hold secrets."""
        try:
            parsed = self.adapter.validate_python(value)
            if not self.among or parsed in self.among:
                return parsed
            reason = suggest(parsed, self.among)
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        given = "" if name == "storage_options" else f" = {value!r:.80}"
        raise InputError(f"bad option {name}{given}: {reason}")

    def as_json(self, value: Any) -> Any:
        return None if value is None else self.adapter.dump_python(value, mode="json")


def path_option(
    about: str, default: Any = None, check: Any = None, metavar: str = "PATH"
) -> Option:
    """An option that names a file or a store. A result may depend on its content, not its name."""
    return Option(default, about, metavar, check, path=True, decides=False)


#: All options of one function or command, by name.
OptionTable = Mapping[str, Option]


def declared(*keywords: type, **more: Option) -> dict[str, Option]:
    """A table of the options that the TypedDicts `keywords` declare, and of `more`."""
    table = {}
    for group in keywords:
        for name, hint in typing.get_type_hints(group, include_extras=True).items():
            kind, option = typing.get_args(hint)
            table[name] = replace(option, check=option.check or kind)
    return table | more


class Options:
    """The checked options of one call. Each is an attribute, which has its default unless given.

    An instance has only the attributes of its own table. The annotations below list those of all
    tables, with the type that each has *after* its check: a user may give memory_limit="2GB", and
    the code gets an int. Only mypy reads them, and a test compares them with the declarations.
    """

    # Reading a panel
    var: str | None
    time_dim: str | None
    select: dict[str, str]
    start: str | None
    end: str | None
    last: int | None
    duplicates: str
    consecutive: bool
    region: dict[str, tuple[float, float]]
    missing_values: tuple[float, ...]
    layout: str
    location_dim: str | None
    lat: str | None
    lon: str | None
    coordinates: Any
    header: str
    sheet: str | None
    date_format: str | None
    decimal: str | None
    encoding: str | None
    # What is estimated
    model: str
    transform: str | None
    root_selection: str
    anomalies: str | int | None
    detrend: bool
    normalize: str
    estimator: str
    threshold: float | str | None
    covariances: tuple[Any, ...]
    equations: str
    exog: tuple[str, ...]
    effects: str
    bias_correction: bool
    robust: bool | None
    factors: int | None
    smoothing: int | None
    scale: float | str
    by: str | None
    window: int | None
    stride: int | None
    # Running a job
    output: Any
    overwrite: bool
    scratch: str | None
    storage_options: dict[str, Any]
    strict: bool
    memory_limit: int | None
    cluster_timeout: float
    # Functions other than `fit`
    level: float
    steps: int
    guard: bool
    future: Any
    forecaster: Any
    holdout: float
    origins: int | None
    method: str
    backtest: bool
    lag: int
    design: str
    locations: Any
    coefficients: tuple[float, float, float] | None
    seed: int
    replication: int
    errors: str
    dtype: str
    chunks: str
    variables: tuple[str, ...]
    part: str | None
    regions_var: str | None
    select_first: dict[str, str]
    select_second: dict[str, str]
    # The command line, where the inputs are options too
    data: Any
    weights: str | None
    result: str
    first: str
    second: str
    regions: Any
    store: str
    workers: int | None
    threads: int | None
    scheduler: str | None
    scheduler_file: str | None
    dry_run: bool

    def __init__(self, table: OptionTable, values: Mapping[str, Any]) -> None:
        """Check `values` against `table`. A value of None means that the option was not given."""
        for name in values:
            if name not in table:
                raise InputError(f"unknown option {name!r}: {suggest(name, table)}")
        self.table, self.given = table, dict[str, Any]()
        for name, option in table.items():
            if values.get(name) is not None:
                self.given[name] = option.checked(name, values[name])
            elif option.default is REQUIRED:
                raise InputError(f"the option {name!r} is required: {option.about}")
            setattr(self, name, self.given.get(name, option.default))

    def replace(self, **changes: Any) -> "Options":
        return Options(self.table, self.given | changes)

    def given_among(self, names: Collection[str]) -> dict[str, Any]:
        """The values of those of `names` that the user gave."""
        return {name: value for name, value in self.given.items() if name in names}

    def recorded(self, names: Iterable[str], *, defaults: bool) -> dict[str, Any]:
        """The named options as JSON values. Any at its default is left out unless `defaults`."""
        values = {}
        for name in names:
            option = self.table[name]
            value = option.as_json(getattr(self, name))
            if defaults or option.default is REQUIRED or value != option.as_json(option.default):
                values[name] = value
        return values

    def decisive(self, *, defaults: bool) -> dict[str, Any]:
        """As `recorded`, for all options that can change a result's numbers."""
        return self.recorded((n for n, o in self.table.items() if o.decides), defaults=defaults)


def listing_keywords(function: _Function) -> _Function:
    """Show each keyword of ``**options: Unpack[...]`` in the signature and in `help`."""
    signature = inspect.signature(function)
    *named, rest = signature.parameters.values()
    (keywords,) = typing.get_args(rest.annotation)
    types, lines = typing.get_type_hints(keywords), ["", "", "Other Parameters", "-" * 16]
    for name, option in declared(keywords).items():
        default = None if option.default in ((), {}) else option.default
        named.append(
            inspect.Parameter(name, rest.KEYWORD_ONLY, default=default, annotation=types[name])
        )
        about = option.about + (f" One of: {', '.join(option.among)}." if option.among else "")
        lines += [name, textwrap.indent(textwrap.fill(about, 92), "    ")]
    function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
    text, heading, examples = inspect.cleandoc(function.__doc__ or "").partition("\n\nExamples\n")
    function.__doc__ = text + "\n".join(lines) + heading + examples
    return function
