"""Summing the panel's Gram matrix G = Y'Y in the first pass, and handing it to tiles in the second.

G is held as itself when T ≤ p ("matrix"), as Y when p < T ("panel"), or approximately as the sketch
Ω'Y when both are large. `kernels.gram` says what it is for.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sdpd_dask.engine.outputs import Kept, Summed
from sdpd_dask.engine.passes.baselines import keep_anomalies
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.gram import (
    SKETCH_SIZE,
    Eigenpairs,
    Gram,
    GramFactor,
    GramMatrix,
    sketch_signs,
)
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches, zero_gaps

#: root_selection="auto" is exact when min(p, T) is at most this.
EXACT_LIMIT = 2048
#: Scoring every root takes p T² multiplications. Fewer than this take a moment, and far less time
#: than the bounds that would save them take to compile.
BOUNDED_FROM = 4e9


class GramParts(NamedTuple):
    """The first pass's outputs: G or its sketch, or else the anomalies."""

    total: Summed[np.ndarray] | None
    anomalies: Kept[np.ndarray] | None


class GramInputs(NamedTuple):
    """The same as an input of the second pass."""

    anomalies: Kept[np.ndarray] | None
    total: np.ndarray | None = None
    eigenpairs: Eigenpairs | None = None


@dataclass(frozen=True)
class PanelGram:
    form: Literal["matrix", "panel", "sketch"]
    steps: int
    #: Whether G serves only to choose a root, and enters no estimate. Products of float32 values
    #: are then taken in float32, a batch at a time, which leaves G within 1e-7 at twice the speed.
    only_chooses: bool = False

    @classmethod
    def choose(
        cls, root_selection: str, locations: int, steps: int, only_chooses: bool = False
    ) -> "PanelGram":
        small = min(locations, steps) <= EXACT_LIMIT
        if root_selection == "sketch" or (root_selection == "auto" and not small):
            return cls("sketch", steps, only_chooses)
        return cls("matrix" if steps <= locations else "panel", steps, only_chooses)

    @property
    def method(self) -> str:
        """The value of the option `root_selection` that this amounts to."""
        return "sketch" if self.form == "sketch" else "exact"

    @property
    def batch(self) -> int:
        """The fewest locations in a batch for which the matrix products run at full speed."""
        if self.form == "panel":
            return max(32, 16 * BATCH_VALUES // self.steps)
        if self.form == "matrix":
            return max(512, 2 * BATCH_VALUES // self.steps)
        return max(8, min(128, 16 * BATCH_VALUES // self.steps))

    def needs(self, seasons: int, arrays: int) -> Needs:
        """`arrays` is how many float64 copies of a batch the model holds at once."""
        series = 8 * self.steps
        total = series * {"matrix": self.steps, "sketch": SKETCH_SIZE, "panel": 0}[self.form]
        kept = series * (self.form == "panel")
        return Needs(
            ("baselines", "estimate"),
            fixed_bytes=3 * total + arrays * 8 * max(BATCH_VALUES, self.batch * self.steps),
            bytes_per_location=200 + 24 * seasons + 2 * kept,
            preferred_locations=16 * total // series,
            scratch_per_tile=total,
            scratch_per_location=64 + 8 * seasons + kept,
        )

    def parts(self, tile: Tile, series: Series) -> GramParts:
        """A tile's share, in the first pass. Gaps count as zero."""
        if self.form == "panel":
            return GramParts(None, keep_anomalies(tile, series))
        usable, is_matrix = np.flatnonzero(series.status == 0), self.form == "matrix"
        total = np.zeros((self.steps if is_matrix else SKETCH_SIZE, self.steps))
        dtype = series.values.dtype if self.only_chooses else np.dtype(float)
        scale = 2.0 ** -np.frexp(series.spread.max())[1]  # Keeps the squares in float32's range.
        for batch in batches(len(usable), self.steps, 4 * self.batch):
            y = np.empty((batch.stop - batch.start, self.steps), dtype)
            series.scaled_into(y, usable[batch], np.full(len(y), scale), gap=0.0)
            left = y if is_matrix else sketch_signs(tile.locations[usable[batch]])
            total += left.astype(dtype, copy=False).T @ y
        return GramParts(Summed(total / scale / (scale if is_matrix else 1)), None)

    def inputs(self, parts: GramParts, locations: int) -> GramInputs:
        if parts.total is None:
            return GramInputs(parts.anomalies)
        total = parts.total.value / np.abs(parts.total.value).max()  # G's scale does not matter.
        # Bounds save about one product a location, and their eigenpairs cost 10 T products.
        is_large = locations > 20 * self.steps and locations * self.steps**2 >= BOUNDED_FROM
        worthwhile = self.only_chooses and self.form == "matrix" and is_large
        return GramInputs(None, total, Eigenpairs.of(total) if worthwhile else None)

    def in_tile(self, tile: Tile, inputs: GramInputs) -> Gram:
        anomalies, total, eigenpairs = inputs
        if anomalies is not None:
            return GramFactor(lambda: (zero_gaps(y) for _, y in tile.everyone(anomalies)))
        assert total is not None
        if self.form == "sketch":
            return GramFactor(lambda: [total], is_sketch=True)
        return GramMatrix(total, eigenpairs)
