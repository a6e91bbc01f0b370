"""Each function's keywords, and its whole table of options, which its command shares.

A table adds the options that the function takes by position.
"""

from typing import Annotated, Literal

from pydantic import Field

from sdpd_dask.base.keywords import (
    SPELT_OUT,
    Count,
    OutputKeyword,
    ReadKeywords,
    RunKeywords,
    Share,
)
from sdpd_dask.base.options import REQUIRED, Option, declared
from sdpd_dask.models.protocol.keywords import (
    PARTICULAR,
    BaselineKeywords,
    ModelKeywords,
    SeveralKeywords,
)

_Whole = Annotated[int, Field(ge=0)]


class IngestKeywords(ReadKeywords, RunKeywords, total=False):
    pass


class DataKeywords(ReadKeywords, OutputKeyword, RunKeywords, total=False):
    """For any job that reads a panel and may write a store."""


class FitKeywords(ModelKeywords, SeveralKeywords, DataKeywords, total=False):
    pass


class CovarianceKeywords(BaselineKeywords, DataKeywords, total=False):
    pass


class DiagnoseKeywords(DataKeywords, total=False):
    level: Annotated[
        float, Option(0.05, "The tests' size, and their false discovery rate.", "SHARE", Share)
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
            Annotated[tuple[float, float, float], SPELT_OUT],
        ),
    ]
    seed: Annotated[int, Option(0, "Fixes W, the coefficients and the errors.", "N", _Whole)]
    replication: Annotated[
        int, Option(0, "Redraws the errors only, keeping W and the coefficients.", "N", _Whole)
    ]
    errors: Annotated[
        Literal["correlated", "independent"],
        Option("correlated", "The paper's cross-correlated errors, or independent ones."),
    ]
    dtype: Annotated[Literal["float32", "float64"], Option("float64", "The type of the data.")]
    chunks: Annotated[
        Literal["location", "time"],
        Option("location", "Stored chunks hold whole series, or whole maps."),
    ]


Design = Literal["W1", "W2", "W3", "rook", "queen"]

FIT = declared(FitKeywords)
DATA = declared(DataKeywords)
DIAGNOSE = declared(DiagnoseKeywords)
INGEST = declared(IngestKeywords, OutputKeyword)
REPORT = declared(ReportKeywords, OutputKeyword)
COVARIANCE = declared(
    CovarianceKeywords,
    lag=Option(0, "0 for Σ0, 1 for Σ1.", "0|1", Annotated[int, Field(ge=0, le=1)]),
    threshold=PARTICULAR["threshold"],
)
SIMULATE = {
    "design": Option("rook", "One of the paper's three matrices, or a grid.", check=Design),
    "locations": Option(
        REQUIRED,
        "The number of locations, or a grid's shape such as 100x200.",
        "P|NYxNX",
        Annotated[tuple[Count, ...], SPELT_OUT],
    ),
    "steps": Option(
        REQUIRED, "The number of time steps, up to 10⁸.", "T", Annotated[int, Field(ge=4, le=10**8)]
    ),
} | declared(SimulateKeywords)
