"""Recognising and parsing the times in a table's cells.

`layout` and `sheet` ask whether cells look like times, and `pivot` parses those of the time column
or the header. Cells may be date objects, text, years or step numbers. The spellings of dates
themselves are in `panel.time.spellings`.
"""

import datetime
import re
from collections.abc import Sequence
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.panel.readers.tables.cells import label, number
from sdpd_dask.panel.time.spellings import YEAR, folded, parse_dates, spells_date, unreadable


def looks_like_time(cell: Any) -> bool:
    """Whether a cell is a date of some kind. A bare number is not."""
    if not isinstance(cell, str):
        return isinstance(cell, datetime.date | np.datetime64 | pd.Period | cftime.datetime)
    return spells_date(_text(cell))


def looks_like_year(cell: Any) -> bool:
    return bool(re.fullmatch(rf"[a-z_ ]*{YEAR}", folded(_text(cell))))


def _text(cell: Any) -> str:
    """A cell's text, without the suffix in the World Bank's "1960 [YR1960]"."""
    text = label(cell.start_time if isinstance(cell, pd.Period) else cell)
    return text.partition(" [")[0] if text.endswith("]") else text


def joined_date(parts: Sequence[str | None], cells: Sequence[str]) -> str:
    """One label from the cells of a date's parts, such as a year and a quarter."""
    of = dict(zip(parts, (cell.removesuffix(".0") for cell in cells), strict=True))
    year = of["year"]
    for part, letter in ("quarter", "Q"), ("week", "W"), ("half", "S"):
        if part in of:
            count = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}.get(of[part].lower(), of[part])
            return f"{year}-{letter}{re.sub(r'^[^0-9]*0?([0-9]+)[^0-9]*$', lambda m: m[1], count)}"
    if "period" in of:  # Such as M01 or Q01.
        return f"{year}-{re.sub('^([QS])0', lambda m: m[1], of['period'])}"
    if "dayofyear" in of:
        return f"{year}-{of['dayofyear']:0>3}"
    month, day = of["month"].removeprefix("M"), of.get("day", "1")
    date = f"{year}-{month}-{day}" if month.isdigit() else f"{day} {month} {year}"
    return f"{date} {of.get('hour', '0')}:{of.get('minute', '0'):0>2}"


def parse_times(
    cells: Sequence[Any], date_format: str | None, where: object, name: str = ""
) -> pd.Index:
    """Dates where the cells are dates, and numbers where they are years or steps."""
    if all(isinstance(cell, cftime.datetime) for cell in cells):
        return xr.CFTimeIndex(list(cells))
    labels = [_text(cell) for cell in cells]
    if all(looks_like_time(cell) and not isinstance(cell, str) for cell in cells):
        date_format = None  # They are dates already, and the format is that of start and end.
    if (dates := parse_dates(labels, date_format, where, name)) is not None:
        return dates
    texts = [folded(text) for text in labels]
    prefix = re.match("[a-z_ ]*", texts[0])[0]  # type: ignore[index]
    decimal = "," if any("," in text for text in texts) else "."
    values = np.array([number(text.removeprefix(prefix), decimal) for text in texts], float)
    if np.isfinite(values).all():
        whole = (values == np.round(values)).all() and np.abs(values).max() < 2**53
        return pd.Index(values.astype(np.int64) if whole else values)
    dated = [spells_date(text) for text in texts]
    odd = dated.index(False) if any(dated) and not all(dated) else np.argmin(np.isfinite(values))
    raise unreadable(labels[int(odd)], where)
