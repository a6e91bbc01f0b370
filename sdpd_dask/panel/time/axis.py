"""Putting time labels on a regular axis, on which a skipped time is a gap."""

import re
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.options import Options
from sdpd_dask.kernels.series import Seasons

FEWEST_STEPS = 4
#: The length of each kind of cycle.
PERIODS = {"month": 12, "dayofyear": 366, "hour": 24}
_DAY = 86400.0
_JITTER = 0.4  #: The share of a step by which a stamp may be early or late.
_MOST_SKIPPED = 20  #: The regular axis may be this many times longer than the data.


def time_index(labels: xr.DataArray) -> pd.Index:
    """Labels as dates or numbers where they are such, and as they come otherwise."""
    index = labels.to_index()
    if isinstance(index, pd.MultiIndex):
        return pd.RangeIndex(len(index))
    if index.hasnans:
        raise InputError(f"{index.isna().sum()} time labels are missing: label or drop those steps")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_convert(None) if index.tz else index
    units = re.match(r"(month|year)s? since (\d{1,4})-(\d\d?)", str(labels.attrs.get("units", "")))
    if units and index.dtype.kind in "iuf":  # Valid CF, which xarray does not decode.
        elapsed = np.floor(index.to_numpy(float) * (12 if units[1] == "year" else 1) + 1e-3)
        months = (int(units[2]) - 1970) * 12 + int(units[3]) - 1 + elapsed.astype(np.int64)
        if len(np.unique(months)) == index.nunique():
            return pd.DatetimeIndex(months.astype("M8[M]").astype("M8[s]"))
    if index.inferred_type in ("string", "date", "datetime") and not is_dated(index):
        try:
            return pd.DatetimeIndex(pd.to_datetime(index, format="ISO8601"))
        except (ValueError, TypeError):
            warn(f"the time labels ({some(index, 3)}) are not ISO dates: taken in the order given")
    return index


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
    return (
        index.to_numpy(float) if index.dtype.kind in "iuf" else np.arange(len(index), dtype=float)
    )


@dataclass(frozen=True)
class TimeAxis:
    """The stored times that are used, in stored order, and the step that each one is."""

    dim: str
    labels: pd.Index
    slots: np.ndarray
    step: float  #: In seconds for dates, else in the labels' unit.
    business_days: bool = False

    @classmethod
    def build(cls, dim: str, index: pd.Index, options: Options) -> tuple["TimeAxis", np.ndarray]:
        """The axis of the span that `options` select, and that span's stored positions."""
        ticks = ticks_of(index)
        rows = np.argsort(ticks, kind="stable")
        if options.start is not None or options.end is not None:
            rows = rows[_between(index[rows], options.start, options.end)]
        rows = rows[-(options.last or 0) :] if not index[rows].has_duplicates else rows
        if index[rows].has_duplicates:
            repeated = [label_text(t) for t in index[rows][index[rows].duplicated()].unique()]
            raise InputError(
                f"{len(repeated):,} time(s) occur more than once ({some(repeated, 3)}): "
                "drop the repeats, or leave out files that overlap"
            )
        if len(rows) < FEWEST_STEPS:
            raise InputError(
                f"there are {len(rows)} time steps to use, and a panel needs at least "
                f"{FEWEST_STEPS}: check time_dim, start, end and last"
            )
        slots, step, business_days = _regular(index[rows], ticks[rows])
        if options.last is not None:
            recent = slots > slots[-1] - options.last
            rows, slots = rows[recent], slots[recent] - slots[recent][0]
        if len(after := np.flatnonzero(np.diff(slots) > 1)):
            warn(
                f"{slots[-1] + 1 - len(slots):,} time step(s) are skipped, after "
                f"{some([label_text(t) for t in index[rows[after]]], 3)}: they count as gaps"
            )
        stored = np.argsort(rows)
        return cls(dim, index[rows[stored]], slots[stored], step, business_days), rows[stored]

    @property
    def steps(self) -> int:
        return int(self.slots.max()) + 1

    @property
    def labelled(self) -> bool:
        """Whether the labels say more than the positions do."""
        return self.labels.dtype.kind != "i" or not np.array_equal(self.labels, self.slots)

    @property
    def ordered(self) -> pd.Index:
        return self.labels[np.argsort(self.slots)]

    def coordinate(self, labels: pd.Index) -> xr.Variable:
        """Some labels of this axis, ready to be written."""
        return xr.Variable(self.dim, labels, {"axis": "T"})

    def seasons(self, anomalies: str | None, detrend: bool) -> tuple[Seasons, np.ndarray]:
        """What to remove from each series, and the seasons' labels."""
        of_step, names = np.zeros(self.steps, np.int64), np.zeros(1, np.int64)
        if anomalies is not None:
            names, of_step[self.slots] = np.unique(
                season_of(self.labels, anomalies), return_inverse=True
            )
            if len(self.slots) < 2 * len(names):
                raise InputError(
                    f"anomalies={anomalies!r} would take {len(names)} means from only "
                    f"{len(self.slots)} time steps: use two full cycles or more, or no anomalies"
                )
        return Seasons(of_step, len(names), detrend), names

    def describe(self) -> dict[str, Any]:
        first, last = self.ordered[0], self.ordered[-1]
        dated = is_dated(self.labels)
        return {
            "dim": self.dim,
            "first": label_text(first),
            "last": label_text(last),
            "steps": self.steps,
            "observed_steps": len(self.slots),
            "step": self.step,
            "calendar": getattr(first, "calendar", "proleptic_gregorian") if dated else None,
            "business_days": self.business_days,
        }


def season_of(labels: pd.Index, anomalies: str) -> np.ndarray:
    if not is_dated(labels):
        raise InputError(
            f"anomalies={anomalies!r} needs dates, but the times are {some(labels, 3)}: "
            "label them with dates, or leave anomalies out"
        )
    # Times stored as floats can fall a moment short of the hour, and so of the day.
    by_day = anomalies == "dayofyear" and isinstance(labels, pd.DatetimeIndex)
    return np.asarray(
        getattr(labels.round("min"), "day_of_year" if by_day else anomalies), np.int64
    )


def _between(index: pd.Index, start: str | None, end: str | None) -> slice:
    try:
        if index.dtype.kind in "iuf":
            return index.slice_indexer(*(None if t is None else float(t) for t in (start, end)))
        return index.slice_indexer(start, end)
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"cannot select the times from {start or 'the first'} to {end or 'the last'}: "
            f"write them like the data's, such as {label_text(index[0])}"
        ) from None


def _regular(index: pd.Index, ticks: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Each sorted label's step number, the step's length, and whether weekends are no steps."""
    spacing = np.diff(ticks)
    for step in (np.quantile(spacing, 0.5, method="lower"), spacing.min()):
        step = spacing[np.abs(spacing / step - 1) <= _JITTER].mean()  # Months differ in length.
        counts = np.round(spacing / step)
        on_grid = (counts >= 1) & (np.abs(spacing / step - counts) <= _JITTER)
        if on_grid.all() and counts.sum() < _MOST_SKIPPED * len(ticks):
            break
    else:
        k = int(np.argmax(np.abs(np.log(spacing / np.median(spacing)))))
        raise InputError(
            f"the times are not evenly spaced (see {label_text(index[k])} and "
            f"{label_text(index[k + 1])}): resample the data to a regular step"
        )
    if isinstance(index, pd.DatetimeIndex) and abs(step / _DAY - 1) < 0.1:
        days = index.to_numpy().astype("M8[D]")
        if np.is_busday(days).all() and days[-1] - days[0] >= 7 and len(set(days)) == len(days):
            return np.busday_count(days[0], days).astype(np.int64), _DAY, True
    return np.r_[0, np.cumsum(counts)].astype(np.int64), float(step), False
