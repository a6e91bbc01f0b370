"""The two passes that blur a panel for the transport model.

The first keeps each cell's anomalies in units of its own spread, one map after another. In the
second, each tile reads its part of those maps with a margin, and keeps its blurred series. So a
blur may be much wider than a tile's halo.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Kept, KeptMaps, Run, Sent, Tile
from sdpd_dask.engine.passes.lags import Covariates
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.models.transport.kernels.blur import OUTWEIGHS_GAPS, Blur

#: A task reads about this many values of the maps at a time.
SLAB_VALUES = 1 << 21


class Blurred(NamedTuple):
    """The blurred anomalies and covariates, and their `Blur.shifts`."""

    z: Kept[np.ndarray]
    z_sent: Sent[np.ndarray]
    terms: Kept[np.ndarray]
    shifts: Kept[np.ndarray]
    shifts_sent: Sent[np.ndarray]
    #: The shifts over the blur's variance. Times a velocity, it measures the inflow at an edge.
    edges: Kept[np.ndarray]

    def series(self, tile: Tile) -> Series:
        return Series.fit(tile.with_halo(self.z_sent, tile.own(self.z)), tile.seasons)


def blurred(run: Run, blur: Blur) -> Blurred:
    maps = run.map("standardise", _standardised)
    return run.map("blur", _blurred, run.window_reader(maps), blur, reads=False)


def _standardised(tile: Tile) -> KeptMaps[np.ndarray]:
    """T maps of y, T of each covariate's term, and a last one that is 1 where y is usable.

    The covariates are divided by y's spread too, which leaves β in the data's units.
    """
    series, covariates = tile.series(), Covariates(tile)
    maps = np.empty((1 + (1 + len(tile.terms)) * tile.steps, tile.size), np.float32)
    spread = np.where(series.status == 0, series.spread, np.nan)
    for batch in batches(tile.size, tile.steps * (1 + len(tile.terms))):
        rows = np.r_[batch]
        both = np.hstack([series.own(rows)[:, None], covariates.terms(rows)])
        maps[:-1, batch] = both.reshape(len(rows), -1).T / spread[batch]
    maps[-1] = series.status == 0
    return KeptMaps(maps.T)


def _blurred(tile: Tile, read: Callable[..., np.ndarray], blur: Blur) -> Blurred:
    cells = np.divmod(tile.locations, len(blur.x.places))
    targets, in_targets = zip(*(np.unique(v, return_inverse=True) for v in cells), strict=True)
    at = blur.sources(*targets)
    wider = blur.narrow.sources(*at)
    own = tuple(np.searchsorted(*pair) for pair in zip(wider, cells, strict=True))
    count = (1 + len(tile.terms)) * tile.steps
    around = blur.sources(*at)
    usable = _read(read, slice(count, count + 1), *around)[0]
    taper = blur.taper(usable, around, at) * usable[np.ix_(*map(np.searchsorted, around, at))]
    z = np.empty((tile.size, count), np.float32)
    size = max(1, SLAB_VALUES // (len(at[0]) * len(at[1])))
    for start in range(0, count, size):
        maps = _read(read, numbers := slice(start, min(start + size, count)), *wider)
        found = blur.of(blur.bridged(maps, wider, at, taper > 0), at, targets, taper)
        found = found[:, in_targets[0], in_targets[1]]
        if blur.y_width < OUTWEIGHS_GAPS:
            found[np.isnan(maps[:, own[0], own[1]])] = np.nan
        z[:, numbers] = found.T
    z[taper[tuple(map(np.searchsorted, at, cells))] == 0] = np.nan
    shifts = blur.shifts(taper, at, targets)[:, in_targets[0], in_targets[1]].T.astype(float)
    y, terms = (
        z[:, : tile.steps],
        z[:, tile.steps :].reshape(tile.size, len(tile.terms), tile.steps),
    )
    widths = np.column_stack([blur.x_widths[cells[0]], np.full(tile.size, blur.y_width)])
    edges = shifts / np.maximum(widths, 1) ** 2
    return Blurred(Kept(y), Sent(y), Kept(terms), Kept(shifts), Sent(shifts), Kept(edges))


def _read(
    read: Callable[..., np.ndarray], numbers: slice, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Some maps at some rows and columns, which lie in more than one span across a seam."""
    return np.block([[read(numbers, y, x) for x in _spans(columns)] for y in _spans(rows)])


def _spans(numbers: np.ndarray) -> list[slice]:
    pieces = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [slice(int(piece[0]), int(piece[-1]) + 1) for piece in pieces]
