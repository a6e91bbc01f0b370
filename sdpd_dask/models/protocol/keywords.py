"""The options that say what is estimated.

They stand apart from the models so that an editor, and `sdpd --help`, can list them without
importing any. Each model names those of `ParticularKeywords` that it takes.
"""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, TypedDict

from pydantic import Field

from sdpd_dask.base.keywords import ONE_OR_MORE, FileOrObject, ReadKeywords, ScratchKeywords, Text
from sdpd_dask.base.options import Option, declared
from sdpd_dask.models.registry import MODELS


class NormalizeKeyword(TypedDict, total=False):
    normalize: Annotated[
        Literal["auto", "l1", "l2", "none"],
        Option(
            "auto",
            "Row scaling of W. auto: l1 for built neighbourhoods, a supplied matrix as given.",
        ),
    ]


class BaselineKeywords(TypedDict, total=False):
    """What is removed from each series."""

    anomalies: Annotated[
        Literal["month", "dayofyear", "hour"] | None,
        Option(None, "Remove each location's seasonal means. Its overall mean is always removed."),
    ]
    detrend: Annotated[bool, Option(False, "Remove each location's linear trend.")]


class ParticularKeywords(TypedDict, total=False):
    """Options that only some models take."""

    estimator: Annotated[
        Literal["quadratic", "efficient"],
        Option("quadratic", "The stationary model's estimator: the paper's, or a sharper one."),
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
            "A covariate of the classic model; 'W*name' is its spatial lag.",
            "NAME",
            Annotated[tuple[Text, ...], ONE_OR_MORE],
        ),
    ]
    effects: Annotated[
        Literal["individual", "twoways"], Option("individual", "The classic model's fixed effects.")
    ]
    bias_correction: Annotated[bool, Option(True, "Remove the classic model's bias of order 1/T.")]


class _ChoiceKeywords(TypedDict, total=False):
    model: Annotated[str, Option("stationary", "The model.", among=MODELS)]
    root_selection: Annotated[
        Literal["auto", "exact", "sketch"],
        Option("auto", "How the root is chosen. auto: exact when min(p, T) <= 2048."),
    ]


class ModelKeywords(
    _ChoiceKeywords, BaselineKeywords, NormalizeKeyword, ParticularKeywords, total=False
):
    pass


PARTICULAR = declared(ParticularKeywords)
MODELLING = declared(ModelKeywords)
#: All that `fitting.Fit` needs.
FITTING = declared(ReadKeywords, ModelKeywords, ScratchKeywords)
