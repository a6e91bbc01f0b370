"""Decoding a stored time variable into dates.

A file may store its times as CF's "days since", as text or as numbers such as 20200131. It may
label a mean by the end of its interval, or let the times scatter by a few seconds. Each of these
could put a value in the wrong month or hour. The readers collect the stored labels as `Stamps`, and
pass the result of `Stamps.meant` on to `axis`.
"""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.panel.time.numerals import MODEL_DATES, dates_in_numbers, in_calendar
from sdpd_dask.panel.time.spellings import parse_dates, utc_offset
from sdpd_dask.panel.time.zones import from_zoned, in_zone

#: The attribute in which our outputs, whose times are in UTC, keep the local zone.
ZONE = "local_time_zone"
HOUR, DAY = 3600.0, 86400.0
JITTER = 0.4  #: The share of a step by which a stamp may be early or late.


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | xr.CFTimeIndex)


def label_text(label: Any) -> str:
    return str(label.isoformat() if hasattr(label, "isoformat") else label)


def ticks_of(index: pd.Index) -> np.ndarray:
    """Labels as numbers: seconds for dates, and positions for text."""
    if isinstance(index, xr.CFTimeIndex):
        return np.asarray(cftime.date2num(index.to_numpy(), "seconds since 1970-01-01"), float)
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        return index.as_unit("us").asi8 / 1e6
    return np.asarray(index if index.dtype.kind in "iuf" else range(len(index)), float)


@dataclass(frozen=True)
class Stamps:
    """The time labels of one or more files, as they are stored."""

    labels: pd.Index
    name: str = "time"
    #: The units of labels that are still numbers.
    units: str = ""
    #: Where each label is the end of the interval that its values cover: the intervals' starts.
    starts: pd.Index | None = None

    @classmethod
    def of(cls, variable: xr.DataArray, bounds: xr.DataArray | None = None) -> "Stamps":
        labels, starts = decoded(variable), None
        if bounds is not None and is_dated(labels) and bounds.size == 2 * len(labels):
            starts = _starts(variable, bounds, labels)
        units = "" if is_dated(labels) else str(variable.attrs.get("units", ""))
        return cls(labels, str(variable.name), units, starts)

    @classmethod
    def joined(cls, parts: Sequence["Stamps"], names: Sequence[object]) -> "Stamps":
        """The labels of several files, one after the other. `names` name the files in messages."""
        first = parts[0]
        for part, name in zip(parts, names, strict=True):
            if _kind(part.labels) != _kind(first.labels):
                raise InputError(
                    f"{name} and {names[0]} have different kinds of time ({_kind(part.labels)}, "
                    f"{_kind(first.labels)}): convert them to one"
                )
            if part.units != first.units:
                raise InputError(
                    f"the time units of {name} ({part.units!r}) cannot be decoded and are not "
                    f"those of {names[0]}: give all files the same units"
                )
        starts = [part.starts for part in parts if part.starts is not None]
        labels = _appended([part.labels for part in parts])
        whole = len(starts) == len(parts)
        return cls(labels, first.name, first.units, _appended(starts) if whole else None)

    def meant(self, date_format: str | None, quiet: bool = False) -> pd.Index:
        """The labels as dates wherever they spell dates, each within the period that it stands for.

        A mean for January that is stamped 1 February becomes 1 January. With `quiet`, text that is
        no date raises neither a warning nor an error.
        """
        index = self.labels
        if self.starts is not None and _follow_each_other(self.starts, index):
            index = self.starts
        elif index.dtype.kind in "iuf":
            index = dates_in_numbers(index, self.name, self.units)
        elif not is_dated(index) and index.inferred_type in ("string", "date", "datetime"):
            index = self._spelt_by_text(date_format, quiet)
        if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
            index = from_zoned(index)
        return _steadied(index) if is_dated(index) else index

    def _spelt_by_text(self, date_format: str | None, quiet: bool) -> pd.Index:
        texts = [label_text(label) for label in self.labels]
        if self.labels.inferred_type != "string":
            date_format = None
        if all(re.fullmatch(r"\d{4}", text) for text in texts):
            texts, date_format = [f"{text}-01" for text in texts], None
        try:
            dates = parse_dates(texts, date_format, f"the variable {self.name!r}", self.name)
        except InputError:
            if not quiet:
                raise
            dates = None
        if dates is None and not quiet:
            warn(f"the time labels ({some(texts, 3)}) are not dates: taken in the order given")
        return self.labels if dates is None else dates


def decoded(variable: xr.DataArray) -> pd.Index:
    """Dates if the variable holds them, or has units that can be decoded; else what it holds."""
    units = str(variable.attrs.get("units", ""))
    if variable.dims == (variable.name,):
        index = variable.to_index()
    else:
        index = xr.DataArray(np.atleast_1d(variable.variable.data).ravel()).to_index()
    if isinstance(index, pd.MultiIndex):
        return pd.RangeIndex(len(index))
    if index.dtype.kind == "f":  # NetCDF leaves 9.97e36 where no label was written.
        index = index.where(np.abs(index) < 1e30)
    if index.hasnans:
        raise InputError(
            f"{index.isna().sum():,} labels of {variable.name!r} are missing, the first at "
            f"position {index.isna().argmax()}: label or drop those steps"
        )
    if index.inferred_type == "bytes":
        index = pd.Index([label.decode(errors="replace").strip("\0 ") for label in index])
    calendar = re.search("|".join(MODEL_DATES), str(variable.attrs.get("calendar")))
    if calendar and index.inferred_type == "string":
        with contextlib.suppress(ValueError, TypeError):
            date: Any = MODEL_DATES[calendar[0]]
            return xr.CFTimeIndex([date(*map(int, re.findall(r"\d+", text))) for text in index])
    if calendar and index.dtype.kind in "iuf" and " since " not in units:
        is_spelt = len(index) > 0 and index.min() > 10_000
        if is_spelt and (dates := in_calendar(index.to_numpy(), calendar[0])) is not None:
            return dates
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype.kind in "iuf" and " since " in units:
        index = _counted_from(index, variable.attrs)
    zone = variable.attrs.get(ZONE)
    if offset := utc_offset(units or str(variable.encoding.get("units", ""))):
        zone = f"{'+' if offset > 0 else '-'}{abs(offset) // 3600:02}{abs(offset) // 60 % 60:02}"
    return index if zone is None else in_zone(index, zone)


def _counted_from(numbers: pd.Index, attrs: Any) -> pd.Index:
    """Decode numbers with units such as "days since 1900-01-01", or return them if that fails."""
    for use_cftime in (False, True):
        with contextlib.suppress(ValueError, OverflowError):
            coder = xr.coders.CFDatetimeCoder(use_cftime=use_cftime, time_unit="us")
            dates = coder.decode(xr.Variable("time", numbers.to_numpy(), attrs)).to_numpy()
            return xr.DataArray(dates).to_index()
    # Months and years are valid CF, which xarray does not decode.
    if units := re.match(r"(month|year)s? since (\d{1,4})-(\d\d?)", attrs["units"]):
        elapsed = np.floor(numbers.to_numpy(float) * (12 if units[1] == "year" else 1) + 1e-3)
        months = (int(units[2]) - 1970) * 12 + int(units[3]) - 1 + elapsed.astype(np.int64)
        if len(np.unique(months)) == numbers.nunique():
            return pd.DatetimeIndex(months.astype("M8[M]").astype("M8[s]"))
    return numbers


def _starts(variable: xr.DataArray, bounds: xr.DataArray, labels: pd.Index) -> pd.Index | None:
    """The intervals' starts, if the labels are their ends."""
    pairs = bounds.variable.transpose(*variable.dims, ...).to_numpy().reshape(-1, 2)
    if pd.isna(pairs).any():
        return None
    attrs = variable.attrs | bounds.attrs  # Bounds may leave their units to their variable.
    starts, ends = (decoded(xr.DataArray(side, attrs=attrs)) for side in np.sort(pairs).T)
    if _kind(starts) != _kind(labels):
        return None
    low, high = ticks_of(starts), ticks_of(ends)
    at_the_end = (high > low) & (np.abs(ticks_of(labels) - high) <= 1e-5 * (high - low))
    return starts if at_the_end.all() else None


def _follow_each_other(starts: pd.Index, ends: pd.Index) -> bool:
    """Whether the intervals are steps, and not running totals or moving averages."""
    low, high = ticks_of(starts), ticks_of(ends)
    spacing = np.diff(np.unique(high))
    return len(spacing) > 0 and (high - low).max() <= 1.5 * np.median(spacing)


def _kind(index: pd.Index) -> str:
    """The labels' calendar, or "numbers" or "text". Only labels of one kind can be joined."""
    if not is_dated(index):
        return "numbers" if index.dtype.kind in "iuf" else "text"
    calendar = getattr(index, "calendar", "standard")
    return "standard" if calendar == "proleptic_gregorian" else calendar


def _appended(parts: list[pd.Index]) -> pd.Index:
    if len({getattr(part, "calendar", None) for part in parts}) > 1:
        parts = [p.to_datetimeindex(time_unit="us") if hasattr(p, "calendar") else p for p in parts]
    if len({str(getattr(part, "tz", None)) for part in parts}) > 1:
        parts = [in_zone(part, None) for part in parts]
    joined = parts[0].append(parts[1:])
    return xr.CFTimeIndex(joined) if isinstance(parts[0], xr.CFTimeIndex) else joined


def _steadied(index: pd.Index) -> pd.Index:
    """Move labels that scatter round the start of an hour, a day or a month onto that start.

    Otherwise the early ones would count for the period before.
    """
    ticks = ticks_of(index)
    spacing = np.diff(np.unique(ticks))
    if len(spacing) < 2 or (step := np.median(spacing)) < 50:
        return index
    unit = DAY if step > 0.8 * DAY else HOUR if step > 0.8 * HOUR else 60.0
    clock = ticks_of(index.tz_localize(None)) if getattr(index, "tz", None) else ticks
    late = (clock + unit / 2) % unit - unit / 2
    furthest = np.abs(late).max()
    is_slight = furthest < unit / 100 and np.ptp(late) > 0
    is_scattered = late.max() >= 0 and furthest < JITTER * unit and np.median(abs(late)) < unit / 6
    stay_apart = len(np.unique(np.round((clock - late) / unit))) == len(np.unique(clock))
    if late.min() < 0 and (is_scattered or is_slight) and stay_apart:
        index = _earlier(index, late)
    if step > 25 * DAY and isinstance(index, pd.DatetimeIndex):
        early, days = index.days_in_month - index.day < 5, index.day
        if early.any() and not early.all() and (early | (days <= 5)).all() and np.ptp(spacing):
            months = index.tz_localize(None).to_numpy().astype("M8[M]") + early.astype("m8[M]")
            return pd.DatetimeIndex(months.astype("M8[s]"))
    return index


def _earlier(index: pd.Index, seconds: np.ndarray) -> pd.Index:
    shifts = pd.to_timedelta(np.round(seconds * 1e6).astype(np.int64), "us")
    if isinstance(index, xr.CFTimeIndex):
        return xr.CFTimeIndex(index.to_numpy() - shifts.to_pytimedelta()).round("s")
    return (index - shifts).round("s") if index.tz is None else index - shifts
