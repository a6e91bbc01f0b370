"""The whole panel as instruments, summarised in the first pass and used in the second.

Both the root selection and the generalized model need only G = Y'Y. It is held as itself when
T ≤ p ("gram"), as Y when p < T ("factor"), or approximately as the sketch Ω'Y ("sketch").
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sdpd_dask.engine.outputs import Kept, Summed
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.estimation.root_choice import (
    SKETCH_SIZE,
    Bounds,
    FactorSelector,
    GramSelector,
    Selector,
    SketchSelector,
    as_instruments,
    sketch_signs,
)
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches

#: root_selection="auto" is exact when min(p, T) is at most this.
EXACT_LIMIT = 2048
#: Scoring every root takes p T² multiplications. Fewer than this take a moment, and far less time
#: than the bounds that would save them take to compile.
BOUNDED_FROM = 4e9


class InstrumentInputs(NamedTuple):
    """What the second pass needs, in whichever form G is held."""

    anomalies: Kept[np.ndarray] | None
    summary: np.ndarray | None = None
    bounds: Bounds | None = None


@dataclass(frozen=True)
class Instruments:
    form: Literal["gram", "factor", "sketch"]
    steps: int
    #: Whether G serves only to choose a root, and enters no estimate. Products of float32 values
    #: are then taken in float32, a batch at a time, which leaves G within 1e-7 at twice the speed.
    only_chooses: bool = False

    @classmethod
    def choose(
        cls, root_selection: str, locations: int, steps: int, only_chooses: bool = False
    ) -> "Instruments":
        small = min(locations, steps) <= EXACT_LIMIT
        if root_selection == "sketch" or (root_selection == "auto" and not small):
            return cls("sketch", steps, only_chooses)
        return cls("gram" if steps <= locations else "factor", steps, only_chooses)

    @property
    def method(self) -> str:
        return "sketch" if self.form == "sketch" else "exact"

    @property
    def batch(self) -> int:
        """The fewest locations in a batch for which the matrix products run at full speed."""
        if self.form == "factor":
            return max(32, 16 * BATCH_VALUES // self.steps)
        if self.form == "gram":
            return max(512, 2 * BATCH_VALUES // self.steps)
        return max(8, min(128, 16 * BATCH_VALUES // self.steps))

    def needs(self, seasons: int, arrays: int) -> Needs:
        """`arrays` is how many float64 copies of a batch the model holds at once."""
        series = 8 * self.steps
        summary = series * {"gram": self.steps, "sketch": SKETCH_SIZE, "factor": 0}[self.form]
        kept = series * (self.form == "factor")
        return Needs(
            ("baselines", "estimate"),
            fixed_bytes=3 * summary + arrays * 8 * max(BATCH_VALUES, self.batch * self.steps),
            bytes_per_location=200 + 24 * seasons + 2 * kept,
            preferred_locations=16 * summary // series,
            scratch_per_tile=summary,
            scratch_per_location=64 + 8 * seasons + kept,
        )

    def sums(self, tile: Tile, series: Series) -> Summed[np.ndarray] | None:
        """The tile's share of G or of its sketch, in the first pass."""
        if self.form == "factor":
            return None
        usable = np.flatnonzero(series.status == 0)
        total = np.zeros((self.steps if self.form == "gram" else SKETCH_SIZE, self.steps))
        dtype = series.values.dtype if self.only_chooses else np.dtype(float)
        scale = 2.0 ** -np.frexp(series.spread.max())[1]  # Keeps the squares in float32's range.
        for batch in batches(len(usable), self.steps, 4 * self.batch):
            y = series.instruments(usable[batch], dtype, scale)
            left = y if self.form == "gram" else sketch_signs(tile.locations[usable[batch]])
            total += left.astype(dtype, copy=False).T @ y
        return Summed(total / scale / (scale if self.form == "gram" else 1))

    def inputs(
        self, anomalies: Kept[np.ndarray] | None, sums: Summed[np.ndarray] | None, locations: int
    ) -> InstrumentInputs:
        if sums is None:
            return InstrumentInputs(anomalies)
        summary = sums.value / np.abs(sums.value).max()  # Only ratios of scores matter.
        # The bounds save about one product a location, and cost as much as 10 T of them.
        is_large = locations > 20 * self.steps and locations * self.steps**2 >= BOUNDED_FROM
        worthwhile = self.form == "gram" and is_large
        return InstrumentInputs(None, summary, Bounds.of(summary) if worthwhile else None)

    def selector(self, tile: Tile, inputs: InstrumentInputs) -> Selector:
        anomalies, summary, bounds = inputs
        if anomalies is not None:
            return FactorSelector(lambda: (as_instruments(y) for _, y in tile.everyone(anomalies)))
        assert summary is not None
        if self.form == "sketch":
            return SketchSelector(summary)
        return GramSelector(summary, bounds)
