"""Time labels as tables spell them."""

import datetime
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.readers.tables.cells import label, number

_YEAR, _MONTH = r"(?:1[5-9]|2[01])\d\d", r"(?:0[1-9]|1[0-2])"
_NAME = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
#: Spellings, and how to rewrite them with the year first.
_REWRITES = {
    rf"({_YEAR})({_MONTH})([0-3]\d)": r"\1-\2-\3",
    rf"({_YEAR})({_MONTH})([0-3]\d)[ t]?([0-2]\d)(\d\d)?(\d\d)?z?": (
        lambda m: f"{m[1]}-{m[2]}-{m[3]} {m[4]}:{m[5] or '00'}:{m[6] or '00'}"
    ),
    rf"({_YEAR})({_MONTH})": r"\1-\2-01",
    r"(\d{4})(?:[-/]|-?m)(\d\d?)": r"\1-\2-01",
    r"(\d\d?)[-/](\d{4})": r"\2-\1-01",
    r"(\d{4})[- ]?q([1-4])": lambda m: f"{m[1]}-{3 * int(m[2]) - 2}-01",
    r"q([1-4])[- /]?(\d{4})": lambda m: f"{m[2]}-{3 * int(m[1]) - 2}-01",
    r"(\d{4})-?w(\d\d)": lambda m: str(datetime.date.fromisocalendar(int(m[1]), int(m[2]), 1)),
    r"x?(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?([ t].*)?": r"\1-\2-\3\4",
}
_DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d),?( .*)?")
_NAMED = re.compile(rf"(?=.*\d\d)(\w+,? )?(\d\d?\.?[- ]?)?{_NAME}\.?[- ]?\d.*")


def looks_like_time(cell: Any) -> bool:
    """Whether a cell is a date of some kind. A bare number is not."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | np.datetime64 | pd.Period | cftime.datetime)
    text = _text(cell)
    patterns = (*_REWRITES, _DAY_AND_MONTH.pattern, _NAMED.pattern)
    return len(text) < 60 and any(re.fullmatch(pattern, text) for pattern in patterns)


def looks_like_year(cell: Any) -> bool:
    return bool(re.fullmatch(rf"[a-z_ ]*{_YEAR}", _text(cell)))


def _text(cell: Any) -> str:
    return unicodedata.normalize("NFKC", label(cell)).lower()


def parse_times(cells: Sequence[Any], date_format: str | None, where: object) -> pd.Index:
    """Dates where the cells are dates, and numbers where they are years or steps."""
    if all(isinstance(cell, cftime.datetime) for cell in cells):
        return xr.CFTimeIndex(list(cells))
    texts = [_text(c.start_time if isinstance(c, pd.Period) else c) for c in cells]
    if date_format is not None:
        return _dates([label(cell) for cell in cells], cells, where, date_format)
    for pattern, replacement in _REWRITES.items():
        if all(matches := [re.fullmatch(pattern, text) for text in texts]):
            try:
                rewrite = replacement if callable(replacement) else None
                iso = [rewrite(m) if rewrite else m.expand(str(replacement)) for m in matches if m]
            except ValueError:
                break
            return _dates([text.upper() for text in iso], cells, where)
    if all(matches := [_DAY_AND_MONTH.fullmatch(text) for text in texts]):
        return _day_and_month([m for m in matches if m], cells, where)
    if all(re.fullmatch(r"[a-z]{3}-\d\d", text) for text in texts):
        return _dates(texts, cells, where, "%b-%y")
    if all(_NAMED.fullmatch(text) for text in texts):
        return _dates([text.upper() for text in texts], cells, where)
    prefix = re.match("[a-z_ ]*", texts[0])[0]  # type: ignore[index]
    decimal = "," if any("," in text for text in texts) else "."
    values = np.array([number(text.removeprefix(prefix), decimal) for text in texts], float)
    if np.isfinite(values).all():
        whole = (values == np.round(values)).all() and np.abs(values).max() < 2**53
        return pd.Index(values.astype(np.int64) if whole else values)
    dated = [looks_like_time(text) for text in texts]
    odd = dated.index(False) if any(dated) and not all(dated) else np.argmin(np.isfinite(values))
    raise _unreadable(cells[int(odd)], where)


def _unreadable(cell: Any, where: object) -> InputError:
    return InputError(
        f"cannot read {label(cell)[:40]!r} in {where} as a time like the others: mend it, "
        "or give date_format, such as '%d/%m/%Y'"
    )


def _dates(texts: list[str], cells: Sequence[Any], where: object, form: str = "") -> pd.Index:
    """Times with an offset become UTC."""
    for spelling in [form] if form else ["ISO8601", "mixed"]:
        try:
            found = pd.to_datetime(texts, format=spelling, errors="coerce", utc=True)
        except (ValueError, re.error) as error:
            raise InputError(f"bad date_format ({error}): write it like '%d/%m/%Y'") from None
        # The lenient parser would turn 2020-13-01 round, so it gets only what ISO has no form for.
        if not found.hasnans or not re.search("[A-Z]{2}", "".join(texts)):
            break
    if found.hasnans:
        raise _unreadable(cells[int(found.isna().argmax())], where)
    return found.tz_convert(None)


def _day_and_month(matches: list[re.Match[str]], cells: Sequence[Any], where: object) -> pd.Index:
    first, second = (np.array([int(m[k]) for m in matches]) for k in (1, 2))
    if first.max() <= 12 and second.max() <= 12 and (first != second).any():
        raise InputError(
            f"dates such as {label(cells[int(np.argmax(first != second))])!r} in {where} may have "
            "the day or the month first: give date_format, such as '%d/%m/%Y' or '%m/%d/%Y'"
        )
    days, months = (first, second) if first.max() > 12 else (second, first)
    latest = datetime.date.today().year % 100 + 1  # Two digits never mean a far future.
    years = [m[3] if len(m[3]) == 4 else f"{20 - (int(m[3]) > latest)}{m[3]}" for m in matches]
    parts = zip(years, months, days, matches, strict=True)
    return _dates([f"{y}-{mo}-{d}{m[4] or ''}".upper() for y, mo, d, m in parts], cells, where)
