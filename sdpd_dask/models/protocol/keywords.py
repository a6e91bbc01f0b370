"""The options that say what is estimated: the model, its estimator, and what is removed first.

`fit` and `backtest` take them. They are declared apart from the models so that an editor, and
`sdpd --help`, can list them without importing any model. Each model names the options of
`ParticularKeywords` that it accepts. `base.options` explains the declarations.
"""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypedDict

from pydantic import BeforeValidator, Field

from sdpd_dask.base.keywords import (
    ONE_OR_MORE,
    Count,
    FileOrObject,
    ReadKeywords,
    ScratchKeywords,
    Text,
)
from sdpd_dask.base.options import Option, declared
from sdpd_dask.models.registry import MODELS

_Cycle = Literal["month", "week", "dayofyear", "weekday", "hourofweek", "hour"]


def _scale(value: Any) -> float | str:
    """A number of cells, "auto", or a length in kilometres as in "200km"."""
    text = str(value).strip().lower()
    if text == "auto":
        return text
    if not (found := re.fullmatch(r"(\d{1,9}\.?\d{0,20}|\.\d{1,20}) ?(km|m|)", text)):
        raise ValueError("give a number of cells such as 4, a length such as 200km, or auto")
    size = float(found[1]) / (1000 if found[2] == "m" else 1)
    return f"{size:.12g}km" if found[2] and size else size


class NormalizeKeyword(TypedDict, total=False):
    normalize: Annotated[
        Literal["auto", "l1", "l2", "none"],
        Option(
            "auto",
            "Row scaling of W. auto: l1 for built neighbourhoods, a supplied matrix as given.",
        ),
    ]


class BaselineKeywords(TypedDict, total=False):
    """The baseline that is removed from each series besides its mean: a cycle and a trend."""

    anomalies: Annotated[
        _Cycle | int | None,
        Option(
            None,
            "Remove each location's seasonal means: by month, week, dayofyear, weekday, "
            "hourofweek, hour, or a period in steps. Its overall mean is always removed.",
            "CYCLE",
            _Cycle | Annotated[int, Field(gt=1)],
        ),
    ]
    detrend: Annotated[bool, Option(False, "Remove each location's linear trend.")]


class ParticularKeywords(TypedDict, total=False):
    """Options that only some models take."""

    estimator: Annotated[
        Literal["quadratic", "efficient", "likelihood"],
        Option(
            "quadratic",
            "The paper's estimator; efficient, a sharper one for the stationary model; or "
            "likelihood, for the generalized model.",
        ),
    ]
    threshold: Annotated[
        float | Literal["auto"] | None,
        Option(
            None,
            "Set covariances under this size to zero; auto chooses it by validation.",
            "SIZE|auto",
            Annotated[float, Field(ge=0, allow_inf_nan=False)] | Literal["auto"],
        ),
    ]
    covariances: Annotated[
        Sequence[Any] | None,
        Option(
            (),
            "Fit from stored covariances: give it for lag 0, then for lag 1.",
            "STORE",
            tuple[FileOrObject, ...],
            path=True,
        ),
    ]
    equations: Annotated[
        Literal["all", "local"],
        Option("all", "The generalized model's Yule-Walker equations: all p, or a few local ones."),
    ]
    exog: Annotated[
        str | Sequence[str] | None,
        Option(
            (),
            "A covariate. 'W*name' is its spatial lag, and 'name(t-1)' its value a step earlier.",
            "NAME",
            Annotated[tuple[Text, ...], ONE_OR_MORE],
        ),
    ]
    effects: Annotated[
        Literal["individual", "twoways"], Option("individual", "The classic model's fixed effects.")
    ]
    bias_correction: Annotated[bool, Option(True, "Remove the classic model's bias of order 1/T.")]
    robust: Annotated[
        bool | None,
        Option(
            None,
            "Let the classic model's standard errors allow unequal variances. Default: if the "
            "residuals call for it.",
            check=bool,
        ),
    ]
    factors: Annotated[
        int | None,
        Option(
            None,
            "Take out N shocks that the locations share. Default: none, but the likelihood "
            "chooses its own number.",
            "N",
            Annotated[int, Field(ge=0, le=12)],
        ),
    ]
    smoothing: Annotated[
        int | None,
        Option(
            None,
            "The transport model's rounds of pooling. Default: 16 on a grid, else 0.",
            "N",
            Annotated[int, Field(ge=0, le=256)],
        ),
    ]
    scale: Annotated[
        float | str,
        Option(
            "auto",
            "The transport model's blur: a standard deviation in cells, or such as 200km. "
            "auto: the finest at which the model can follow the motion.",
            "CELLS|KM|auto",
            Annotated[float | str, BeforeValidator(_scale)],
        ),
    ]


class _ChoiceKeywords(TypedDict, total=False):
    model: Annotated[str, Option("stationary", "The model.", among=MODELS)]
    transform: Annotated[
        Literal["log", "log1p", "diff", "logdiff"] | None,
        Option(None, "Fit logarithms, differences or growth rates in place of the values."),
    ]
    root_selection: Annotated[
        Literal["auto", "exact", "sketch"],
        Option("auto", "How the root is chosen. auto: exact when min(p, T) <= 2048."),
    ]


class ModelKeywords(
    _ChoiceKeywords, BaselineKeywords, NormalizeKeyword, ParticularKeywords, total=False
):
    """All options that define one fit's model."""


class SeveralKeywords(TypedDict, total=False):
    """For several fits in one result."""

    by: Annotated[
        str | None,
        Option(None, "One fit for each label of this further dimension or column.", "NAME", Text),
    ]
    window: Annotated[
        int | None,
        Option(None, "One fit for each span of N time steps.", "N", Annotated[int, Field(ge=4)]),
    ]
    stride: Annotated[
        int | None,
        Option(None, "The steps from one window to the next. Default: its length.", "M", Count),
    ]


PARTICULAR = declared(ParticularKeywords)
MODELLING = declared(ModelKeywords)
#: The options that `fitting.Fit` reads.
FITTING = declared(ReadKeywords, ModelKeywords, ScratchKeywords)
