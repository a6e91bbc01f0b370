"""Rook or queen contiguity on a grid, kept as a rule from which any rows of W can be made.

On a grid of many millions of cells, even a sparse W is too large to build in one process and send
to the workers. So `grid.stencil_of` describes only which rows and which columns of the grid are
adjacent, and each tile makes its own rows of W from that description.
"""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.scaling import normalized


@dataclass(frozen=True)
class Stencil:
    """The adjacency along a grid's two axes. Its size grows with the axes, not the cells."""

    #: For each axis, a (3, length) array: for every position the one before it, itself, and the one
    #: after it, with −1 where there is none.
    axes: tuple[np.ndarray, ...]
    #: Whether cells that share only a corner are linked too.
    corners: bool

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(steps.shape[1] for steps in self.axes)

    @property
    def nnz(self) -> int:
        """The number of links, under the name that sparse matrices have for it."""
        (ny, nx), (up, across) = self.grid, (int((s[::2] >= 0).sum()) for s in self.axes)
        return up * nx + across * ny + up * across * self.corners

    def matrix(self, usable: np.ndarray | None = None, scaling: str = "none") -> csr_array:
        """The whole of W. The arguments are those of `among`."""
        return self.among(np.arange(math.prod(self.grid), dtype=np.int32), usable, scaling)

    def among(
        self,
        locations: np.ndarray,
        usable: np.ndarray | None = None,
        scaling: str = "none",
        rows: int | None = None,
    ) -> csr_array:
        """The submatrix of W among some nearby cells, with rows for the first `rows` of them.

        `locations` are the cells' numbers on the whole grid, and column k belongs to locations[k].
        Cells that are not `usable` have no links, and the rows are scaled after those are dropped.
        A row lists its links in the order of the whole grid, so that the rounding of a sum over
        them does not depend on how the grid was cut into tiles.
        """
        rows, steps, cells = len(locations) if rows is None else rows, [], []
        y = locations // self.grid[1]
        for axis, along in zip(self.axes, (y, locations - y * self.grid[1]), strict=True):
            present = np.zeros(axis.shape[1] + 1, bool)  # The last stands for "no neighbour".
            present[along] = True
            place = np.where(present, np.cumsum(present) - 1, -1).astype(np.int32)
            steps.append(np.ascontiguousarray(place[np.sort(axis.T[present[:-1]], axis=1)]))
            cells.append(place.take(along))
        number = np.full((len(steps[0]), len(steps[1])), -1, np.int32)
        columns = np.arange(len(locations), dtype=np.int32)
        flat = cells[0] * np.int32(number.shape[1]) + cells[1]
        number.put(flat, columns if usable is None else np.where(usable, columns, -1))
        starts, columns = np.zeros(rows + 1, np.int32), np.empty(rows * 4 << self.corners, np.int32)
        _link(starts, columns, number, (cells[0], cells[1], steps[0], steps[1]), self.corners)
        links = np.ones(starts[-1]), columns[: starts[-1]], starts
        return normalized(csr_array(links, shape=(rows, len(locations))), scaling)


#: W as a matrix, or for a whole grid as the rule that gives its rows.
Links: TypeAlias = csr_array | Stencil


#: Each cell's place along y and along x, and for each axis the places before, at and after each.
_Axes = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@compiled
def _link(
    starts: np.ndarray, columns: np.ndarray, number: np.ndarray, axes: _Axes, corners: bool
) -> None:
    """Fill `starts` and `columns`, the index arrays of a CSR matrix, with each row's neighbours.

    Row k is the cell at (ys[k], xs[k]). `number[y, x]` is a cell's column, or −1 if the cell is
    absent or unusable. `y_steps` and `x_steps` are (length, 3): for each position along the axis,
    that position and the two next to it in rising order, with −1 for none.
    """
    (ys, xs, y_steps, x_steps), count = axes, 0
    for row in range(len(starts) - 1):
        own_y, own_x = ys[row], xs[row]
        for i in range(3 if number[own_y, own_x] >= 0 else 0):
            for j in range(3):
                y, x = y_steps[own_y, i], x_steps[own_x, j]
                moves = (y != own_y) + (x != own_x)
                if y >= 0 and x >= 0 and 0 < moves <= 1 + corners and number[y, x] >= 0:
                    columns[count] = number[y, x]
                    count += 1
        starts[row + 1] = count
