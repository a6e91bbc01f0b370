"""One reading of a panel, from which any run of its times can be had as a panel of its own."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, Kept, Needs, Plan, Tile
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.sources import Edges, Source, Window, windows
from sdpd_dask.panel.time.axis import TimeAxis

#: Each series is kept in at most so many pieces, so that a short run reads little beside itself.
_PIECES = 32


class TimeSlices:
    """The panel and its covariates as they are stored, without any transform."""

    def __init__(self, panel: Panel) -> None:
        covariates = tuple(other.as_stored() for other in panel.covariates)
        self.panel = replace(panel.as_stored(), covariates=covariates, terms=panel.terms)
        steps = self.panel.time.steps
        self._cuts = np.linspace(0, steps, min(_PIECES, steps // 16 + 1) + 1).astype(int).tolist()
        self._sources: list[_Pieces] = []

    def plan(self, engine: Engine) -> Plan:
        variables = [self.panel, *self.panel.covariates]
        series = self.panel.time.steps * sum(one.source.dtype.itemsize for one in variables)
        needs = Needs(("copy",), bytes_per_location=2 * series, scratch_per_location=series)
        return engine.plan(self.panel, None, needs)

    def read(self, engine: Engine, plan: Plan) -> None:
        run = engine.start(self.panel, plan, Seasons.none(self.panel.time.steps))
        count, variables = len(self._cuts) - 1, 1 + len(self.panel.covariates)
        returns = tuple[(Kept[np.ndarray],) * (count * variables)]  # type: ignore[misc, valid-type]
        kept = run.map("copy", _in_pieces, np.array(self._cuts), returns=returns)
        readers = [run.row_reader(piece) for piece in kept]
        self._sources = [
            _Pieces(readers[k : k + count], self._cuts, run.space.shape, run.dtype)
            for k in range(0, len(readers), count)
        ]

    def of(self, slots: np.ndarray, options: Options) -> Panel:
        """The panel at these steps, which rise, and which the input has."""
        whole = self.panel.time
        labels = whole.ordered[np.searchsorted(np.sort(whole.slots), slots)]
        # Built anew, since the mean length of a step, for one, depends on which months it has.
        time = TimeAxis.build(whole.dim, labels, options.replace(start=None, end=None, last=None))[
            0
        ]
        first, *others = (
            replace(one, source=_Slice(pieces, slots), time=time, missing_values=())
            for one, pieces in zip([self.panel, *self.panel.covariates], self._sources, strict=True)
        )
        return replace(first, covariates=tuple(others))


def _in_pieces(tile: Tile, cuts: np.ndarray) -> tuple[Kept[np.ndarray], ...]:
    variables = (tile.read(variable) for variable in range(tile.variables))
    return tuple(Kept(piece) for values in variables for piece in np.hsplit(values, cuts[1:-1]))


@dataclass(frozen=True)
class _Pieces:
    readers: Sequence[Callable[[np.ndarray], np.ndarray]]
    cuts: Sequence[int]
    shape: tuple[int, ...]
    dtype: np.dtype

    def read(self, slots: np.ndarray, box: Window) -> np.ndarray:
        """As (times, locations)."""
        locations = np.ravel_multi_index(np.mgrid[box], self.shape).ravel()
        values = np.empty((len(locations), len(slots)), self.dtype)
        for reader, span in zip(self.readers, itertools.pairwise(self.cuts), strict=True):
            first, stop = np.searchsorted(slots, span)
            if first < stop:
                wanted = slots[first:stop] - span[0]
                is_run = wanted[-1] - wanted[0] == len(wanted) - 1
                columns = slice(wanted[0], wanted[-1] + 1) if is_run else wanted
                values[:, first:stop] = reader(locations)[:, columns]
        return values.T


class _Slice(Source):
    costly = False

    def __init__(self, pieces: _Pieces, slots: np.ndarray) -> None:
        self.pieces, self.slots, self.dtype = pieces, slots, pieces.dtype
        self.edges = (np.array([0, len(slots)]), *(np.arange(n + 1) for n in pieces.shape))

    def blocks(self, grid: Sequence[Edges]) -> list[Any]:
        return [
            partial(self.pieces.read, self.slots[times], tuple(box))
            for times, *box in windows(grid)
        ]
