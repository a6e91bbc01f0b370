"""A Gaussian blur of maps on a grid, which follows its seams and skips its masks and gaps.

Blurring commutes with a uniform flow. So a blurred field obeys the same equation as the field, but
its features are larger and it has less noise, and five points can follow a faster motion.

The blur is a weighted mean of the cells that have a value. It is done one axis at a time, by a
product with a matrix of weights, and so gives any rows and columns of the grid.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

#: The weights end at this many standard deviations.
_REACH = 3.5
#: The widest blur, in cells. Its cost grows with its width.
WIDEST = 128
#: A blurred value needs this share of its weight. With less, its centre wanders with the gaps.
SEEN = 0.9
#: From this width on, a cell's own value hardly counts, and its blur stands where it has a gap.
OUTWEIGHS_GAPS = 2
#: The width from which a gap is filled: little more than the adjacent cells.
_BRIDGE = 0.6
#: The least weight of a usable cell, which is all that those in a narrow strait have.
_FLOOR = np.float32(0.02)

#: The cells at all combinations of some stored rows and columns.
Cells = tuple[np.ndarray, ...]


class GridAxis(NamedTuple):
    places: np.ndarray  #: Where each stored row or column lies along the axis, in cells.
    period: int  #: The number of cells after which the axis wraps round, or zero.

    def offsets(self, targets: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """From each target to each source, the short way round."""
        offsets = self.places[sources] - self.places[targets, None].astype(float)
        return offsets - self.period * np.round(offsets / self.period) if self.period else offsets

    def around(self, targets: np.ndarray, width: float) -> np.ndarray:
        """The rows or columns that a blur of this width at the `targets` draws on."""
        reach = int(_REACH * width)
        wanted = np.unique(self.places[targets, None] + np.arange(-reach, reach + 1))
        return np.flatnonzero(np.isin(self.places, wanted % self.period if self.period else wanted))


def _weights(offsets: np.ndarray, width: float) -> np.ndarray:
    """They are lowered so as to end at zero, since a step there would let noise through."""
    bell = np.exp(-0.5 * (offsets / max(width, 1e-3)) ** 2) - np.exp(-0.5 * _REACH**2)
    return np.maximum(bell, 0).astype(np.float32)


class Blur(NamedTuple):
    """A blur's standard deviations, in cells."""

    y: GridAxis
    x: GridAxis
    y_width: float
    #: For each row. A blur in kilometres spans more cells where the meridians close in.
    x_widths: np.ndarray

    def sources(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns that the blur at these draws on."""
        return self.y.around(rows, self.y_width), self.x.around(columns, self.x_widths[rows].max())

    @property
    def narrow(self) -> "Blur":
        """The blur by which `bridged` fills a gap, from the cells around it."""
        return Blur(self.y, self.x, _BRIDGE, np.full(len(self.x_widths), _BRIDGE))

    def bridged(
        self, maps: np.ndarray, at: Cells, targets: Cells, usable: np.ndarray
    ) -> np.ndarray:
        """The maps at the `targets`, with small gaps in the `usable` ones filled.

        A wide blur that only skipped its gaps would jitter as they come and go. That is noise, and
        would pass for a loss of memory.
        """
        rows, columns = (
            np.argsort(given)[np.searchsorted(np.sort(given), wanted)]
            for given, wanted in zip(at, targets, strict=True)
        )
        own = maps[:, rows[:, None], columns]
        if (is_gap := np.isnan(own) & usable).any():
            np.copyto(
                own, self.narrow.of(maps, at, targets, np.ones(maps.shape[1:]), 0), where=is_gap
            )
        return own

    def taper(self, usable: np.ndarray, at: Cells, targets: Cells) -> np.ndarray:
        """The weight of each of the `targets` in the blur, from the `usable` cells `at` and around.

        It falls smoothly towards a coast or an edge. What flows in there is new, and would pass
        for a loss of memory if it entered the blur at full weight.
        """
        line = np.arange(-int(_REACH * WIDEST), int(_REACH * WIDEST) + 1)
        across = [_weights(line, width).sum() for width in self.x_widths[targets[0]]]
        whole = _weights(line, self.y_width).sum() * np.array(across)[:, None]
        return np.maximum(2 * self._sums(usable[None], at, targets)[0] / whole - 1, 0) + _FLOOR

    def of(
        self, maps: np.ndarray, at: Cells, targets: Cells, weights: np.ndarray, least: float = SEEN
    ) -> np.ndarray:
        """Blur maps (m, rows, columns), which lie `at` cells with `weights`, at the `targets`.

        A value is missing unless at `least` this share of its weight falls on cells that are seen.
        """
        is_seen, weights = ~np.isnan(maps), weights.astype(np.float32)
        sums = self._sums(np.where(is_seen, maps * weights, 0), at, targets)
        seen = whole = self._sums(weights[None], at, targets)
        if not (is_seen | (weights == 0)).all():
            seen = self._sums(is_seen * weights, at, targets)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(seen >= least * whole, sums / seen, np.float32(np.nan))

    def shifts(self, weights: np.ndarray, at: Cells, targets: Cells) -> np.ndarray:
        """The x and y from each target to the centre of its blur, given each cell's weight."""
        with np.errstate(invalid="ignore", divide="ignore"):
            moments = [self._sums(weights[None], at, targets, axis)[0] for axis in ("x", "y")]
            return np.nan_to_num(moments / self._sums(weights[None], at, targets))

    def _sums(
        self, maps: np.ndarray, at: Cells, targets: Cells, times_offset: str = ""
    ) -> np.ndarray:
        dy, dx = self.y.offsets(targets[0], at[0]), self.x.offsets(targets[1], at[1])
        down = _weights(dy, self.y_width) * (dy if times_offset == "y" else 1)
        by_row = down.astype(np.float32) @ maps.astype(np.float32, copy=False)
        sums = np.empty((*by_row.shape[:2], len(dx)), np.float32)
        for rows, width in _alike(self.x_widths[targets[0]]):
            across = _weights(dx, width) * (dx if times_offset == "x" else 1)
            sums[:, rows] = by_row[:, rows] @ across.astype(np.float32).T
        return sums


def _alike(widths: np.ndarray) -> Iterator[tuple[np.ndarray | slice, float]]:
    distinct = np.unique(widths)
    for width in distinct:
        yield np.flatnonzero(widths == width) if len(distinct) > 1 else slice(None), width
