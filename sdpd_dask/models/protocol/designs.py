"""The one way to a local estimate: a tile's locations in batches, each with its `Design`.

A model says which columns its `Equation` has. `local_designs` decides, once for each location, how
its gaps are handled. The estimator is then a function of each design, and `collected` puts its
results in the tile's order.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from sdpd_dask.engine import Tile
from sdpd_dask.engine.outputs import as_arrays, from_arrays
from sdpd_dask.kernels.design import Design, SeriesDesign
from sdpd_dask.kernels.gaps.design import EntrywiseDesign
from sdpd_dask.kernels.gaps.locations import Gaps
from sdpd_dask.kernels.series import Series, batches

T = TypeVar("T")

#: However short its series, a location's matrices take about as much room as this many steps.
_MATRIX_VALUES = 128


class Equation(ABC):
    """The columns of a model's regression, at the locations of one tile."""

    #: The fewest locations in a batch.
    least = 32

    def __init__(self, tile: Tile, series: Series | None = None) -> None:
        """`series` covers the tile and its halo. By default it is the panel's own."""
        self.tile, self.series = tile, series or tile.series(halo=True)

    @abstractmethod
    def from_series(self, rows: np.ndarray, gaps: Gaps | None) -> SeriesDesign:
        """The design of some rows, over the times at which their whole neighbourhood is seen."""

    def from_entries(self, gaps: Gaps) -> Iterable[tuple[np.ndarray, EntrywiseDesign]]:
        """Rows with many gaps around them, and their designs from entrywise covariances.

        The rows that it leaves out, which by default are all, get `from_series`.
        """
        return ()


def local_designs(equation: Equation) -> Iterator[tuple[np.ndarray, Design]]:
    """Some rows of the tile at a time, with their design. Each usable row comes exactly once."""
    tile, series = equation.tile, equation.series
    is_waiting, gaps = series.status[: tile.size] == 0, Gaps.of(tile.weights, series)
    # A tile of land has nothing to fit, but must give arrays of the same names and types.
    is_waiting[0] |= not is_waiting.any()
    if gaps and not tile.terms:  # Covariates have no entrywise covariances.
        for rows, design in equation.from_entries(gaps):
            is_waiting[rows] = False
            yield rows, design
    waiting = np.flatnonzero(is_waiting)
    for batch in batches(len(waiting), max(tile.steps, _MATRIX_VALUES), equation.least):
        rows = waiting[batch]
        yield rows, equation.from_series(rows, gaps)


def collected(size: int, parts: Iterable[tuple[np.ndarray | slice, T]]) -> T:
    """From (rows, their arrays) to the arrays of all `size` rows. Other rows are zero.

    The arrays are one array, a dict or a NamedTuple.
    """
    whole: dict[str, np.ndarray] = {}
    for rows, part in parts:
        for name, values in as_arrays(part).items():
            if name not in whole:
                whole[name] = np.zeros((size, *values.shape[1:]), values.dtype)
            whole[name][rows] = values
    return from_arrays(type(part), whole)
