"""The public function `summary`: describe a fit in a few lines, which `views.summary` words."""

from collections.abc import Mapping
from typing import Any

from sdpd_dask.results.store import ESTIMATES, as_result
from sdpd_dask.views.summary import Summary, facts_of_any


def summary(result: Any, *, storage_options: Mapping[str, Any] | None = None) -> str:
    """The locations by status and the quantiles of each λ; or the classic model's coefficients.

    It is text, which a notebook shows as tables. The quantiles are those of the trusted locations,
    and above 524,288 locations they come from a sample of that many.

    Parameters
    ----------
    result
        What `fit`, `average` or `compare` returned, or its store.

    Examples
    --------
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> print(sdpd.summary(result))  # doctest: +ELLIPSIS
    Stationary model: 20 locations, 2,000 steps from 0 to 1999
    Variable: y
    W: rook, 62 links, rows scaled to sum to one
    ...
    """
    return Summary.of(facts_of_any(as_result(result, storage_options, ESTIMATES)[0]))
