"""The two passes of a fit with weights="correlation", for the stationary or the generalized model.

The first sums the panel's Gram matrices. The second hands each batch of locations, with its spatial
lags and the Gram matrix, to the model's own formulas.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Kept, Needs, Run, Summed, Tile
from sdpd_dask.engine.passes.baselines import Baselines, keep_anomalies
from sdpd_dask.engine.passes.gram import GramInputs, GramParts, PanelGram
from sdpd_dask.engine.passes.latent_lags import LatentInputs, LatentLags, LatentSums
from sdpd_dask.kernels.gram import Gram
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.protocol.designs import collected
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator

#: From y and u as (n, T), which rows are islands, and the panel's Gram matrix, to the estimates.
Formulas = Callable[[np.ndarray, np.ndarray, np.ndarray, Gram], Estimates]


class PanelSums(NamedTuple):
    gram: GramParts
    anomalies: Kept[np.ndarray]
    latent: Summed[LatentSums]


class LatentWeights(Estimator[PanelSums]):
    def __init__(
        self, formulas: Formulas, arrays: int, gram: PanelGram, locations: int, options: Options
    ) -> None:
        """`arrays` is how many float64 copies of a batch the formulas hold at once."""
        self.formulas, self.arrays, self.gram = formulas, arrays, gram
        self.lags = LatentLags(gram.steps, locations, options.normalize != "none")

    def needs(self, steps: int, seasons: int) -> Needs:
        return self.lags.added_to(self.gram.needs(seasons, self.arrays))

    def first_pass(self, tile: Tile, series: Series) -> PanelSums:
        gram = self.gram.parts(tile, series)
        anomalies = gram.anomalies or keep_anomalies(tile, series)
        latent = self.lags.sums(series, anomalies.value)
        return PanelSums(gram._replace(anomalies=None), anomalies, latent)

    def estimate(self, run: Run, baselines: Baselines, first: PanelSums) -> Estimated:
        latent = self.lags.inputs(baselines, first.anomalies, first.latent)
        gram = self.gram.inputs(first.gram._replace(anomalies=first.anomalies), run.space.size)
        estimates, scale = run.map("solve", self._solve, gram, latent, reads=False)
        local = estimation_pass(run, baselines, Tile.own, estimates, reads=False)
        carried = self.lags.variables(run, latent.anomalies, scale)
        return Estimated(local, carried, {"root_selection": self.gram.method})

    def _solve(
        self, tile: Tile, inputs: GramInputs, latent: LatentInputs
    ) -> tuple[Kept[Estimates], Kept[np.ndarray]]:
        """The estimates, and the factors that scale the rows of Ŵ, which the result carries."""
        gram, parts, scales = self.gram.in_tile(tile, inputs), [], []
        for batch, scale in self.lags.batches(tile, latent, self.gram.batch):
            parts.append((batch.rows, self.formulas(batch.y, batch.u, batch.island, gram)))
            scales.append(scale)
        return Kept(collected(tile.size, parts)), Kept(np.concatenate(scales))
