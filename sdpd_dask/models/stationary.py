"""The stationary SDPD model by the paper's estimator, in two passes."""

from dataclasses import dataclass
from typing import Any

from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.stationary import estimate
from sdpd_dask.models.base import Model, Variables, as_variables, joined
from sdpd_dask.models.instruments import Instruments
from sdpd_dask.models.lags import Lags
from sdpd_dask.models.survey import Survey


@dataclass(frozen=True)
class Stationary(Model):
    instruments: Instruments
    lags: Lags

    def needs(self, steps: int, seasons: int) -> Needs:
        return self.lags.needs(self.instruments.needs(("survey", "estimate"), seasons))

    def resolved(self) -> dict[str, Any]:
        return {"root_selection": self.instruments.method}

    def summarise(self, tile: Tile, series: Series) -> Record:
        return self.instruments.summarise(tile, series) | self.lags.summarise(tile, series)

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        self.lags.reduce(space, found)
        self.instruments.reduce(space)
        space.map("estimate", self._estimate_tile, reads=weights is not None)
        return as_variables(space, space.gather("estimate"), found)

    def _estimate_tile(self, tile: Tile) -> Record:
        selector = self.instruments.selector(tile)
        return joined(
            estimate(y, u, island, selector)._asdict()
            for _, y, u, island in self.lags.batches(tile, self.instruments.batch)
        )
