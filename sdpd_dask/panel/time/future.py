"""Continuing a panel's time axis beyond its last label.

A forecast needs labels for the times ahead, in the data's own calendar. It also needs the number of
steps by which newer data end after the fitted ones, to continue the fit's trend and cycle.
"""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.time.axis import TimeAxis
from sdpd_dask.panel.time.labels import is_dated, label_text, ticks_of

_MONTH = 30.4 * 86400


def future_labels(time: TimeAxis, count: int) -> pd.Index:
    """The labels of the next `count` steps. If the labels are only text, these are 1, 2, 3, …."""
    labels, ahead = time.ordered, np.arange(1, count + 1)
    if labels.dtype.kind in "iuf":
        future = labels[-1] + time.step * ahead
        whole = labels.dtype.kind != "f" and time.step.is_integer()
        return pd.Index(future.astype(np.int64) if whole else future)
    if not (is_dated(labels) or isinstance(labels, pd.TimedeltaIndex)):
        return pd.Index(ahead)
    if time.restarting is not None:
        return time.restarting.after(labels[-1], count)
    if time.business_days:
        return pd.DatetimeIndex([labels[-1] + pd.offsets.BDay(k) for k in ahead])
    if is_dated(labels) and (months := _whole_months(time)):
        at_end = all(label.day == _days_in(label) for label in labels[-12:])
        found = [_months_later(labels[-1], months * int(k), at_end) for k in ahead]
    else:
        usual = np.median(np.diff(ticks_of(labels)) / np.diff(np.sort(time.slots)))
        step = datetime.timedelta(seconds=round(usual, 0 if usual > 100 else 6))
        found = [labels[-1] + step * int(k) for k in ahead]
    return xr.CFTimeIndex(found) if isinstance(labels, xr.CFTimeIndex) else pd.Index(found)


def _whole_months(time: TimeAxis) -> int:
    """The step in calendar months, or zero if it is none: every 30 days is not monthly."""
    months, labels, steps = round(time.step / _MONTH), time.ordered, np.diff(np.sort(time.slots))
    if not np.ptp(np.diff(ticks_of(labels)) / steps) and np.ptp(labels.day):
        return 0
    passed = np.diff(12 * np.asarray(labels.year) + np.asarray(labels.month))
    return months if (passed == months * steps).all() else 0


def _months_later(label: Any, months: int, at_end: bool) -> Any:
    year, month = divmod(12 * label.year + label.month - 1 + months, 12)
    first = label.replace(year=year, month=month + 1, day=1)
    return first.replace(day=_days_in(first) if at_end else min(label.day, _days_in(first)))


def _days_in(label: Any) -> int:
    return label.days_in_month if isinstance(label, pd.Timestamp) else label.daysinmonth


def steps_after(time: TimeAxis, text: str) -> int:
    """The number of steps from the time `text`, as `label_text` spells it, to the axis's end."""
    labels = time.ordered
    if text in (texts := [label_text(label) for label in labels]):
        return time.steps - 1 - int(np.sort(time.slots)[texts.index(text)])
    try:
        if isinstance(labels, xr.CFTimeIndex):
            then = xr.date_range(text[:19], periods=1, calendar=labels.calendar, use_cftime=True)
        elif isinstance(labels, pd.DatetimeIndex):
            then = pd.DatetimeIndex([pd.to_datetime(text, format="ISO8601")])
        else:
            then, _ = pd.Index([float(text)]), float(labels[-1])
    except (TypeError, ValueError):
        raise InputError(
            f"cannot place the data's times after the fit's last, {text}, which its trend or "
            "cycle needs: give data that include that time"
        ) from None
    if time.restarting is not None:
        return int(time.restarting.slots(then.append(labels[-1:]))[-1])
    if time.business_days:
        return int(np.busday_count(then[0].date(), labels[-1].date()))
    return round((ticks_of(labels[-1:])[0] - ticks_of(then)[0]) / time.step)
