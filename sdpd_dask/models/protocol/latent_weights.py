"""The two passes of an estimator with the latent W, whose instruments are the whole lagged panel.

The first sums the panel's Gram matrices. The second hands each batch of locations, with its spatial
lags and those matrices, to the model's own formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Kept, Needs, Run, Summed, Tile, joined
from sdpd_dask.engine.passes.baselines import Baselines, keep_anomalies
from sdpd_dask.engine.passes.instruments import InstrumentInputs, Instruments
from sdpd_dask.engine.passes.lags import LatentInputs, LatentLags, LatentSums
from sdpd_dask.kernels.estimation.root_choice import Selector
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.panel.panel import Panel

#: From y and u as (n, T), which rows are islands, and the instruments, to a NamedTuple of arrays.
Formulas = Callable[[np.ndarray, np.ndarray, np.ndarray, Selector], Any]


class Sums(NamedTuple):
    gram: Summed[np.ndarray] | None
    anomalies: Kept[np.ndarray]
    latent: Summed[LatentSums]


@dataclass(frozen=True)
class LatentWeights(Estimator[Sums]):
    formulas: Formulas
    #: How many float64 copies of a batch the formulas hold at once.
    arrays: int
    instruments: Instruments
    lags: LatentLags

    @classmethod
    def of(
        cls,
        formulas: Formulas,
        arrays: int,
        panel: Panel,
        options: Options,
        only_chooses: bool = True,
    ) -> "LatentWeights":
        """`only_chooses` is as in `Instruments`."""
        locations, steps = panel.space.size, panel.time.steps
        lags = LatentLags(steps, locations, options.normalize != "none")
        instruments = Instruments.choose(options.root_selection, locations, steps, only_chooses)
        return cls(formulas, arrays, instruments, lags)

    def needs(self, steps: int, seasons: int) -> Needs:
        return self.lags.added_to(self.instruments.needs(seasons, self.arrays))

    def first_pass(self, tile: Tile, series: Series) -> Sums:
        gram, anomalies = self.instruments.sums(tile, series), keep_anomalies(tile, series)
        return Sums(gram, anomalies, self.lags.sums(series, anomalies.value))

    def estimate(self, run: Run, baselines: Baselines, first: Sums) -> Estimated:
        latent = self.lags.inputs(baselines, first.anomalies, first.latent)
        instruments = self.instruments.inputs(first.anomalies, first.gram, run.space.size)
        estimates, scale = run.map("estimate", self._second_pass, instruments, latent, reads=False)
        carried = self.lags.variables(run, latent.anomalies, scale)
        return Estimated(estimates, carried, {"root_selection": self.instruments.method})

    def _second_pass(
        self, tile: Tile, instruments: InstrumentInputs, latent: LatentInputs
    ) -> tuple[Kept[Any], Kept[np.ndarray]]:
        selector = self.instruments.selector(tile, instruments)
        batches = self.lags.batches(tile, latent, self.instruments.batch)
        parts, scales = zip(
            *((self.formulas(b.y, b.u, b.island, selector), b.scale) for b in batches), strict=True
        )
        return Kept(joined(parts)), Kept(np.concatenate(scales))
