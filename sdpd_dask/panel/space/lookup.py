"""Finding the locations that a user names by number, by id or by coordinates.

Impulse responses, transition matrices and plots of single series take locations in any of these
forms. `locate` turns them into the panel's location numbers.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.panel.cf import is_periodic_angle
from sdpd_dask.panel.space.angles import degrees
from sdpd_dask.panel.space.locations import Space


def locate(space: Space, locations: Any) -> np.ndarray:
    """Location numbers, from numbers, ids, or mappings of coordinates."""
    if isinstance(locations, slice):
        return np.arange(space.size)[locations]
    listed = [locations] if is_one(locations) else list(np.asarray(locations, object).ravel())
    if not listed:
        raise InputError("no location was given: give at least one")
    ids = space.ids()
    places = {} if ids is None else {str(label): k for k, label in enumerate(ids)}
    return np.array([_number(space, one, places) for one in listed])


def _number(space: Space, location: Any, places: dict[str, int]) -> int:
    if isinstance(location, Mapping):
        return _nearest(space, location)
    whole = type(location) is int or isinstance(location, np.integer)
    if whole and 0 <= location < space.size:
        if places.get(str(location), location) != location:
            warn("whole numbers are taken as positions, from 0: give ids as text, like '5'")
        return int(location)
    if str(location) in places:
        return places[str(location)]
    if isinstance(location, str) and places:
        raise InputError(f"there is no location {location!r}: the ids are {some(places)}")
    raise InputError(
        f"{location!r:.60} is no location: give a number from 0 to {space.size - 1:,}, "
        "an id, or coordinates such as {'lat': 40, 'lon': 320}"
    )


def _nearest(space: Space, where: Mapping[str, Any]) -> int:
    """The location nearest to some coordinates. An error if they lie outside the data."""
    known, distance = {str(v.name): v for v in space.located}, np.zeros(space.size)
    for name, value in where.items() or [("", 0)]:
        if name not in known:
            raise InputError(f"there is no coordinate {name!r}: choose from {some(known)}")
        values = space.flat(degrees(known[name]))
        if values.dtype.kind not in "iuf":
            distance[values.astype(str) != str(value)] = np.inf
            continue
        apart = np.nan_to_num(np.abs(values - float(value)), nan=np.inf)
        if is_periodic_angle(known[name]):
            apart = np.minimum(apart % 360, -apart % 360)
        widest = np.diff(np.unique(values[np.isfinite(values)])).max(initial=0)
        distance += apart**2 if apart.min() <= widest else np.inf
    if not np.isfinite(distance.min()):
        raise InputError(f"no location lies near {dict(where)}: check the coordinates")
    return int(distance.argmin())


def is_one(locations: Any) -> bool:
    """Whether the user gave a single location, and not a list of them."""
    return isinstance(locations, Mapping) or np.isscalar(locations)


def chosen(space: Space, dim: str, numbers: np.ndarray) -> dict[str, Any]:
    """The coordinates of some locations, along a new dimension."""
    listed = space.listed(dim, f"{dim}_")
    return {dim: numbers} | {name: variable[numbers] for name, variable in listed.items()}
