"""The `TimeAxis` of a panel, which numbers its times as equally spaced steps.

The models regress each step on the one before, so the step between two labels must be known. This
module sorts the labels, applies `start`, `end` and `last`, handles repeated times, and finds the
step length. A skipped time becomes a gap. It also assigns each step its season, for anomalies.
`readers.labelled` builds the axis, and the engine and the results use it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.options import Options
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.time.calendars import Restarting
from sdpd_dask.panel.time.labels import DAY, JITTER, ZONE, is_dated, label_text, ticks_of
from sdpd_dask.panel.time.span import between
from sdpd_dask.panel.time.zones import in_zone, zone_name

FEWEST_STEPS = 4
#: The length of each kind of cycle.
PERIODS = {"month": 12, "week": 53, "dayofyear": 366, "weekday": 7, "hourofweek": 168, "hour": 24}
_MOST_SKIPPED = 20  #: The regular axis may be this many times longer than the data.

#: Names the file that holds a stored time, given its position.
Origin = Callable[[int], object]


@dataclass(frozen=True)
class TimeAxis:
    """The stored times that are used. `labels[k]` is step number `slots[k]`, counted from 0.

    Both are in stored order, which need not be the order of time.
    """

    dim: str
    labels: pd.Index
    slots: np.ndarray
    step: float  #: In seconds for dates, else in the labels' unit.
    business_days: bool = False
    restarting: Restarting | None = None
    #: Whether each of the input's stored times is used.
    used: np.ndarray | None = None

    @classmethod
    def build(
        cls, dim: str, index: pd.Index, options: Options, origin: Origin = lambda _: "the data"
    ) -> tuple["TimeAxis", np.ndarray]:
        """The axis of the span that `options` select, and that span's stored positions."""
        ticks = ticks_of(index)
        rows = _rows_in_order(index, ticks, options, origin)
        if len(rows) < FEWEST_STEPS:
            raise InputError(
                f"there are {len(rows)} time steps to use, and a panel needs at least "
                f"{FEWEST_STEPS}: check time_dim, start, end and last"
            )
        business_days, restarting = _are_business_days(index[rows]), Restarting.of(index[rows])
        if options.consecutive:
            spacing = np.diff(ticks[rows])
            slots, step = np.arange(len(rows)), np.median(spacing[spacing > 0].tolist() or 1)
        elif business_days:
            days = index[rows].to_numpy().astype("M8[D]")
            slots, step = np.busday_count(days[0], days).astype(np.int64), DAY
        elif restarting is not None:
            slots = restarting.slots(index[rows])
            step = np.ptp(ticks[rows]) / slots[-1]
        else:
            slots, step = _regular(index, ticks, rows, origin)
        if options.last is not None:
            recent = slots > slots[-1] - options.last
            rows, slots = rows[recent], slots[recent] - slots[recent][0]
        if len(after := rows[np.flatnonzero(np.diff(slots) > 1)]):
            warn(
                f"{slots[-1] + 1 - len(slots):,} time step(s) are skipped, after "
                f"{some([label_text(t) for t in index[after]], 3)} (first in {origin(after[0])}): "
                "they count as gaps. If no step is missing, set consecutive"
            )
        stored = np.argsort(rows)
        used = np.isin(np.arange(len(index)), rows)
        axis = cls(dim, index[used], slots[stored], float(step), business_days, restarting, used)
        return axis, rows[stored]

    @property
    def steps(self) -> int:
        """The length of the regular axis, with the skipped steps."""
        return int(self.slots.max()) + 1

    @property
    def labelled(self) -> bool:
        """Whether the labels are real times, and not just the step numbers."""
        return self.labels.dtype.kind != "i" or not np.array_equal(self.labels, self.slots)

    @property
    def ordered(self) -> pd.Index:
        return self.labels[np.argsort(self.slots)]

    def coordinate(self, labels: pd.Index) -> xr.Variable:
        """Some labels of this axis, ready to be written."""
        zone = zone_name(labels)
        attrs = {"axis": "T"} | ({ZONE: zone} if zone else {})
        return xr.Variable(self.dim, in_zone(labels, None), attrs)

    def seasons(self, anomalies: str | int | None, detrend: bool) -> tuple[Seasons, np.ndarray]:
        """The season of each step, from which the baselines are fitted, and the seasons' labels."""
        of_step, names = np.zeros(self.steps, np.int64), np.zeros(1, np.int64)
        if anomalies is not None:
            names, of_step[self.slots] = np.unique(
                season_of(self.labels, anomalies, self.slots), return_inverse=True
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
            "zone": zone_name(self.labels),
        }


def cycle_name(anomalies: str | int | None) -> str | None:
    """The dimension along which a result holds the seasons' means."""
    return "season" if isinstance(anomalies, int) else anomalies


def season_of(labels: pd.Index, anomalies: str | int, steps: Any = 0) -> np.ndarray:
    """Each label's season, such as its month or hour.

    If `anomalies` is a period in steps, the season is the label's number in `steps` modulo that.
    """
    if isinstance(anomalies, int):
        return np.broadcast_to(steps, len(labels)) % anomalies
    if not is_dated(labels):
        raise InputError(
            f"anomalies={anomalies!r} needs dates, but the times are {some(labels, 3)}: "
            "label them with dates, or give the cycle's length in steps, as in anomalies=12"
        )
    is_standard = isinstance(labels, pd.DatetimeIndex)
    # Times stored as floats can fall a moment short of the hour, and so of the day.
    clock = (labels.tz_localize(None) if is_standard else labels).round("min")

    def field(name: str) -> np.ndarray:
        return np.asarray(getattr(clock, name.replace("of", "_of_") if is_standard else name))

    if anomalies == "week":
        found = clock.isocalendar().week if is_standard else (field("dayofyear") - 1) // 7 + 1
    elif anomalies == "hourofweek":
        found = 24 * field("dayofweek") + field("hour")
    else:
        found = field("dayofweek" if anomalies == "weekday" else anomalies)
    return np.asarray(found, np.int64)


def _rows_in_order(
    index: pd.Index, ticks: np.ndarray, options: Options, origin: Origin
) -> np.ndarray:
    """The stored positions of the span, in time order, with each time once."""
    keeps_repeats = options.consecutive and options.duplicates == "refuse"
    rows = np.argsort(ticks, kind="stable")
    if options.start is not None or options.end is not None:
        rows = rows[between(index[rows], options)]
    if options.duplicates != "refuse":
        rows = rows[~index[rows].duplicated(options.duplicates)]
    repeated = rows[index[rows].duplicated()]
    if options.consecutive and (len(repeated) or not is_dated(index)):
        rows = np.sort(rows)
    if len(repeated):
        twins = np.flatnonzero(index == index[repeated[0]])[:2]
        fault = (
            f"{index[repeated].nunique():,} time(s) occur more than once "
            f"({some([label_text(t) for t in index[repeated].unique()], 3)}), the first in "
            + " and ".join(dict.fromkeys(str(origin(row)) for row in twins))
        )
        if not keeps_repeats:
            raise InputError(f"{fault}: set duplicates to first or last, or drop the repeats")
        if is_dated(index):
            warn(f"{fault}: each is a step, since consecutive is set")
    return rows[-(options.last or 0) :]


def _are_business_days(index: pd.Index) -> bool:
    """Whether the labels are daily, but never fall on a weekend."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is not None:
        return False
    days = index.to_numpy().astype("M8[D]")
    spacing = np.diff(days).astype(int)
    is_daily = spacing.min() == 1 == np.quantile(spacing, 0.5, method="lower")
    is_compact = 7 <= spacing.sum() < _MOST_SKIPPED * len(days)
    return bool(is_daily and is_compact and np.is_busday(days).all())


def _regular(
    index: pd.Index, ticks: np.ndarray, rows: np.ndarray, origin: Origin
) -> tuple[np.ndarray, float]:
    """The step number of each of some rows that are in time order, and the step's length."""
    spacing = np.diff(ticks[rows])
    for step in (np.quantile(spacing, 0.5, method="lower"), spacing.min()):
        step = spacing[np.abs(spacing / step - 1) <= JITTER].mean()  # Months differ in length.
        counts = np.round(spacing / step)
        on_grid = (counts >= 1) & (np.abs(spacing / step - counts) <= JITTER)
        if on_grid.all() and counts.sum() < _MOST_SKIPPED * len(rows):
            return np.r_[0, np.cumsum(counts)].astype(np.int64), float(step)
    k = int(np.argmax(np.abs(np.log(spacing / np.median(spacing)))))
    raise InputError(
        f"the times are not evenly spaced (see {label_text(index[rows[k]])} and "
        f"{label_text(index[rows[k + 1]])} in {origin(rows[k + 1])}): resample the data to a "
        "regular step, or set consecutive to take each time as the next step"
    )
