"""The keywords of the functions that show an output: `plot`, `table` and `export`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, TypedDict

from sdpd_dask.base.keywords import ONE_OR_MORE, READING, OverwriteKeyword, StorageKeywords
from sdpd_dask.base.options import Option, declared


class ShowKeywords(StorageKeywords, total=False):
    select: Annotated[
        Mapping[str, Any],
        replace(READING["select"], about="One member or window of a result that holds several."),
    ]


class PlotKeywords(OverwriteKeyword, ShowKeywords, total=False):
    locations: Annotated[
        Any,
        Option(
            None,
            "Whose series to draw: numbers, ids, or mappings such as {'lat': 40, 'lon': 320}. "
            "Default: three typical ones.",
        ),
    ]
    data: Annotated[
        Any,
        Option(
            None,
            "The data, to draw before a forecast. Others ignore it.",
            "PATH",
            path=True,
            decides=False,
        ),
    ]
    output: Annotated[
        Any, Option(None, "A .png, .pdf or .svg file to write.", "PATH", path=True, decides=False)
    ]


class PartKeyword(TypedDict, total=False):
    part: Annotated[
        Literal["locations", "coefficients", "scores", "checks"] | None,
        Option(None, "Which table, of an output that has several."),
    ]


class TableKeywords(PartKeyword, ShowKeywords, total=False):
    pass


class ExportKeywords(PartKeyword, OverwriteKeyword, ShowKeywords, total=False):
    pass


PLOT = declared(
    PlotKeywords,
    variables=Option(
        (),
        "A variable to map, or drift or status.",
        "NAME",
        Annotated[tuple[str, ...], ONE_OR_MORE],
    ),
)
TABLE = declared(TableKeywords)
EXPORT = declared(
    ExportKeywords, output=Option(None, "The file to write.", "PATH", Any, path=True, decides=False)
)
