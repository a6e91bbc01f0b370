"""Handling times that come with a time zone or an offset from UTC.

Daily and seasonal cycles follow the local clock, but steps are equal only in UTC. So data that are
finer than daily keep their zone, and coarser data are reduced to local dates. `labels` and
`spellings` use these functions when reading, and `axis` when writing.
"""

import datetime
import zoneinfo

import numpy as np
import pandas as pd

_ABOUT_A_DAY = pd.Timedelta(hours=23)


def local_times(utc: pd.DatetimeIndex, offsets: np.ndarray) -> pd.DatetimeIndex:
    """Labels from instants in UTC without a zone, and each one's offset in seconds.

    Daily and coarser data get their local dates. Finer data keep a zone, because the local clock
    skips an hour in spring and repeats one in autumn.
    """
    if not offsets.any():
        return utc
    clock = utc + pd.to_timedelta(offsets, "s")
    if _is_daily(clock):
        return utc if (clock.normalize() == utc.normalize()).all() else clock
    zone = _zone_with(utc, offsets)
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(zone)


def from_zoned(index: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """As `local_times`, for labels whose zone is known."""
    utc, clock = index.tz_convert(None), index.tz_localize(None)
    offsets = (clock - utc).total_seconds().to_numpy()
    return index if offsets.any() and not _is_daily(clock) else local_times(utc, offsets)


def zone_name(index: pd.Index) -> str | None:
    """The labels' zone, in a spelling that `in_zone` takes."""
    zone = getattr(index, "tz", None)
    if zone is None:
        return None
    return getattr(zone, "key", None) or getattr(zone, "zone", None) or f"{index[-1]:%z}"


def in_zone(index: pd.Index, zone: str | None) -> pd.Index:
    """The same instants in a zone, or in UTC without one. Labels without a zone are in UTC."""
    if not isinstance(index, pd.DatetimeIndex) or (zone is None and index.tz is None):
        return index
    if zone is not None and zone[0] in "+-":
        zone = f"{zone[:3]}:{zone[-2:]}"
    return (index if index.tz else index.tz_localize("UTC")).tz_convert(zone)


def _is_daily(clock: pd.DatetimeIndex) -> bool:
    distinct = clock.unique().sort_values()
    return len(distinct) > 1 and (distinct[1:] - distinct[:-1]).median() >= _ABOUT_A_DAY


def _zone_with(utc: pd.DatetimeIndex, offsets: np.ndarray) -> datetime.tzinfo | None:
    """A zone whose clocks change when the offsets do. Places in several zones have none."""
    if not np.ptp(offsets):
        return datetime.timezone(datetime.timedelta(seconds=int(offsets[0])))
    order = np.argsort(utc.asi8, kind="stable")
    changes = np.flatnonzero(np.diff(offsets[order]))[:200]
    probes = order[np.r_[changes, changes + 1]]
    instants = utc[probes].tz_localize("UTC").floor("s").to_pydatetime()
    for name in sorted(zoneinfo.available_timezones()):
        zone = zoneinfo.ZoneInfo(name)
        if all(
            instant.astimezone(zone).utcoffset() == datetime.timedelta(seconds=int(offset))
            for instant, offset in zip(instants, offsets[probes], strict=True)
        ):
            clock = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
            if ((clock - utc).total_seconds() == offsets).all():
                return zone
    return None
