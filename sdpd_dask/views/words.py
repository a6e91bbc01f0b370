"""Wording for times, places, numbers and status flags.

Summaries, figures and the report share it, so that all of them name a thing in the same way.
"""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.space.locations import Space

_SECONDS = {"year": 365.25 * 86400, "quarter": 91.31 * 86400, "month": 30.44 * 86400}
_SECONDS |= {"week": 7 * 86400, "day": 86400, "hour": 3600, "minute": 60}

FLAGS = {
    Status.ESTIMATED: "has an estimate",
    Status.MASKED: "no data",
    Status.CONSTANT: "never changes",
    Status.ISLAND: "no neighbours",
    Status.GAPS: "some times are missing",
    Status.TOO_SHORT: "too few values",
    Status.COMPLEX_ROOTS: "no exact solution",
    Status.WEAK: "weak evidence",
    Status.NONSTATIONARY: "does not fade",
    Status.REJECTED: "model rejected",
    Status.OUTSIDE_INTERVAL: "outside its interval",
    Status.UNRESOLVED: "too fast or noisy for this scale",
}


def caution_on_lambda0(typical: float, provenance: Mapping[str, Any]) -> str | None:
    """A warning against reading λ0 ≈ 1 as spillover: any smooth field gives that value."""
    if not abs(typical - 1) < 0.1 or provenance["weights"]["normalize"] != "l1":
        return None
    return (
        "λ0 is near 1, as it is whenever neighbours share their shocks, so it need not mean "
        "spillover. Run diagnose to find out."
    )


def advice_on_gaps(too_short: int, with_data: int) -> str | None:
    """Advice if over a fifth of the locations have too few values, as in station networks."""
    if too_short <= with_data / 5:
        return None
    return (
        "Many locations have too few values, because an estimate needs times at which a location "
        "and its neighbours are all observed. Choose a span that most records cover, with start "
        "and end, or drop the short records from the data."
    )


def step_name(time: Mapping[str, Any] | None) -> str:
    """Such as "month", for the times that a provenance describes; or else "step"."""
    if not time or not time["calendar"]:
        return "step"
    return next((name for name, s in _SECONDS.items() if abs(time["step"] / s - 1) < 0.04), "step")


def time_name(label: Any, time: Mapping[str, Any] | None = None) -> str:
    """A time, with no more digits than its step calls for."""
    text = str(label.isoformat() if hasattr(label, "isoformat") else label)
    if not re.match(r"\d{4}-\d\d-\d\dT", text):
        return text
    digits = {"year": 4, "quarter": 7, "month": 7, "week": 10, "day": 10}.get(step_name(time), 16)
    text = text[:digits].replace("T", " ")
    return text if time else text.removesuffix(" 00:00")


def span_name(time: Mapping[str, Any]) -> str:
    first, last = (time_name(time[end], time) for end in ("first", "last"))
    return f"{time['steps']:,} {step_name(time)}s from {first} to {last}"


def place_name(space: Space, location: int) -> str:
    if (ids := space.ids()) is not None and ids.dtype.kind not in "f":
        return str(ids[location])[:40]
    if (points := space.points()) is None:
        return f"location {location}"
    x, y = points.x[location], points.y[location]
    if not points.spherical:
        return f"x = {x:g}, y = {y:g}"
    x = (x + 180) % 360 - 180
    return f"{abs(y):.4g}°{'NS'[int(y < 0)]}, {abs(x):.4g}°{'EW'[int(x < 0)]}"


def share(count: float, total: float) -> str:
    """A percentage that is 0% or 100% only if it is exactly so."""
    part = count / max(1, total)
    if 0 < part < 0.005 or 0.995 <= part < 1:
        return "under 1%" if part < 0.5 else "over 99%"
    return f"{part:.0%}"


def number(value: float) -> str:
    if not np.isfinite(value):
        return "none"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e7 else f"{value:#.3g}"
