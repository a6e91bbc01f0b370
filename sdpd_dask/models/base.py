"""What `fit` asks of a model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.survey import Survey
from sdpd_dask.results.variables import on_grid

Variables = dict[str, xr.Variable]


class Model:
    """Tasks carry a model with them, so it holds only a few settings."""

    def needs(self, steps: int, seasons: int) -> Needs:
        raise NotImplementedError

    def resolved(self) -> dict[str, Any]:
        """What its "auto" options came to."""
        return {}

    def summarise(self, tile: Tile, series: Series) -> Record:
        """Its own share of the first pass."""
        return {}

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        """The remaining passes. Tiles have their rows of `weights`, which is W as fitted."""
        raise NotImplementedError


def joined(parts: Iterable[Record]) -> Record:
    """The records of consecutive batches, as one."""
    found = list(parts)
    return {name: np.concatenate([part[name] for part in found]) for name in found[0]}


def as_variables(space: Workspace, estimates: Record, found: Survey) -> Variables:
    """Estimates on the grid, with the survey's verdict in place of those of unusable locations."""
    unusable, panel = ~found.usable, space.panels[0]
    for name, values in estimates.items():
        blank = np.nan if values.dtype.kind == "f" else 0
        values[unusable] = found.status[unusable] if name == "status" else blank
    return on_grid(estimates, panel.space, panel.attrs.get("units"))
