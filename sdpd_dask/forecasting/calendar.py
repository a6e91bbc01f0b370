"""From time labels to the season, month and hour of each step, for the forecaster.

A forecaster needs each step's season for the baseline, and its month, weekday or hour for the width
of intervals. `Calendar` records which of these were used in training, so that a stored forecaster
treats later times in the same way. It gives them to the kernels as a `Clock`.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.forecasting.kernels.anomalies import Clock
from sdpd_dask.kernels.seasons import nearest_recorded
from sdpd_dask.panel.time.axis import PERIODS, TimeAxis, season_of
from sdpd_dask.panel.time.labels import DAY, is_dated, label_text

#: The first and the last class of each calendar by which errors may differ in size.
_CLASSES = {"month": (1, 12), "weekday": (0, 6), "hour": (0, 23)}
#: A cycle whose length is given in steps is cut into at most this many classes.
_PHASES = 24


def step_labels(time: TimeAxis, ahead: pd.Index) -> pd.Index:
    """A label for every step, then those `ahead`. A skipped step repeats the label before it."""
    latest = np.searchsorted(np.sort(time.slots), np.arange(time.steps), side="right") - 1
    labels = time.ordered[latest].append(ahead)
    return xr.CFTimeIndex(labels) if isinstance(time.labels, xr.CFTimeIndex) else labels


class Calendar(NamedTuple):
    """A description of the training times. All fields are JSON values, so that it can be stored."""

    anomalies: str | int | None
    seasons: list[int]  #: The seasons that occur in the training times.
    kinds: list[str]  #: The calendars that the intervals follow.
    steps: int
    last: str
    labelled: bool

    @classmethod
    def of(cls, time: TimeAxis, anomalies: str | int | None) -> "Calendar":
        """Intervals follow a calendar if the steps are finer than its cycle and cover it twice."""
        step, span = time.step / DAY, time.steps * time.step / DAY if is_dated(time.labels) else 0
        counts = {
            "month": step < 200 and span >= 720,
            "weekday": anomalies in ("weekday", "hourofweek"),
            "hour": step < 0.6 and span >= 2,
        }
        kinds = [kind for kind in counts if counts[kind]]
        if isinstance(anomalies, int) and not (kinds and _is_named(anomalies * step)):
            kinds.append("phase")
        seasons, last = time.seasons(anomalies, False)[1].tolist(), label_text(time.ordered[-1])
        return cls(anomalies, seasons, kinds, time.steps, last, time.labelled)

    @property
    def classes(self) -> dict[str, np.ndarray]:
        """Each calendar's labels. One after another, they are the columns of `Clock.classes`."""
        ends = _CLASSES | {"phase": (0, min(_PHASES, self._period) - 1)}
        return {kind: np.arange(ends[kind][0], ends[kind][1] + 1) for kind in self.kinds}

    @property
    def class_count(self) -> int:
        return sum(map(len, self.classes.values()))

    @property
    def _period(self) -> int:
        return PERIODS[self.anomalies] if isinstance(self.anomalies, str) else self.anomalies or 1

    def clock(self, labels: pd.Index, start: int = 0) -> Clock:
        """For consecutive steps, starting `start` steps after the first training time."""
        step, period = start + np.arange(len(labels)), self._period
        season, waves = np.zeros(len(step), np.int64), np.zeros((2, len(step)), np.float32)
        if len(self.seasons) > 1 and self.anomalies:
            labelled = season_of(labels, self.anomalies, step)
            season = nearest_recorded(labelled, np.array(self.seasons), period)
            angle = 2 * np.pi * season / len(self.seasons)
            waves[:] = np.cos(angle), np.sin(angle)
        classes, passed = np.empty((len(self.kinds), len(step)), np.int64), 0
        for row, (kind, names) in zip(classes, self.classes.items(), strict=True):
            phase = step % period * len(names) // period
            row[:] = passed + (phase if kind == "phase" else season_of(labels, kind) - names[0])
            passed += len(names)
        return Clock(step, season, waves, classes)


def _is_named(days: float) -> bool:
    """Whether a cycle of this length is the day or the year, which have calendars of their own."""
    return abs(days - 1) < 0.02 or abs(days / 365.25 - 1) < 0.02
