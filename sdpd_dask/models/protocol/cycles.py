"""Warnings about seasonal cycles: one that was left in the data, or removed from too few times."""

from typing import Any

import numpy as np

from sdpd_dask.base.errors import warn
from sdpd_dask.kernels.oddities import shared_period
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.time.axis import TimeAxis, is_dated

_DAY = 86400.0
#: For a cycle of many seasons, one of fewer that removes most of it.
_COARSER = {"dayofyear": "month", "week": "month", "hourofweek": "hour"}


def warn_of_odd_cycle(seasons: Seasons, anomalies: str | int | None, is_local: bool) -> None:
    """A model that pools the locations counts the degrees of freedom that a cycle takes."""
    if anomalies and seasons.number == 1:
        warn(f"all times have the same {anomalies}, so only the mean is removed")
    elif anomalies and 0 < seasons.kept < 0.78 and is_local:
        coarser = _COARSER.get(str(anomalies))
        warn(
            "with so few cycles, removing their means makes the estimates look surer than they "
            f"are: the standard errors are {1 - seasons.kept**0.5:.0%} too small, and sigma2 "
            f"{1 - seasons.kept:.0%}. Use a longer span"
            + (f", or anomalies='{coarser}'" if coarser else "")
        )


def warn_of_cycle_left(
    sample: np.ndarray, time: TimeAxis, removed: str | int | None
) -> dict[str, Any] | None:
    """Returns the cycle's period, and the value of `anomalies` that removes it if there is one."""
    if (period := shared_period(sample)) is None:
        return None
    remedy, days = None, period * time.step / _DAY if is_dated(time.labels) else np.nan
    if abs(days / 365.25 - 1) < 0.15:
        remedy = "month" if time.step > 8 * _DAY else "week" if time.step > _DAY else "dayofyear"
    elif abs(days / 7 - 1) < 0.1:
        remedy = "weekday" if time.step >= _DAY else "hourofweek"
    elif abs(days - 1) < 0.15:
        remedy = "hour"
    remedy = None if removed else remedy
    warn(
        f"a cycle of about {period:.3g} steps is left in the data, and the fit takes it for memory "
        f"and spillover: {f'use anomalies={remedy!r}' if remedy else 'remove it before the fit'}"
    )
    return {"period": period, "anomalies": remedy}
