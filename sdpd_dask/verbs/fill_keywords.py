"""The keywords of `fill_gaps`, and its table of options."""

from typing import Annotated, Literal

from sdpd_dask.base.keywords import Share
from sdpd_dask.base.options import Option, declared
from sdpd_dask.verbs.keywords import DataKeywords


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
