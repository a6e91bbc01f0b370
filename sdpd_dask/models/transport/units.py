"""The units of the transport model's velocities and times, which follow from the panel's labels."""

from typing import NamedTuple

import numpy as np

from sdpd_dask.models.transport.scales import Grid
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import is_dated

_SECONDS = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0}


class Units(NamedTuple):
    #: The length of a time step, or None if the times have no dates.
    seconds: float | None
    #: The length of one unit of x and of y on a plane, or None if that is not known.
    metres: tuple[float, float] | None

    @classmethod
    def of(cls, panel: Panel, grid: Grid | None) -> "Units":
        seconds, metres = panel.time.step if is_dated(panel.time.labels) else None, None
        if grid and grid.lengths:
            metres = float(np.median(grid.lengths[1])), grid.lengths[0]
        elif not grid and (points := panel.space.points()) and points.metres:
            metres = points.metres, points.metres
        return cls(seconds, metres)

    @property
    def of_time(self) -> str:
        """The unit of `e_folding_time`: the largest that a step fills, or "1" for steps."""
        if self.seconds is None:
            return "1"
        return next((unit for unit, size in _SECONDS.items() if size <= self.seconds), "s")

    @property
    def step(self) -> float:
        """The length of a time step in that unit."""
        return self.seconds / _SECONDS[self.of_time] if self.seconds else 1.0

    @property
    def to_velocity(self) -> tuple[float, float]:
        """What turns units of x and y a step into `velocity_x` and `velocity_y`."""
        x, y = self.metres or (1.0, 1.0)
        seconds = self.seconds if self.metres and self.seconds else 1.0
        return x / seconds, y / seconds
