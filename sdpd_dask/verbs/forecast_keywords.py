"""The keywords of `forecast` and `backtest`, and their tables of options."""

from typing import Annotated, Any, TypedDict

from sdpd_dask.base.keywords import Count, Positive, Share
from sdpd_dask.base.options import Option, declared
from sdpd_dask.verbs.keywords import DataKeywords, FitKeywords


class _ForecasterKeywords(TypedDict, total=False):
    level: Annotated[
        float, Option(0.9, "The share of outcomes that intervals should hold.", "SHARE", Share)
    ]
    guard: Annotated[
        bool, Option(True, "Mix forecasters by forward trials. Off: the model's plain formula.")
    ]


class ForecastKeywords(_ForecasterKeywords, DataKeywords, total=False):
    future: Annotated[
        Any,
        Option(
            None,
            "The covariates at the times to forecast: a file, a Dataset, or a dict of arrays.",
            "PATH",
            path=True,
            decides=False,  # Its values do, as an input.
        ),
    ]
    forecaster: Annotated[
        Any,
        Option(
            None,
            "A store of what is learnt. It is written if absent; later forecasts use it, and read "
            "only the last few times.",
            "PATH",
            path=True,
            decides=False,  # What it has learnt does, as an input.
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
