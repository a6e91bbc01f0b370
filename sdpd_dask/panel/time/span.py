"""Selecting the times between the options `start` and `end`.

A limit may be spelt in any way that the data's dates may, and covers all of the period that it
names: an end of "2020" includes December. `axis` calls `between` when it builds the time axis.
"""

import contextlib
import re

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.panel.time.labels import is_dated, label_text
from sdpd_dask.panel.time.spellings import parse_dates

_ISO = re.compile(r"-?\d{4}(-\d\d(-\d\d([T ].*)?)?)?")
_FIRST_OF = re.compile(r"\d{6}|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}-?m\d+|[a-z]+\.?[- ]?\d{4}", re.I)


def between(index: pd.Index, options: Options) -> slice:
    """The part of some sorted labels from `start` to `end`, inclusive."""
    start, end = (
        None if text is None else _limit(text, index, options.date_format, name)
        for name, text in (("start", options.start), ("end", options.end))
    )
    try:
        if index.dtype.kind in "iuf":
            return index.slice_indexer(*(None if t is None else float(t) for t in (start, end)))
        first = None if start is None else index.slice_indexer(start, None).start
        return slice(first, None if end is None else index.slice_indexer(None, end).stop)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"cannot select the times from {start or 'the first'} to {end or 'the last'}: "
            f"write them like the data's, such as {label_text(index[0])}"
        ) from None


def _limit(text: str, index: pd.Index, date_format: str | None, name: str) -> str:
    """A limit in ISO's spelling, as precise as it was given: an end of 31.12. includes that day."""
    where, found = f"the option {name}", None
    if not is_dated(index):
        if index.dtype.kind == "i" and (years := re.fullmatch(r"(?:FY ?)?(\d{4})[-/]\d+", text)):
            fiscal = (int(years[1]) + 1 - int(text[-2:])) % 100 == 0
            return years[1] if fiscal else text
        return text
    if date_format is not None:
        with contextlib.suppress(InputError):
            found = parse_dates([text], date_format, where)
    if found is None and _ISO.fullmatch(text):
        return text
    if found is None:
        is_weekly = isinstance(index, pd.DatetimeIndex) and (np.diff(index.day_of_week) == 0).all()
        found = parse_dates([text], None, where, "week" if is_weekly and text.isdigit() else "")
        if found is None or not is_dated(found) or re.search(r"\dq\d", text, re.I):
            return text  # pandas reads a quarter as all of its days.
        if _FIRST_OF.fullmatch(text) and not (is_weekly and text.isdigit()):
            return f"{found[0]:%Y-%m}"
    if date_format is not None and not re.search("%[dejxcFDaAwu]", date_format):
        return f"{found[0]:%Y-%m}" if re.search("%[mbB]", date_format) else f"{found[0]:%Y}"
    has_clock = ":" in text or found[0] != found[0].normalize()
    return label_text(found[0]) if has_clock else f"{found[0]:%Y-%m-%d}"
