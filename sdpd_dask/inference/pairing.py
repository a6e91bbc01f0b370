"""Whether two fits can be compared at all, and whether their errors are independent.

Fits of separate spans of time are taken as independent. Fits of the very same times share their
weather, so they are *paired*: their influences are subtracted block by block. If only some times
are shared, the two fits' blocks do not line up, and `compare` refuses them.
"""

import contextlib
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.keywords import READING
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.results.matching_data import refuse_other_locations

#: Options in which two fits may differ and still estimate the same thing in the same way.
_HARMLESS = {*READING, "by", "window", "stride", "root_selection", "reference", "scale"}
_DATE = re.compile(r"(-?\d+)-(\d\d)-(\d\d)T(\d\d):(\d\d):([\d.]+)([+-][\d:]+)?")


def refuse_unlike(first: Model, second: Model) -> None:
    """Raise unless each estimate means the same in both fits. Warn if their options differ."""
    if type(first) is not type(second):
        raise InputError(
            f"the first fit is of the {first.title.lower()} model and the second of the "
            f"{second.title.lower()}, whose estimates mean other things: fit both with one model"
        )
    try:
        refuse_other_locations(second.space, first.space, "the second fit")
    except InputError as error:
        cause = error.written.replace("the fit's", "the first's").rpartition(": ")[0]
        raise InputError(f"{cause}: fit both on the same locations, in the same order") from None
    ours, theirs = (fit.provenance["input"]["time"] for fit in (first, second))
    is_same_kind = bool(ours["calendar"]) == bool(theirs["calendar"])
    if not is_same_kind or abs(ours["step"] / theirs["step"] - 1) > 0.05:
        raise InputError(
            "the two fits have different time steps, and an estimate is of what happens in one "
            "step: resample the data to the same step, and fit again"
        )
    scales = [fit.options.get("scale") or 0 for fit in (first, second)]
    if scales[0] != scales[1]:
        raise InputError(
            f"the first fit has the scale {scales[0]} and the second {scales[1]}, and memory and "
            "speed change with the scale: set scale to the larger for both, and fit again"
        )
    if (first.options.get("exog") or []) != (second.options.get("exog") or []):
        raise InputError("the two fits have different covariates: give both the same exog")
    shared = first.options.keys() & second.options.keys() - _HARMLESS
    unlike = sorted(name for name in shared if first.options[name] != second.options[name])
    unlike += ["weights"] * (len({f.provenance["weights"]["source"] for f in (first, second)}) > 1)
    if unlike:
        warn(f"the two fits differ in {some(unlike)}, which may itself change the estimates")


def are_paired(first: Model, second: Model) -> bool:
    """True for the very same times, and False for separate spans. Anything else is refused."""
    times = [fit.provenance["input"]["time"] for fit in (first, second)]
    (start, end), (other_start, other_end) = (
        [_moment(time[key], time) for key in ("first", "last")] for time in times
    )
    if (start, end, times[0]["steps"]) == (other_start, other_end, times[1]["steps"]):
        return True
    spans = " and ".join(f"{time['first']} to {time['last']}" for time in times)
    if isinstance(start, str) or isinstance(other_start, str):
        raise InputError(
            f"cannot tell whether the times {spans} overlap: label them with dates or numbers"
        )
    if end < other_start or other_end < start:
        return False
    raise InputError(
        f"the two fits share only some of their times ({spans}), so the error of a change is not "
        "known: set start and end so that they share all times or none, or leave out stride"
    )


def _moment(text: str, time: Mapping[str, Any]) -> Any:
    """A time's label as a tuple that sorts in the order of time; or as it is, if it is a name."""
    if time["calendar"] and (date := _DATE.fullmatch(text)):
        if date[7]:
            return _moment(pd.Timestamp(text).tz_convert(None).isoformat(), time)
        return tuple(map(float, date.groups()[:6]))
    with contextlib.suppress(ValueError):
        return (
            pd.Timedelta(text).total_seconds() if re.match(r"-?P-?\d+D", text) else float(text),
        )
    return text
