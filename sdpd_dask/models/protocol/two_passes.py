"""The two passes of an estimator that takes the whole lagged panel as instruments.

The first sums the panel's Gram matrix. The second hands each batch of locations, with its spatial
lags and that matrix, to the model's own formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Kept, Needs, Run, Summed, Tile, joined
from sdpd_dask.engine.passes.baselines import Baselines, keep_anomalies
from sdpd_dask.engine.passes.gaps import Gaps
from sdpd_dask.engine.passes.instruments import InstrumentInputs, Instruments
from sdpd_dask.engine.passes.lags import LatentInputs, LatentLags, LatentSums, lagged_batches
from sdpd_dask.kernels.estimation.root_choice import Selector
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.panel.panel import Panel

#: From y and u as (n, T), which rows are islands, and the instruments, to a NamedTuple of arrays.
Formulas = Callable[[np.ndarray, np.ndarray, np.ndarray, Selector], Any]
#: The same for a whole tile with gaps, given the fewest locations that a batch should have.
ThroughGaps = Callable[[Gaps, Selector, int], Any]


class Sums(NamedTuple):
    gram: Summed[np.ndarray] | None
    anomalies: Kept[np.ndarray] | None
    latent: Summed[LatentSums] | None


@dataclass(frozen=True)
class TwoPasses(Estimator[Sums]):
    formulas: Formulas
    #: How many float64 copies of a batch the formulas hold at once.
    arrays: int
    instruments: Instruments
    latent: LatentLags | None
    through_gaps: ThroughGaps | None = None

    @classmethod
    def of(
        cls,
        formulas: Formulas,
        arrays: int,
        panel: Panel,
        options: Options,
        latent: bool,
        *,
        only_chooses: bool = True,
    ) -> "TwoPasses":
        """`only_chooses` is as in `Instruments`."""
        locations, steps = panel.space.size, panel.time.steps
        lags = LatentLags(steps, locations, options.normalize != "none") if latent else None
        instruments = Instruments.choose(options.root_selection, locations, steps, only_chooses)
        return cls(formulas, arrays, instruments, lags)

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = self.instruments.needs(seasons, self.arrays)
        return self.latent.added_to(needs) if self.latent else needs

    def first_pass(self, tile: Tile, series: Series) -> Sums:
        gram = self.instruments.sums(tile, series)
        if gram is not None and not self.latent:
            return Sums(gram, None, None)
        anomalies = keep_anomalies(tile, series)
        latent = self.latent.sums(series, anomalies.value) if self.latent else None
        return Sums(gram, anomalies, latent)

    def estimate(self, run: Run, baselines: Baselines, first: Sums) -> Estimated:
        latent, carried = None, {}
        if self.latent and first.anomalies and first.latent:
            latent = self.latent.inputs(baselines, first.anomalies, first.latent)
        instruments = self.instruments.inputs(first.anomalies, first.gram, run.space.size)
        estimates, scale = run.map(
            "estimate", self._second_pass, instruments, latent, reads=latent is None
        )
        if self.latent and latent and scale:
            carried = self.latent.variables(run, latent.anomalies, scale)
        return Estimated(estimates, carried, {"root_selection": self.instruments.method})

    def _second_pass(
        self, tile: Tile, instruments: InstrumentInputs, latent: LatentInputs | None
    ) -> tuple[Kept[Any], Kept[np.ndarray] | None]:
        selector, least = self.instruments.selector(tile, instruments), self.instruments.batch
        if self.latent and latent:
            batches = self.latent.batches(tile, latent, least)
        else:
            series = tile.series(halo=True)
            if self.through_gaps and (gaps := Gaps.of(tile, series)):
                return Kept(self.through_gaps(gaps, selector, least)), None
            batches = lagged_batches(tile, series, least)
        parts, scales = zip(
            *((self.formulas(b.y, b.u, b.island, selector), b.scale) for b in batches), strict=True
        )
        return Kept(joined(parts)), Kept(np.concatenate(scales)) if latent else None
