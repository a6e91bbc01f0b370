"""One reading of a panel, from which any span of its times can be had as a panel of its own.

Rolling windows overlap, and would otherwise each read the input again.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, KeptMaps, Needs, Plan, Run, Tile
from sdpd_dask.engine.tiling import Boxes
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.sources import Edges, Source, windows
from sdpd_dask.panel.time.axis import TimeAxis


class TimeSlices:
    """The panel and its covariates as they are stored, without any transform."""

    def __init__(self, panel: Panel) -> None:
        covariates = tuple(other.as_stored() for other in panel.covariates)
        self.panel = replace(panel.as_stored(), covariates=covariates, terms=panel.terms)

    def plan(self, engine: Engine) -> Plan:
        variables = [self.panel, *self.panel.covariates]
        series = self.panel.time.steps * sum(one.source.dtype.itemsize for one in variables)
        needs = Needs(("copy",), bytes_per_location=2 * series, scratch_per_location=series)
        return engine.plan(self.panel, None, needs)

    def read(self, engine: Engine, plan: Plan) -> None:
        self._run = engine.start(self.panel, plan, Seasons.none(self.panel.time.steps))
        self._copies = self._run.map("copy", _as_maps)

    def of(self, slots: np.ndarray, options: Options) -> Panel:
        """The panel at some of the input's time steps, given by their increasing numbers."""
        whole = self.panel.time
        labels = whole.ordered[np.searchsorted(np.sort(whole.slots), slots)]
        # Built anew, since the mean length of a step, for one, depends on which months it has.
        unbounded = options.replace(start=None, end=None, last=None)
        time = TimeAxis.build(whole.dim, labels, unbounded)[0]
        first, *others = (
            replace(one, source=_Slice(self._run, copy, slots), time=time, missing_values=())
            for one, copy in zip([self.panel, *self.panel.covariates], self._copies, strict=True)
        )
        return replace(first, covariates=tuple(others))


def _as_maps(tile: Tile) -> tuple[KeptMaps[np.ndarray], ...]:
    """Store each variable time by time, so that a span of times is one stretch of a file."""
    return tuple(KeptMaps(tile.read(variable)) for variable in range(tile.variables))


class _Slice(Source):
    """A source of values that reads some time steps from the copy, a tile's file at a time."""

    costly = False

    def __init__(self, run: Run, maps: KeptMaps[np.ndarray], slots: np.ndarray) -> None:
        assert isinstance(run.plan.tiling, Boxes)
        self.read_maps, self.slots, self.dtype = run.window_reader(maps), slots, run.dtype
        self.edges = (np.array([0, len(slots)]), *run.plan.tiling.edges)

    def loaders(self, grid: Sequence[Edges]) -> list[Any]:
        return [partial(_read, self.read_maps, self.slots[t], *box) for t, *box in windows(grid)]


def _read(read_maps: Callable[..., np.ndarray], slots: np.ndarray, *box: slice) -> np.ndarray:
    values = read_maps(slice(slots[0], slots[-1] + 1), *box)
    return values if len(values) == len(slots) else values[slots - slots[0]]
