"""One reading of a panel, from which any span of its times can be had as a panel of its own.

Rolling windows overlap, and would otherwise each read the input again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, KeptMaps, Needs, Plan, Tile
from sdpd_dask.engine.tiling import Boxes
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.sources import Edges, Source, Window, windows
from sdpd_dask.panel.time.axis import TimeAxis


class TimeSlices:
    """The panel and its covariates as they are stored, without any transform."""

    def __init__(self, panel: Panel) -> None:
        covariates = tuple(other.as_stored() for other in panel.covariates)
        self.panel = replace(panel.as_stored(), covariates=covariates, terms=panel.terms)
        self._sources: list[_Copy] = []

    def plan(self, engine: Engine) -> Plan:
        variables = [self.panel, *self.panel.covariates]
        series = self.panel.time.steps * sum(one.source.dtype.itemsize for one in variables)
        needs = Needs(("copy",), bytes_per_location=2 * series, scratch_per_location=series)
        return engine.plan(self.panel, None, needs)

    def read(self, engine: Engine, plan: Plan) -> None:
        run = engine.start(self.panel, plan, Seasons.none(self.panel.time.steps))
        assert isinstance(plan.tiling, Boxes)
        self._sources = [
            _Copy(run.window_reader(maps), tuple(plan.tiling.edges), run.dtype)
            for maps in run.map("copy", _as_maps)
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
            replace(one, source=_Slice(copy, slots), time=time, missing_values=())
            for one, copy in zip([self.panel, *self.panel.covariates], self._sources, strict=True)
        )
        return replace(first, covariates=tuple(others))


def _as_maps(tile: Tile) -> tuple[KeptMaps[np.ndarray], ...]:
    """Kept a map after another, a span of times is one stretch of the tile's file."""
    return tuple(KeptMaps(tile.read(variable)) for variable in range(tile.variables))


@dataclass(frozen=True)
class _Copy:
    read_maps: Callable[..., np.ndarray]
    #: The edges of the tiles that kept it. Each tile's part is read in one request.
    edges: tuple[Edges, ...]
    dtype: np.dtype

    def read(self, slots: np.ndarray, box: Window) -> np.ndarray:
        values = self.read_maps(slice(slots[0], slots[-1] + 1), *box)
        return values if len(values) == len(slots) else values[slots - slots[0]]


class _Slice(Source):
    costly = False

    def __init__(self, copy: _Copy, slots: np.ndarray) -> None:
        self.copy, self.slots, self.dtype = copy, slots, copy.dtype
        self.edges = (np.array([0, len(slots)]), *copy.edges)

    def loaders(self, grid: Sequence[Edges]) -> list[Any]:
        return [
            partial(self.copy.read, self.slots[times], tuple(box)) for times, *box in windows(grid)
        ]
