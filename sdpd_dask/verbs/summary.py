"""The function `summary`."""

from collections.abc import Mapping
from typing import Any

from sdpd_dask.models.protocol.model import open_fit
from sdpd_dask.views.summary import Summary, facts_of


def summary(result: Any, *, storage_options: Mapping[str, Any] | None = None) -> str:
    """The locations by status and the quantiles of each λ; or the classic model's coefficients.

    It is text, which a notebook shows as tables.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    """
    return Summary.of(facts_of(open_fit(result, storage_options)))
