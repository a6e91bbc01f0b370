"""The whole panel as instruments, summarised in the first pass and used in the second.

Both the root selection and the generalized model need only G = Y'Y. It is held as itself when
T ≤ p ("gram"), as Y when p < T ("factor"), or approximately as the sketch Ω'Y ("sketch").
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.kernels.selection import (
    SKETCH_SIZE,
    Bounds,
    FactorSelector,
    GramSelector,
    Selector,
    as_instruments,
    sketch_signs,
)
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.models.survey import spill_series

#: root_selection="auto" is exact when min(p, T) is at most this.
EXACT_LIMIT = 2048


@dataclass(frozen=True)
class Instruments:
    form: Literal["gram", "factor", "sketch"]
    steps: int

    @classmethod
    def choose(cls, root_selection: str, locations: int, steps: int) -> "Instruments":
        small = min(locations, steps) <= EXACT_LIMIT
        if root_selection == "sketch" or (root_selection == "auto" and not small):
            return cls("sketch", steps)
        return cls("gram" if steps <= locations else "factor", steps)

    @property
    def method(self) -> str:
        return "sketch" if self.form == "sketch" else "exact"

    @property
    def batch(self) -> int:
        """The fewest locations in a batch for which the matrix products run at full speed."""
        if self.form == "factor":
            return max(32, 16 * BATCH_VALUES // self.steps)
        return 512 if self.form == "gram" else max(8, min(64, 16 * BATCH_VALUES // self.steps))

    def needs(self, passes: tuple[str, ...], seasons: int, arrays: int = 8) -> Needs:
        """`arrays` is how many float64 copies of a batch the model holds at once."""
        series = 8 * self.steps
        summary = series * {"gram": self.steps, "sketch": SKETCH_SIZE, "factor": 0}[self.form]
        spilled = series * (self.form == "factor")
        return Needs(
            passes,
            fixed_bytes=3 * summary + arrays * 8 * max(BATCH_VALUES, self.batch * self.steps),
            bytes_per_location=200 + 24 * seasons + 2 * spilled,
            preferred_locations=16 * summary // series,
            scratch_per_tile=summary,
            scratch_per_location=64 + 8 * seasons + spilled,
        )

    def summarise(self, tile: Tile, series: Series) -> Record:
        """The tile's share, in the first pass."""
        if self.form == "factor":
            spill_series(tile, series)
            return {}
        usable = np.flatnonzero(series.status == 0)
        total = np.zeros((self.steps if self.form == "gram" else SKETCH_SIZE, self.steps))
        for batch in batches(len(usable), self.steps, 2 * self.batch):
            y = as_instruments(series.own(usable[batch]))
            left = y if self.form == "gram" else sketch_signs(tile.locations[usable[batch]])
            total += left.T @ y
        return {"summary": total}

    def reduce(self, space: Workspace) -> None:
        """Between the passes: add up the shares, and hand the sum to every tile."""
        if self.form == "factor":
            return
        shared = space.total("survey", "summary")
        shared["summary"] /= np.abs(shared["summary"]).max()  # Only ratios of scores matter.
        # The bounds save about one product a location, and cost as much as 10 T of them.
        if self.form == "gram" and len(space.tiling.order) > 20 * self.steps:
            shared |= Bounds.of(shared["summary"])._asdict()
        space.share("instruments", shared)

    def selector(self, tile: Tile) -> Selector:
        if self.form == "factor":
            return FactorSelector(lambda: (as_instruments(y) for _, y in tile.everyone("series")))
        shared = tile.shared("instruments")
        summary = shared.pop("summary")
        if self.form == "sketch":
            return FactorSelector(lambda: [summary])
        return GramSelector(summary, Bounds(**shared) if shared else None)
