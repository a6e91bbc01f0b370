"""The stationary SDPD model by the paper's estimator, in two passes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.kernels.series import batches
from sdpd_dask.kernels.stationary import Estimates, estimate
from sdpd_dask.models.instruments import Instruments
from sdpd_dask.models.survey import Survey, read_series, with_survey_status
from sdpd_dask.results.variables import on_grid


@dataclass(frozen=True)
class Stationary:
    instruments: Instruments

    def needs(self, seasons: int) -> Needs:
        return self.instruments.needs(("survey", "estimate"), seasons)

    def resolved(self) -> dict[str, Any]:
        return {"root_selection": self.instruments.method}

    def estimate(self, space: Workspace, found: Survey) -> dict[str, xr.Variable]:
        self.instruments.reduce(space)
        space.map("estimate", self._estimate_tile)
        panel = space.panels[0]
        estimates = with_survey_status(space.gather("estimate"), found.status)
        return on_grid(estimates, panel.space, panel.attrs.get("units"))

    def _estimate_tile(self, tile: Tile) -> Record:
        series, weights = read_series(tile, halo=True), tile.weights()
        selector = self.instruments.selector(tile)
        rows, island = np.arange(tile.size), np.diff(weights.indptr) == 0
        parts = [
            estimate(series.own(rows[batch]), series.lag(weights, batch), island[batch], selector)
            for batch in batches(tile.size, tile.steps, self.instruments.batch)
        ]
        return {name: np.concatenate(v) for name, *v in zip(Estimates._fields, *parts, strict=True)}
