"""Bringing a small part of a panel to the driver: the series of some locations, or some maps."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine.engine import Engine
from sdpd_dask.engine.outputs import KeptMaps, Listed
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.run import Run
from sdpd_dask.engine.tile import Tile
from sdpd_dask.panel.panel import Panel


class Picked(NamedTuple):
    """A row for each of a few locations."""

    locations: np.ndarray
    rows: np.ndarray

    def at(self, locations: np.ndarray) -> np.ndarray:
        order = np.argsort(self.locations)
        return self.rows[order[np.searchsorted(self.locations, locations, sorter=order)]]


def rows_of(tile: Tile, locations: np.ndarray) -> np.ndarray:
    """The tile's rows that are among the locations."""
    return np.flatnonzero(np.isin(tile.locations, locations))


def read_series(engine: Engine, panel: Panel, locations: np.ndarray) -> np.ndarray:
    """The values of some locations, as (locations, T)."""
    run = engine.run_over(panel.alone(), Needs(("pick",), 1 << 27))
    return run.map("pick", _pick, locations).value.at(locations)


def _pick(tile: Tile, locations: np.ndarray) -> Listed[Picked]:
    rows = rows_of(tile, locations)
    values = tile.read()[rows] if len(rows) else np.empty((0, tile.steps), tile.dtype)
    return Listed(Picked(tile.locations[rows], values))


def read_maps(
    engine: Engine, panel: Panel, steps: Sequence[int]
) -> tuple[Run, KeptMaps[np.ndarray]]:
    """The values at some steps, for `Run.one_map`."""
    needs = Needs(("maps",), 0, 16 * len(steps), scratch_per_location=8 * len(steps))
    run = engine.run_over(panel.alone(), needs)
    return run, run.map("maps", _maps, np.array(steps))


def _maps(tile: Tile, steps: np.ndarray) -> KeptMaps[np.ndarray]:
    return maps_at(tile.read(), steps)


def maps_at(values: np.ndarray, steps: np.ndarray) -> KeptMaps[np.ndarray]:
    chosen = values[:, steps].astype(float)
    chosen[np.isinf(chosen)] = np.nan
    return KeptMaps(chosen)
