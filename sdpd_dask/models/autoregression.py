"""The unrestricted VAR(1) by Yule–Walker, A* = Σ1 Σ0⁻¹, which the paper compares with."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError
from sdpd_dask.kernels.selection import as_instruments
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.base import Model, Variables, as_variables
from sdpd_dask.models.survey import Survey, spill_series, tile_needs
from sdpd_dask.results.variables import attributes
from sdpd_dask.weights.carried import numbering

#: A* is dense: at this size it takes 0.8 GB, and the fit several times that.
MOST_LOCATIONS = 10_000
_REMEDY = "use model='stationary', with weights='correlation' if W is unknown"


@dataclass(frozen=True)
class Autoregression(Model):
    locations: int

    def __post_init__(self) -> None:
        if self.locations > MOST_LOCATIONS:
            raise InputError(
                f"a VAR is limited to {MOST_LOCATIONS:,} locations, and there are "
                f"{self.locations:,}: {_REMEDY}"
            )

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = tile_needs(("survey", "products"), seasons)
        rows = 16 * self.locations
        return replace(
            needs,
            bytes_per_location=needs.bytes_per_location + 2 * rows + 32 * steps,
            scratch_per_location=needs.scratch_per_location + rows + 8 * steps,
        )

    def summarise(self, tile: Tile, series: Series) -> Record:
        y = spill_series(tile, series)
        return {"absent": np.isnan(y[series.status == 0]).sum(axis=0)}

    def _products(self, tile: Tile) -> Record:
        shared = tile.shared("times")
        own = as_instruments(tile.spilled("series", tile.index, (tile.size, tile.steps)))
        lag0, lag1 = np.empty((2, tile.size, self.locations))
        for locations, others in tile.everyone("series", 1024):
            others = as_instruments(others)
            lag0[:, locations] = (own * shared["times"]) @ others.T
            lag1[:, locations] = (own[:, 1:] * shared["pairs"]) @ others[:, :-1].T
        return {"lag0": lag0, "lag1": lag1, "now": own[:, 1:] ** 2 @ shared["pairs"]}

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        whole, usable = space.total("survey", "absent")["absent"] == 0, found.usable
        pairs, gaps = whole[1:] & whole[:-1], not whole.all()
        times = np.r_[pairs, False] if gaps else whole
        if times.sum() <= usable.sum():
            raise InputError(
                f"a VAR needs more time steps than locations, and there are {times.sum():,} "
                f"complete steps for {usable.sum():,} locations: {_REMEDY}"
            )
        space.share("times", {"times": times * 1.0, "pairs": pairs * 1.0})
        space.map("products", self._products, reads=False)
        sums, among = space.gather("products"), np.ix_(usable, usable)
        lag0, lag1 = sums.pop("lag0")[among], sums.pop("lag1")[among]
        size = np.sqrt(lag0.diagonal())
        try:
            factor = scipy.linalg.cho_factor(lag0 / np.outer(size, size))
            if np.abs(factor[0].diagonal()).min() < 1e-6:
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise InputError(
                f"the series are collinear, so a VAR is undefined: {_REMEDY}"
            ) from None
        fitted = scipy.linalg.cho_solve(factor, (lag1 / size).T).T / size

        transition = np.full((self.locations,) * 2, np.nan)
        transition[among] = fitted * (1 if gaps else pairs.sum() / (pairs.sum() - 1))
        sums["now"][usable] -= np.vecdot(fitted, lag1)
        estimates = {
            "sigma2": sums["now"] / pairs.sum(),
            "n_obs": np.full(self.locations, pairs.sum(), np.int32),
            "status": np.full(self.locations, Status.ESTIMATED | Status.GAPS * gaps, np.int16),
        }
        attrs = attributes("transition") | numbering(space.panels[0].space)
        matrix = xr.Variable(("target", "source"), transition, attrs)
        return as_variables(space, estimates, found) | {"transition": matrix}
