"""Arranging observations of the form (time, location, value) into a time × location array.

Long tables and CF station files list their values one by one, in any order, and may not fit in
memory. Their readers write them to a temporary file of `OBSERVATION` records. `scatter` then puts
each value in its cell of an array on disk, with NaN in the cells that get none.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.options import Options
from sdpd_dask.panel.sources import Positions, Window, as_indexer
from sdpd_dask.panel.spill import Spill
from sdpd_dask.panel.time.labels import label_text

#: An array with more than this many cells for each observation is refused: the wrong columns were
#: probably taken for time and location.
SPARSEST = 1000
OBSERVATION = np.dtype([("time", "i4"), ("location", "i4"), ("value", "f8")])


@dataclass(frozen=True)
class KeptPart:
    """A lazy view of the selected times (`rows`) and locations (`columns`) of an array."""

    values: Any  #: (time, location), or (location, time) if `transposed`.
    rows: Positions
    columns: Positions
    transposed: bool = False

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def __getitem__(self, window: Window) -> np.ndarray:
        key: Any = as_indexer(self.rows[window[0]]), as_indexer(self.columns[window[1]])
        key = key[::-1] if self.transposed else key
        if not any(isinstance(part, slice) for part in key):
            key = np.ix_(*key)
        return self.values[key].T if self.transposed else self.values[key]


class Observations(NamedTuple):
    """A file of `OBSERVATION` records, with the times and ids that their numbers stand for."""

    file: IO[bytes]
    times: pd.Index
    ids: Sequence[Any] | np.ndarray
    name: str

    def pieces(self) -> Iterator[np.ndarray]:
        self.file.seek(0)
        while content := self.file.read(OBSERVATION.itemsize << 20):
            yield np.frombuffer(content, OBSERVATION)


def scatter(observed: Observations, options: Options, remedy: str = "") -> tuple[Spill, pd.Index]:
    """The (time, location) array and its times. `remedy` is the advice for a repeated cell."""
    count, ids = observed.file.seek(0, 2) // OBSERVATION.itemsize, observed.ids
    if not count:
        raise InputError(f"{observed.name} holds no value that has a time: check the file")
    first = next(observed.pieces())["location"][0]
    own = np.concatenate([piece["time"][piece["location"] == first] for piece in observed.pieces()])
    step_of, times = _steps(observed.times, own)
    shape = (len(times), len(ids))
    if shape[0] * shape[1] > SPARSEST * max(count, 1000):
        raise InputError(
            f"the {count:,} rows of {observed.name} have {shape[0]:,} times and {shape[1]:,} "
            "locations, too few for a panel of that size: check time_dim and location_dim"
        )
    spill, rows = Spill(shape, np.dtype(float), options.scratch), max(1, (1 << 22) // shape[1])
    for start in range(0, shape[0], rows):
        spill[start : start + rows] = np.nan
    with Spill(shape, np.dtype(bool), options.scratch) as seen:
        for piece in observed.pieces():
            where = step_of[piece["time"]], piece["location"]
            cells = pd.Index(np.ravel_multi_index(where, shape))
            keeps_last = options.duplicates == "last"
            again = cells.duplicated("last") if keeps_last else cells.duplicated() | seen[where]
            if options.duplicates == "refuse" and again.any():
                pairs = zip(where[0][again][:3], where[1][again][:3], strict=True)
                repeats = [f"{ids[i]} at {label_text(times[t])}" for t, i in pairs]
                raise InputError(
                    f"{observed.name} has a time more than once for a location ({some(repeats)}): "
                    + (remedy or "set duplicates to first or last, or check location_dim")
                )
            where = where[0][~again], where[1][~again]
            seen[where], spill[where] = True, piece["value"][~again]
    return spill, times


def listed_order(observed: Observations) -> np.ndarray:
    """The order in which a long table lists its locations, for matching a W without ids to them.

    Locations are numbered as they first appear, and usually that is their order. But in a table
    that is sorted by time, a location whose series starts late belongs after the location of the
    row above its first.
    """
    size, changes, last = len(observed.ids), 0, np.array([(-1, -1, 0)], OBSERVATION)
    above = np.full(size, -2)
    for piece in observed.pieces():
        before, last = np.r_[last, piece[:-1]], piece[-1:]
        starts_time = before["time"] != piece["time"]
        changes += int(starts_time.sum())
        new = np.flatnonzero(above[piece["location"]] == -2)[::-1]
        above[piece["location"][new]] = np.where(starts_time, -1, before["location"])[new]
    if changes > len(observed.times) or (above == np.arange(size) - 1).all():
        return np.arange(size)
    if (
        changes > observed.file.tell() / OBSERVATION.itemsize / 1.5
    ):  # Each row has a time of its own.
        return np.arange(size)
    following = [-1] * (size + 1)  # The last entry stands for the top of the list.
    for location, upper in enumerate(above.tolist()):
        following[location], following[upper] = following[upper], location
    order, location = [], -1
    while (location := following[location]) >= 0:
        order.append(location)
    return np.array(order)


def _steps(labels: pd.Index, of_one_location: np.ndarray) -> tuple[np.ndarray, pd.Index]:
    """Each label's time step, and the steps' labels.

    Locations may report at slightly different times. Labels within a fifth of one location's usual
    interval share a step.
    """
    codes, times = labels.factorize(sort=labels.inferred_type != "string")
    own = np.unique(codes[of_one_location])
    if isinstance(times, pd.DatetimeIndex) and len(own) > 3:
        ticks = times.asi8
        slack = np.median(np.diff(ticks[own])) / 5
        starts = np.r_[True, np.diff(ticks) > slack]
        group = np.cumsum(starts) - 1
        if (ticks - ticks[starts][group]).max() <= slack:
            # The middle stamp, since the earliest may fall on the day before.
            middles = (np.flatnonzero(starts) + np.flatnonzero(np.r_[starts[1:], True])) // 2
            return group[codes], times[middles]
    return codes, times
