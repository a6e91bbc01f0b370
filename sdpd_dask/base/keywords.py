"""The options for reading a panel and for running a job, which most public functions share.

It also has the checks that other `keywords` modules reuse, such as `Count` and `Text`. A check
accepts both Python values and the text of a command line. `base.options` explains the declarations.
"""

import datetime
import os
import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypedDict

from pydantic import BeforeValidator, Field, PlainSerializer

from sdpd_dask.base.errors import redact
from sdpd_dask.base.options import Option, declared, path_option


def _bytes(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    from dask.utils import parse_bytes

    try:
        return parse_bytes(value)
    except ValueError:
        raise ValueError("give a size such as 2GB or 512MiB") from None


def _text(value: Any) -> Any:
    """A path, date or number as text. Lists and tables pass through, to be refused as not text."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, datetime.date):
        return value.isoformat()
    return value if isinstance(value, list | dict) else str(value)


def _source_name(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return redact(os.fspath(value))
    return type(value).__name__


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str | int | float) else value


def _interval(value: Any) -> Any:
    if isinstance(value, slice):
        return value.start, value.stop
    return value.split(":") if isinstance(value, str) else value


def _shape(value: Any) -> Any:
    return re.split("[x×,]", value) if isinstance(value, str) else _listed(value)


#: Lets one value stand for a list of one.
ONE_OR_MORE = BeforeValidator(_listed)
#: Lets text such as 100x200 or 0.2,0.3 stand for a list.
SPELT_OUT = BeforeValidator(_shape)

Text = Annotated[str, BeforeValidator(_text)]
Count = Annotated[int, Field(gt=0)]
Share = Annotated[float, Field(gt=0, lt=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
#: A file or an object in memory. Provenance records the file's name, or the object's type.
FileOrObject = Annotated[Any, PlainSerializer(_source_name)]
_Size = Annotated[int, BeforeValidator(_bytes), Field(gt=0)]
_Ranges = dict[str, Annotated[tuple[float, float], BeforeValidator(_interval)]]
_Numbers = Annotated[tuple[float, ...], ONE_OR_MORE]


class ReadKeywords(TypedDict, total=False):
    """Which part of the input is the panel, and how to read a table where that does not show."""

    var: Annotated[
        str | None, Option(None, "The variable or column, if there are several.", "NAME", Text)
    ]
    time_dim: Annotated[
        str | None, Option(None, "The time dimension or column, if in doubt.", "NAME", Text)
    ]
    select: Annotated[
        Mapping[str, Any] | None,
        Option(
            {},
            "One label of a further dimension or of a table's column, such as level=500.",
            "DIM=LABEL",
            dict[str, Text],
        ),
    ]
    start: Annotated[
        Any, Option(None, "The first time to use, such as 1991 or 1991-06.", "TIME", Text)
    ]
    end: Annotated[Any, Option(None, "The last time to use, inclusive.", "TIME", Text)]
    last: Annotated[int | None, Option(None, "Use only the last N time steps.", "N", Count)]
    duplicates: Annotated[
        Literal["refuse", "first", "last"],
        Option("refuse", "Which to keep of a time that occurs more than once."),
    ]
    consecutive: Annotated[
        bool, Option(False, "Take each time as the step after the one before, whatever its label.")
    ]
    region: Annotated[
        Mapping[str, Sequence[float] | slice | str] | None,
        Option(
            {},
            "Keep a range of a coordinate, such as lat=20:60 or lon=-80:10.",
            "COORD=LOW:HIGH",
            _Ranges,
        ),
    ]
    missing_values: Annotated[
        float | Sequence[float] | None,
        Option((), "A value that means missing, such as -9999.", "VALUE", _Numbers),
    ]
    layout: Annotated[
        Literal["auto", "long", "wide", "time-columns"],
        Option("auto", "A table has a row for each value, for each time, or for each location."),
    ]
    location_dim: Annotated[
        str | None, Option(None, "A table's column of location ids.", "NAME", Text)
    ]
    lat: Annotated[str | None, Option(None, "The column of latitudes.", "NAME", Text)]
    lon: Annotated[str | None, Option(None, "The column of longitudes.", "NAME", Text)]
    coordinates: Annotated[
        Any,
        Option(
            None,
            "A table of ids with lat and lon, or x and y; or the locations' polygons.",
            "PATH",
            FileOrObject,
            path=True,
        ),
    ]
    header: Annotated[
        Literal["auto", "yes", "no"], Option("auto", "Whether a table has a row of names.")
    ]
    sheet: Annotated[str | None, Option(None, "The sheet of a workbook.", "NAME", Text)]
    date_format: Annotated[
        str | None, Option(None, "How dates are spelt, such as %d/%m/%Y.", "FORMAT", Text)
    ]
    decimal: Annotated[
        Literal[".", ","] | None, Option(None, "The decimal mark, if 1,234 leaves doubt.")
    ]
    encoding: Annotated[
        str | None, Option(None, "The code page of text that is not Unicode.", "NAME", Text)
    ]


class StorageKeywords(TypedDict, total=False):
    storage_options: Annotated[
        Mapping[str, Any] | None,
        Option(
            {},
            "For fsspec. A key that is a URL holds the options of that URL. Never recorded.",
            "KEY=VALUE",
            dict[str, Any],
            decides=False,
        ),
    ]


class ScratchKeywords(StorageKeywords, total=False):
    scratch: Annotated[
        str | os.PathLike[str] | None,
        path_option("A folder or URL that all workers see. Default: with the output.", check=Text),
    ]


class OutputKeyword(TypedDict, total=False):
    output: Annotated[Any, path_option("The Zarr store to write: a path or URL.")]


class OverwriteKeyword(TypedDict, total=False):
    overwrite: Annotated[
        bool, Option(False, "Replace an earlier output, once the new one is whole.", decides=False)
    ]


class RunKeywords(OverwriteKeyword, ScratchKeywords, total=False):
    """Where and within what limits the work is done."""

    strict: Annotated[
        bool, Option(False, "Take any warning as an error, and replace nothing.", decides=False)
    ]
    memory_limit: Annotated[
        int | str | None,
        Option(
            None,
            "Memory of each worker, or of this process on threads, such as 2GiB.",
            "SIZE",
            _Size,
            decides=False,
        ),
    ]
    cluster_timeout: Annotated[
        float,
        Option(
            30.0,
            "How long to wait for a scheduler or a worker.",
            "SECONDS",
            Positive,
            decides=False,
        ),
    ]


READING = declared(ReadKeywords)
#: The options that `open_panel` reads.
OPENING = declared(ReadKeywords, ScratchKeywords)
