"""Telling whether a fit's W was chosen from the very data that were then fitted.

Such a W links the series that happen to be correlated, so λ0 looks significant even on white noise.
That spoils tests and standard errors, and does no harm to forecasts, which is what such a W is for.
So a fit only stores the warning, and passes `strict`. Whatever shows its errors gives the warning.
"""

import contextlib
from collections.abc import Mapping
from typing import Any

import xarray as xr

from sdpd_dask.base.errors import SdpdError, without_warnings
from sdpd_dask.base.identity import Identity
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.stacks import single
from sdpd_dask.results.store import as_result

#: A panel, as `Panel.describe` gives it.
Described = Mapping[str, Any]

_WARNING = (
    "W was chosen from the correlations of these same data, so the standard errors and p-values do "
    "not hold, and even white noise would show spillover: to test anything, take W from geography, "
    "or give as the weights a fit of other times"
)


def origin_of(
    weights: Any, identity: Identity, storage_options: Mapping[str, Any]
) -> Described | None:
    """The panel whose correlations gave W, if the argument `weights` is a fit with such a W."""
    if isinstance(weights, xr.Dataset) or any(not place.is_file() for place in identity.places):
        with contextlib.suppress(SdpdError), without_warnings():
            return _chosen_from(read_provenance(single(as_result(weights, storage_options)[0])))
    return None


def with_origin(
    about: dict[str, Any], origin: Described | None, panel: Described | None
) -> dict[str, Any]:
    """A provenance's entry on W, with a supplied W's `origin`, and the warning if it is due."""
    about = about | ({"chosen_from": origin} if origin else {})
    warning = warning_on_weights({"weights": about, "input": panel})
    return about | ({"warning": warning} if warning else {})


def warning_on_weights(provenance: Mapping[str, Any]) -> str | None:
    """The warning, if it is due for a fit, or for any of several. Older results do not store it."""
    for own in provenance.get("fits", [{}]):
        record = {**provenance, **own}
        origin, panel = _chosen_from(record), record.get("input")
        if origin and panel and _share_values(origin, panel):
            return _WARNING
    return None


def _chosen_from(provenance: Mapping[str, Any]) -> Described | None:
    about = provenance.get("weights") or {}
    if str(about.get("source")).partition(":")[0] == "correlation":
        return provenance["input"]
    return about.get("chosen_from")


def _share_values(one: Described, other: Described) -> bool:
    """Whether two panels are known to be one variable of one source, at overlapping times."""
    is_same_content = one.get("sha256") and one["sha256"] == other.get("sha256")
    is_same_path = one.get("files") and one["source"] == other["source"]
    if (
        not (one == other or is_same_content or is_same_path)
        or one["variable"] != other["variable"]
    ):
        return False
    ends = [panel["time"][end] for panel in (one, other) for end in ("first", "last")]
    with contextlib.suppress(ValueError):  # Dates are in order as text, and numbers are not.
        ends = [float(end) for end in ends]
    return bool(ends[0] <= ends[3] and ends[2] <= ends[1])
