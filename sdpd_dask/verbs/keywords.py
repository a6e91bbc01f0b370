"""The options of each public function, which its command and job files share.

A TypedDict such as `FitKeywords` types the function's ``**options`` for editors. A table such as
`FIT` is what `Options` checks a call against, and adds any options that are passed by position.
`base.options` explains how an option is declared.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal, TypedDict

from pydantic import Field

from sdpd_dask.base import keywords as shared
from sdpd_dask.base.keywords import Count, OutputKeyword, Positive, ReadKeywords, RunKeywords, Share
from sdpd_dask.base.options import REQUIRED, Option, declared, path_option
from sdpd_dask.models.protocol import keywords as modelling

_Whole = Annotated[int, Field(ge=0)]


class IngestKeywords(ReadKeywords, RunKeywords, total=False):
    """For `ingest`, which has no keywords of its own."""


class DataKeywords(ReadKeywords, OutputKeyword, RunKeywords, total=False):
    """For any job that reads a panel and may write a store."""


class FitKeywords(modelling.ModelKeywords, modelling.SeveralKeywords, DataKeywords, total=False):
    """For `fit`, which has no keywords of its own."""


class CovarianceKeywords(modelling.BaselineKeywords, DataKeywords, total=False):
    """For `covariance`, which has no keywords of its own."""


class DiagnoseKeywords(DataKeywords, total=False):
    level: Annotated[
        float, Option(0.05, "The tests' size, and their false discovery rate.", "SHARE", Share)
    ]


class AverageKeywords(DataKeywords, total=False):
    regions_var: Annotated[
        str | None,
        Option(None, "The column or variable that names the regions.", "NAME", shared.Text),
    ]


_SELECT = shared.READING["select"]


class CompareKeywords(AverageKeywords, total=False):
    select_first: Annotated[
        Mapping[str, Any] | None, replace(_SELECT, about="As select, for the first fit alone.")
    ]
    select_second: Annotated[
        Mapping[str, Any] | None, replace(_SELECT, about="As select, for the second fit alone.")
    ]


class ReportKeywords(ReadKeywords, RunKeywords, total=False):
    backtest: Annotated[bool, Option(True, "Include a backtest.")]


class SimulateKeywords(OutputKeyword, RunKeywords, total=False):
    model: Annotated[
        Literal["stationary", "generalized", "classic"], Option("stationary", "The model.")
    ]
    coefficients: Annotated[
        tuple[float, float, float] | None,
        Option(
            None,
            "The classic model's λ0, λ1 and λ2. Default: drawn.",
            "L0,L1,L2",
            Annotated[tuple[float, float, float], shared.SPELT_OUT],
        ),
    ]
    seed: Annotated[int, Option(0, "Fixes W, the coefficients and the errors.", "N", _Whole)]
    replication: Annotated[
        int, Option(0, "Redraws the errors only, keeping W and the coefficients.", "N", _Whole)
    ]
    errors: Annotated[
        Literal["correlated", "banded", "independent"],
        Option(
            "correlated",
            "correlated: e(i) - 0.7 e(2), as the paper prints it. banded: e(i) - 0.7 e(i-2).",
        ),
    ]
    dtype: Annotated[Literal["float32", "float64"], Option("float64", "The type of the data.")]
    chunks: Annotated[
        Literal["location", "time"],
        Option("location", "Stored chunks hold whole series, or whole maps."),
    ]


DesignName = Literal["W1", "W2", "W3", "rook", "queen"]

FIT = declared(FitKeywords)
DATA = declared(DataKeywords)
DIAGNOSE = declared(DiagnoseKeywords)
AVERAGE = declared(AverageKeywords)
COMPARE = declared(CompareKeywords)
INGEST = declared(IngestKeywords, OutputKeyword)
REPORT = declared(ReportKeywords, OutputKeyword)
COVARIANCE = declared(
    CovarianceKeywords,
    lag=Option(0, "0 for Σ0, 1 for Σ1.", "0|1", Annotated[int, Field(ge=0, le=1)]),
    threshold=modelling.PARTICULAR["threshold"],
)
SIMULATE = {
    "design": Option("rook", "One of the paper's three matrices, or a grid.", check=DesignName),
    "locations": Option(
        REQUIRED,
        "The number of locations, or a grid's shape such as 100x200.",
        "P|NYxNX",
        Annotated[tuple[Count, ...], shared.SPELT_OUT],
    ),
    "steps": Option(
        REQUIRED, "The number of time steps, up to 10⁸.", "T", Annotated[int, Field(ge=4, le=10**8)]
    ),
} | declared(SimulateKeywords)


class FillKeywords(DataKeywords, total=False):
    method: Annotated[
        Literal["auto", "careful", "quick"],
        Option(
            "auto", "careful errs less, and quick is far faster. auto goes by the panel's size."
        ),
    ]
    level: Annotated[
        float,
        Option(0.9, "The share of the true values that intervals should hold.", "SHARE", Share),
    ]


FILL = declared(FillKeywords)


class _ForecasterKeywords(TypedDict, total=False):
    level: Annotated[
        float, Option(0.9, "The share of outcomes that intervals should hold.", "SHARE", Share)
    ]
    guard: Annotated[
        bool, Option(True, "Mix forecasters by their past errors. Off: the model's formula alone.")
    ]


class ForecastKeywords(_ForecasterKeywords, DataKeywords, total=False):
    future: Annotated[
        Any,
        path_option(
            "The covariates at the times to forecast: a file, a Dataset, or a dict of arrays."
        ),
    ]
    forecaster: Annotated[
        Any,
        path_option(
            "A store of what is learnt. It is written if absent; later forecasts use it, and read "
            "only the last few times."
        ),
    ]


class BacktestKeywords(_ForecasterKeywords, FitKeywords, total=False):
    holdout: Annotated[
        float,
        Option(0.2, "The share of the times to hold out, or their number.", "SHARE|N", Positive),
    ]
    origins: Annotated[
        int | None, Option(None, "Forecast from at most N of those times.", "N", Count)
    ]


FORECAST = declared(ForecastKeywords, steps=Option(1, "How many steps ahead.", "N", Count))
BACKTEST = declared(BacktestKeywords, steps=Option(3, "The longest horizon.", "N", Count))


class ShowKeywords(shared.StorageKeywords, total=False):
    select: Annotated[
        Mapping[str, Any],
        replace(
            shared.READING["select"], about="One member or window of a result that holds several."
        ),
    ]


class PlotKeywords(shared.OverwriteKeyword, ShowKeywords, total=False):
    locations: Annotated[
        Any,
        Option(
            None,
            "Whose series to draw: numbers, ids, or mappings such as {'lat': 40, 'lon': 320}. "
            "Default: three typical ones.",
        ),
    ]
    data: Annotated[Any, path_option("The data, to draw before a forecast. Others ignore it.")]
    output: Annotated[Any, path_option("A .png, .pdf or .svg file to write.")]


class PartKeyword(TypedDict, total=False):
    part: Annotated[
        Literal["locations", "coefficients", "scores", "checks", "regions"] | None,
        Option(None, "Which table, of an output that has several."),
    ]


class TableKeywords(PartKeyword, ShowKeywords, total=False):
    """For `table`, which has no keywords of its own."""


class ExportKeywords(PartKeyword, shared.OverwriteKeyword, ShowKeywords, total=False):
    """For `export`, which has no keywords of its own."""


PLOT = declared(
    PlotKeywords,
    variables=Option(
        (),
        "A variable to map, or drift or status.",
        "NAME",
        Annotated[tuple[str, ...], shared.ONE_OR_MORE],
    ),
)
TABLE = declared(TableKeywords)
EXPORT = declared(ExportKeywords, output=path_option("The file to write.", check=Any))
