"""Reading back what the tiles kept, by location or by window of the grid, in any process.

This is how a large result reaches its store without passing through the driver.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.outputs import Address
from sdpd_dask.engine.scratch import write
from sdpd_dask.engine.tiling import Boxes, Tiling, numbers_in
from sdpd_dask.panel.sources import Window, lengths

#: From a tile, its size, and a range of its rows, to an array whose last axis is those rows.
_Reader = Callable[[int, int, int, int], np.ndarray]


@dataclass(frozen=True)
class Gatherer:
    """Finds a location's row among the tiles' files.

    It goes to workers, so it stays small: a tiling that is not boxes is held as a file's name.
    """

    shape: tuple[int, ...]
    offsets: np.ndarray
    order: Boxes | Place

    @classmethod
    def of(cls, tiling: Tiling, shape: tuple[int, ...], file: Place) -> "Gatherer":
        if isinstance(tiling, Boxes):
            return cls(shape, tiling.offsets, Boxes(tiling.edges))
        write(file, [tiling.positions])
        return cls(shape, tiling.offsets, file)

    def rows(self, address: Address, locations: np.ndarray) -> np.ndarray:
        """The rows of some locations."""
        like = address.like[""]
        found = np.empty((len(locations), *like.shape[1:]), like.dtype)
        self._pick(np.moveaxis(found, 0, -1), _row_reader(address), locations, address.width)
        return found

    def window(self, address: Address, *spans: slice) -> np.ndarray:
        """The rows in a window of the grid, with the grid's dimensions last."""
        like = address.like[""]
        found = np.empty((*like.shape[1:], *lengths(spans)), like.dtype)
        return self._fill(found, _row_reader(address), spans)

    def maps(self, address: Address, numbers: slice, *spans: slice) -> np.ndarray:
        """Some of the `KeptMaps`, in a window of the grid."""
        dtype, which = address.like[""].dtype, range(numbers.start, numbers.stop)

        def read(tile: int, size: int, start: int, stop: int) -> np.ndarray:
            file, piece = address.folder / str(tile), np.empty((len(which), stop - start), dtype)
            for part, number in zip(
                [piece] if stop - start == size else piece, which, strict=False
            ):
                offset = size * address.before + (number * size + start) * dtype.itemsize
                file.read_into(part, offset)
            return piece

        return self._fill(np.empty((len(which), *lengths(spans)), dtype), read, spans)

    def _fill(self, found: np.ndarray, read: _Reader, spans: Window) -> np.ndarray:
        leading = found.shape[: -len(spans)]
        if not isinstance(self.order, Boxes):
            self._pick(found.reshape(*leading, -1), read, numbers_in(spans, self.shape), 0)
            return found
        every = [slice(None)] * len(leading)
        for tile, (rows, *columns), target in self.order.overlaps(spans):
            height, *widths = lengths(self.order.box(tile))
            width = math.prod(widths)
            piece = read(tile, height * width, rows.start * width, rows.stop * width)
            whole_rows = piece.reshape(*leading, rows.stop - rows.start, *widths)
            found[*every, *target] = whole_rows[*every, :, *columns]
        return found

    def _pick(self, found: np.ndarray, read: _Reader, locations: np.ndarray, width: int) -> None:
        """Rows that lie close together in one file, by their `width` in bytes, are read at once."""
        if not len(locations):
            return
        positions = self._positions(locations)
        order = np.argsort(positions)
        tiles = np.searchsorted(self.offsets, positions[order], side="right") - 1
        rows = positions[order] - self.offsets[tiles]
        apart = (np.diff(tiles) > 0) | (np.diff(rows) * width > 1 << 16)
        for group in np.split(np.arange(len(rows)), np.flatnonzero(apart) + 1):
            k, first = int(tiles[group[0]]), rows[group[0]]
            piece = read(k, self.offsets[k + 1] - self.offsets[k], first, rows[group[-1]] + 1)
            found[..., order[group]] = piece[..., rows[group] - first]

    def _positions(self, locations: np.ndarray) -> np.ndarray:
        if isinstance(self.order, Boxes):
            return self.order.positions_of(locations)
        first = int(locations.min())
        span = np.empty(locations.max() + 1 - first, np.int32)
        return self.order.read_into(span, first * span.itemsize)[locations - first]


def _row_reader(address: Address) -> _Reader:
    return lambda *where: np.moveaxis(address.read_rows(*where), 0, -1)
