"""Staging: regrouping an input that is chunked by time, so that each tile can read whole series.

One task reads each window of the input, and writes it to a file in scratch. The file has a group
of columns for each tile in turn, each group as (times, columns).

A file on a disk may leave out the columns that have no value, such as land. So it begins with the
length of a list, and that list: how many columns are stored before each. If none is left out, the
list is empty.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.layout import Layout, TileLayout
from sdpd_dask.engine.parts import Part, fetch
from sdpd_dask.engine.scratch import load, read_ranges, write
from sdpd_dask.engine.tiling import numbers_in
from sdpd_dask.kernels.copying import regrouped
from sdpd_dask.panel.sources import lengths

_COUNT = np.dtype("<i4")
#: Files are read back until they give this many time steps, which fit the processor's cache.
_STEPS_AT_ONCE = 128


def stage(target: Place, folder: Place, window: int, dtype: np.dtype, loader: Any) -> None:
    """Write a window of the input with each tile's columns together."""
    values, layout = fetch(loader, dtype), Layout(folder)
    has_values = _with_values(values) if target.is_local else None
    if layout.boxes:
        box = layout.windows.box(window)
        parts = [part for _, _, part in layout.boxes.overlaps(box)]
        if has_values is None:  # Slices are quicker to copy than listed columns.
            maps = values.reshape(len(values), *lengths(box))
            write(target, [np.zeros(1, _COUNT), *(maps[:, *part] for part in parts)])
            return
        groups = [numbers_in(part, lengths(box)) for part in parts]
    else:
        route = load(folder / f"box-{window}")
        groups = np.split(route["sent"], np.cumsum(route["counts"])[:-1])
    before = np.zeros(0, int)
    if has_values is not None:
        before = np.r_[0, np.cumsum(has_values[np.concatenate(groups)])]
        groups = [group[has_values[group]] for group in groups]
    head = np.r_[len(before), before].astype(_COUNT)
    write(target, [head, regrouped(values, groups)])


def _with_values(values: np.ndarray) -> np.ndarray | None:
    """Which columns have any value. None if too few are empty for leaving them out to pay."""

    def pays(empty: np.ndarray) -> bool:
        return bool(empty.mean() > 0.05 + 2 / len(values))

    if not pays(np.isnan(values[0]) & np.isnan(values[-1])):
        return None
    return ~empty if pays(empty := np.isnan(np.fmax.reduce(values))) else None


class _Columns(NamedTuple):
    """One tile's columns in one file."""

    file: Place
    times: slice
    offset: int
    locations: np.ndarray  #: The tile's rows that are stored there.


class Staged:
    """A tile's values in those files."""

    def __init__(self, folder: Place, layout: TileLayout, dtype: np.dtype) -> None:
        self._dtype, self._groups, done = dtype, list[_Columns](), 0
        #: The tile's rows that some file leaves out.
        self.incomplete = np.zeros(len(layout.locations), bool)
        for window, first, count in layout.staged_pieces().tolist():
            rows, done = np.arange(done, done + count, dtype=np.int32), done + count
            for k, (start, stop) in enumerate(itertools.pairwise(layout.common["slabs"].tolist())):
                file, stored, skipped = folder / f"{k}-{window}", rows, first
                head = int(file.read_into(np.empty(1, _COUNT))[0]) if file.is_local else 0
                if head:
                    before = file.read_into(
                        np.empty(count + 1, _COUNT), (1 + first) * _COUNT.itemsize
                    )
                    stored, skipped = rows[np.diff(before) > 0], int(before[0])
                    self.incomplete[rows] |= np.diff(before) == 0
                offset = (1 + head) * _COUNT.itemsize + skipped * (stop - start) * dtype.itemsize
                self._groups.append(_Columns(file, slice(start, stop), offset, stored))

    def __iter__(self) -> Iterator[Part]:
        for groups in self._together():
            times = slice(groups[0].times.start, groups[-1].times.stop)
            locations = groups[0].locations
            if len(locations):
                values = np.empty((times.stop - times.start, len(locations)), self._dtype)
                slabs = np.split(values, [group.times.start - times.start for group in groups[1:]])
                read_ranges(
                    [(r.file, slab, r.offset) for r, slab in zip(groups, slabs, strict=True)]
                )
                yield Part(times, locations, values)

    def _together(self) -> Iterator[list[_Columns]]:
        """Consecutive groups of the same locations. An object store is asked for all at once."""
        groups = self._groups[:1]
        for group in self._groups[1:]:
            is_full = (
                group.file.is_local and group.times.start - groups[0].times.start >= _STEPS_AT_ONCE
            )
            goes_on = group.times.start and np.array_equal(group.locations, groups[0].locations)
            if is_full or not goes_on:
                yield groups
                groups = []
            groups.append(group)
        yield groups
