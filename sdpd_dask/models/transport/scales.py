"""The scale of a transport fit: reading the option `scale`, and choosing one from the data.

The choice is made on a sample, a few boxes of the grid at a few stretches of time, which the first
pass hands to this process. So a field that needs no blur costs no further reading.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import InputError
from sdpd_dask.engine import Listed, Tile
from sdpd_dask.engine.passes.picking import Picked
from sdpd_dask.kernels.series import Seasons, Series, anomalies_of, batches, sample_of
from sdpd_dask.models.transport.kernels.blur import WIDEST, Blur, GridAxis
from sdpd_dask.models.transport.kernels.following import FOLLOWS, Following, ScaleChoice
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.grid import cell_lengths, cell_places

#: The sample has at most 3 boxes of this side, at this many stretches of this many steps.
_SIDE, _STRETCHES, _STEPS = 192, 4, 32
#: The test looks at a lattice of about this many cells in each box.
_TESTED = 600
#: The steps in y and x to a cell itself, and to its lower and higher neighbours in x and in y.
_STENCIL = [(0, 0), (0, -1), (0, 1), (-1, 0), (1, 0)]
#: The whole series of the sample hold about this many values.
_WHOLE_VALUES = 1 << 19


class Sampled(NamedTuple):
    """Standardised anomalies: of the boxes at some times, and of a few stencils at all times."""

    boxes: Listed[Picked]
    stencils: Listed[Picked]


class Grid(NamedTuple):
    y: GridAxis
    x: GridAxis
    #: In metres: the distance between rows, and between the cells of each row. None if unknown.
    lengths: tuple[float, np.ndarray] | None

    @classmethod
    def of(cls, space: Space) -> "Grid | None":
        if len(space.dims) != 2:
            return None
        y, x = (GridAxis(*cell_places(space, axis)) for axis in (0, 1))
        return cls(y, x, cell_lengths(space))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y.places), len(self.x.places)

    @property
    def coarsest(self) -> float:
        """The widest blur that leaves a few features along the grid, and a slope across it."""
        return min(WIDEST, max(self.shape) / 5, min(self.shape) / 2)

    def blur(self, scale: float | str) -> Blur:
        """For a number of cells, or a length as in "200km"."""
        if not isinstance(scale, str):
            return Blur(self.y, self.x, scale, np.full(self.shape[0], float(scale)))
        if self.lengths is None:
            raise InputError(
                f"scale={scale!r} needs coordinates in degrees or metres, and these have no known "
                "length: give the scale in cells"
            )
        metres, (between_rows, along_rows) = 1e3 * float(scale.removesuffix("km")), self.lengths
        # In steps of 5%, so that rows share their weights. Near a pole it spans the whole circle.
        widths = 1.05 ** np.round(np.log(np.median(along_rows) / along_rows) / np.log(1.05))
        widths = np.minimum(widths * metres / np.median(along_rows), min(WIDEST, self.shape[1]))
        return Blur(self.y, self.x, metres / between_rows, widths)

    def in_words(self, scale: float | str) -> str:
        if not (cells := self.blur(scale).y_width):
            return "single cells" + (f" ({_kilometres(self.lengths[0])})" if self.lengths else "")
        length = f" ({_kilometres(cells * self.lengths[0])})" if self.lengths else ""
        return f"{cells:.3g} cell{'s' * (cells != 1)}{length}"


def _kilometres(metres: float) -> str:
    return f"{float(f'{metres / 1e3:.3g}'):,g} km"


def refuse_scale(scale: float | str, grid: Grid | None) -> None:
    """Raise if the user's `scale` cannot be used on these locations."""
    if scale in ("auto", 0):
        return
    if grid is None:
        raise InputError(
            f"scale={scale!r} blurs a grid, and these locations are a list: leave it out, or "
            "average them onto a grid first"
        )
    if (cells := grid.blur(scale).y_width) > (widest := min(WIDEST, max(grid.shape) / 2)):
        raise InputError(
            f"scale={scale!r} is {cells:,.3g} cells, and this grid allows {widest:g}: lower it, "
            "or coarsen a larger region"
        )


class ScaleSample(NamedTuple):
    grid: Grid
    seasons: Seasons

    @property
    def steps(self) -> int:
        return len(self.seasons.of_step)

    @property
    def stencils(self) -> np.ndarray:
        """The numbers (5, n) of some cells and their neighbours. None without a cycle."""
        (height, width), count = self.grid.shape, max(24, _WHOLE_VALUES // (5 * self.steps))
        if self.seasons.number == 1 or min(height, width) < 3:
            return np.zeros((5, 0), int)
        y, x = np.divmod(sample_of((height - 2) * (width - 2), count), width - 2)
        rows, columns = np.argsort(self.grid.y.places), np.argsort(self.grid.x.places)
        return np.array([rows[y + 1 + dy] * width + columns[x + 1 + dx] for dy, dx in _STENCIL])

    @property
    def boxes(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The stored rows and columns of each, in their order along the axes."""
        count, spans = min(3, math.ceil(max(self.grid.shape) / _SIDE)), []
        for axis in self.grid.y, self.grid.x:
            order, side = np.argsort(axis.places), min(_SIDE, len(axis.places))
            centres = (np.arange(count) + 0.5) * len(order) / count
            starts = np.clip(centres - side / 2, 0, len(order) - side).astype(int)
            spans.append([order[start : start + side] for start in starts])
        return list(zip(*spans, strict=True))

    @property
    def times(self) -> np.ndarray:
        """The steps of the stretches, with −1 for a break between two."""
        if self.steps <= _STRETCHES * _STEPS:
            return np.arange(self.steps)
        starts = np.linspace(0, self.steps - _STEPS, _STRETCHES).astype(int)
        return np.concatenate([np.r_[start : start + _STEPS, -1] for start in starts])

    def in_tile(self, tile: Tile, series: Series) -> Sampled:
        """The tile's share of the sample."""
        (y, x), times = np.divmod(tile.locations, self.grid.shape[1]), self.times
        is_inside = np.any([np.isin(y, ys) & np.isin(x, xs) for ys, xs in self.boxes], axis=0)
        rows = np.flatnonzero(is_inside & (series.status == 0))
        z = np.empty((len(rows), len(times)), np.float32)
        for batch in batches(len(rows), tile.steps):
            z[batch] = (
                series.own(rows[batch]).take(times, axis=1) / series.spread[rows[batch], None]
            )
        z[:, times < 0] = np.nan
        few = np.flatnonzero(np.isin(tile.locations, self.stencils) & (series.status == 0))
        whole = (series.own(few) / series.spread[few, None]).astype(np.float32)
        return Sampled(
            Listed(Picked(tile.locations[rows], z)), Listed(Picked(tile.locations[few], whole))
        )

    def _through_gaps(self, picked: Picked) -> Following | None:
        """The test without a blur, if gaps would mislead that of the boxes.

        Each series' cycle comes from its own times, and the errors would drown the small slopes of
        a smooth field. Like the fit, this gives each difference a baseline of its own.
        """
        rows = pd.Index(picked.locations).get_indexer(self.stencils.ravel()).reshape(5, -1)
        stencils = picked.rows[rows[:, (rows >= 0).all(axis=0)]].astype(float)
        if (np.isnan(stencils) == np.isnan(stencils[0])).all():
            return None
        found = Following.of(stencils, partial(anomalies_of, seasons=self.seasons))
        return None if np.isnan(found.memory) else found

    def choose(self, sampled: Sampled) -> ScaleChoice:
        """Try 0, 1, 2, 4 … cells, until the model can follow the sample's motion."""
        boxes = [_Box(self.grid, *box, sampled.boxes.value) for box in self.boxes]
        scale, ratios = 0.0, dict[float, float]()
        while scale <= min(self.grid.coarsest, _SIDE / 5):
            found = Following.of(np.concatenate([box.stencils(scale) for box in boxes], axis=1))
            if not scale:
                found = self._through_gaps(sampled.stencils.value) or found
            if np.isnan(found.memory):
                return ScaleChoice()
            ratios[scale], scale = found.ratio, max(1.0, 2 * scale)
            if found.ratio >= FOLLOWS:
                break
        return ScaleChoice.among(ratios)


class _Box:
    """One box of the sample, with the lattice of cells at which it is tested."""

    def __init__(self, grid: Grid, rows: np.ndarray, columns: np.ndarray, picked: Picked) -> None:
        self.grid, self.at, self._z = grid, (rows, columns), picked.rows
        order, numbers = np.argsort(picked.locations), rows[:, None] * grid.shape[1] + columns
        places = np.searchsorted(picked.locations, numbers, sorter=order)
        #: Each cell's row of the sample, or −1 if it has none.
        self._rows = np.r_[order, -1][places]
        self._rows[np.r_[picked.locations, -1][self._rows] != numbers] = -1
        stride = max(1, round(math.sqrt(np.count_nonzero(self._rows >= 0) / _TESTED)))
        centres = [np.arange(1, len(along) - 1, stride) for along in self.at]
        self._lines = [np.unique([one - 1, one, one + 1]) for one in centres]
        self._centres = [np.searchsorted(*pair) for pair in zip(self._lines, centres, strict=True)]
        self._maps: np.ndarray | None = None

    def _series(self, rows: np.ndarray) -> np.ndarray:
        if not len(self._z):
            return np.full((*rows.shape, self._z.shape[1]), np.nan, np.float32)
        return np.where(rows[..., None] >= 0, self._z[rows], np.float32(np.nan))

    def stencils(self, scale: float) -> np.ndarray:
        """The series of each tested cell and its four neighbours, as `Following.of` takes them."""
        rows, (y, x) = self._rows[np.ix_(*self._lines)], self._centres
        series = self._series(rows)
        if scale:
            blur = self.grid.blur(scale)
            if self._maps is None:
                maps = np.moveaxis(self._series(self._rows), -1, 0)
                self._maps = blur.bridged(maps, self.at, self.at, self._rows >= 0)
            has_values = ~np.isnan(self._maps).all(axis=(1, 2))
            targets = tuple(along[lines] for along, lines in zip(self.at, self._lines, strict=True))
            if has_values.any():
                blurred = blur.of(self._maps[has_values], self.at, targets, self._rows >= 0)
                series[..., has_values] = np.moveaxis(blurred, 0, -1)
            series[rows < 0] = np.nan
        stencils = np.array([series[np.ix_(y + dy, x + dx)] for dy, dx in _STENCIL], float)
        return stencils.reshape(5, -1, series.shape[-1])
