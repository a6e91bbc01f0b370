"""Recognising dates that are stored as plain numbers, such as 20200131, 202001 or 2020.1.

Taken as numbers, such labels jump at the end of each month or year, and the jumps would look like
gaps. `labels` tries these readings on any numeric time variable whose units allow them.
"""

import contextlib
import re

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.time.spellings import parse_dates

#: The types of the dates in climate models' calendars.
MODEL_DATES = {
    "noleap": cftime.DatetimeNoLeap,
    "365_day": cftime.DatetimeNoLeap,
    "360_day": cftime.Datetime360Day,
}
_UNITS_OF_DATES = re.compile(r"yy|%y|date|^(1|none|days?|weeks?|months?)?$", re.I)


def dates_in_numbers(labels: pd.Index, name: str, units: str) -> pd.Index:
    """The dates that some numbers spell, or else the numbers. CDO's 20200131.5 is a noon."""
    values = labels.to_numpy(float)
    whole = np.floor(values)
    if not _UNITS_OF_DATES.search(units) or not len(values):
        return labels
    if not 1500 <= values.min() <= values.max() < 1e14:
        return labels
    if "week" not in f"{name} {units}" and (dates := _years_with_parts(values)) is not None:
        return dates
    if values.max() < 1e4 or not ("%Y%m" in units or (whole == values).all()):
        return labels
    readings = [_with_full_years(whole, name), _with_short_years(whole)]
    readings += [in_calendar(whole, calendar) for calendar in ("noleap", "360_day")]
    readings = readings[:1] if readings[0] is not None and values.max() > 1e6 else readings
    if (dates := _most_even(readings, whole)) is None:
        return labels
    if (whole == values).all():
        return dates
    return dates + pd.to_timedelta(np.round((values - whole) * 86400), "s")


def in_calendar(numbers: np.ndarray, calendar: str) -> pd.Index | None:
    """Numbers of the form YYYYMMDD as dates of a climate model's calendar, or None."""
    if (numbers % 1).any() or not 101 <= numbers.min() <= numbers.max() < 1e8:
        return None
    with contextlib.suppress(ValueError):
        parts = ((n // 10000, n // 100 % 100, n % 100) for n in numbers.astype(int).tolist())
        return xr.CFTimeIndex([MODEL_DATES[calendar](*part) for part in parts])
    return None


def _with_full_years(numbers: np.ndarray, name: str) -> pd.Index | None:
    """The numbers read as dates with four-digit years, such as YYYYMMDD or YYYYMM, or None."""
    with contextlib.suppress(InputError):
        if numbers.min() >= 1e5:
            return parse_dates([str(int(number)) for number in numbers], None, name, name)
    return None


def _with_short_years(numbers: np.ndarray) -> pd.Index | None:
    """The numbers read as YYMMDD, or None."""
    if numbers.max() >= 1e6:
        return None
    texts = [f"{int(number):06}" for number in numbers]
    dates = pd.to_datetime(texts, format="%y%m%d", errors="coerce")
    return None if dates.hasnans else dates


def _most_even(readings: list[pd.Index | None], numbers: np.ndarray) -> pd.Index | None:
    """The reading of the numbers as dates that skips the fewest steps.

    The first reading wins a tie. If it is None, another must skip fewer than the bare numbers do.
    """

    def steps(ticks: np.ndarray) -> float:
        spacing = np.diff(np.unique(ticks))
        return np.round(spacing / np.quantile(spacing, 0.5, method="lower")).sum()

    if len(np.unique(numbers)) < 2:
        return readings[0]
    best = readings[0]
    fewest = steps(numbers if best is None else best.asi8)
    for dates in readings[1:]:
        if dates is not None and (count := steps(dates.asi8)) < fewest:
            best, fewest = dates, count
    return best


def _years_with_parts(values: np.ndarray) -> pd.Index | None:
    """Numbers that spell a year and a part of it, if they cross the end of a year, or else None.

    Quarters are 20201 or 2020.1, months 2020.01, dekads 202036 and pentads 202073.
    """
    for factor, base, parts in (1, 10, 4), (10, 10, 4), (100, 100, 12), (1, 100, 36), (1, 100, 73):
        years, part = np.divmod(np.round(values * factor).astype(np.int64), base)
        is_whole = np.allclose(values * factor, years * base + part, rtol=1e-7, atol=0)
        are_years = 1500 <= years.min() < years.max() < 2200
        if not (is_whole and are_years and (part.min(), part.max()) == (1, parts)):
            continue
        if parts == 73:  # Pentads keep their dates in a leap year.
            starts = pd.date_range("2001-01-01", periods=73, freq="5D")[part - 1]
            month, day = starts.month.to_numpy() - 1, starts.day.to_numpy() - 1
        else:
            month, day = (part - 1) * 12 // parts, 10 * ((part - 1) % 3) * (parts == 36)
        months = (12 * (years - 1970) + month).astype("M8[M]")
        return pd.DatetimeIndex((months.astype("M8[D]") + day.astype("m8[D]")).astype("M8[s]"))
    return None
