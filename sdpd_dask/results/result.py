"""`Result`: a fit's Dataset seen as plain arrays over its p locations, whichever model made it.

A Dataset has the shape of the user's grid, while forecasts, diagnoses and views compute with
vectors and with W as a matrix. Every model's class derives from `Result`.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.storage import Place
from sdpd_dask.kernels.dynamics.solvers import Operator
from sdpd_dask.kernels.factors import SharedShocks
from sdpd_dask.kernels.seasons import level_in_season, nearest_recorded
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.time.axis import PERIODS, cycle_name, season_of
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.stacks import single
from sdpd_dask.results.variables import location_status
from sdpd_dask.weights.carried import location_dims, weights_operator


class Result:
    def __init__(self, dataset: xr.Dataset, places: tuple[Place, ...] = ()) -> None:
        """`places` holds the store that it was read from, if any."""
        self.dataset, self.places = single(dataset), places
        self.provenance = read_provenance(self.dataset)
        #: The options of the fit, as its provenance records them.
        self.options: dict[str, Any] = self.provenance["options"]

    @cached_property
    def space(self) -> Space:
        like = self.dataset["location_status" if "location_status" in self.dataset else "sigma2"]
        return Space.of(self.dataset, like, tuple(location_dims(self.dataset)))

    @cached_property
    def identity(self) -> Identity:
        numbers = (self.flat(f"lambda{j}") for j in range(3))
        name = str(self.places[0]) if self.places else "a result in memory"
        return Identity(name, digest(self.dataset.attrs["provenance"], *numbers), self.places)

    @property
    def units(self) -> str | None:
        return (self.provenance.get("input") or {}).get("units")

    @property
    def fitted_units(self) -> str | None:
        """The units of the series after any transform."""
        return None if "log" in (self.options.get("transform") or "") else self.units

    @property
    def warnings(self) -> list[str]:
        return self.provenance.get("warnings", [])

    @cached_property
    def beta(self) -> np.ndarray:
        """The covariates' coefficients as (covariates, p), with zero for what was not estimated."""
        rows = [self.space.flat(one) for one in self.dataset.get("beta", ())]
        return np.nan_to_num(np.reshape(rows, (-1, self.space.size))) * self.estimated

    @property
    def factors(self) -> int:
        """How many shared shocks were taken out of the series."""
        return self.dataset.sizes["factor"] if "factor_loading" in self.dataset else 0

    @cached_property
    def shared_shocks(self) -> SharedShocks | None:
        if not self.factors:
            return None
        loadings = [self.space.flat(one) for one in self.dataset["factor_loading"]]
        transition = self.dataset["factor_transition"].to_numpy()
        return SharedShocks(np.nan_to_num(loadings).T * self.estimated[:, None], transition)

    def flat(self, name: str) -> np.ndarray:
        """A variable at every location; NaN if the model has none of that name."""
        if name not in self.dataset:
            return np.full(self.space.size, np.nan)
        return self.space.flat(self.dataset[name])

    @cached_property
    def status(self) -> np.ndarray:
        if "status" not in self.dataset:
            return np.full(self.space.size, Status.ESTIMATED, np.int16)
        return self.space.flat(location_status(self.dataset))

    def flagged(self, flag: Status) -> np.ndarray:
        return self.status & flag > 0

    @cached_property
    def estimated(self) -> np.ndarray:
        return self.flagged(Status.ESTIMATED)

    @cached_property
    def weights(self) -> Operator:
        return weights_operator(self.dataset)

    @property
    def has_links(self) -> bool:
        """Whether there is a sparse W. Unlike `links`, this does not load it."""
        return "weights_value" in self.dataset

    @property
    def links(self) -> csr_array | None:
        """W, if there is one and it is sparse."""
        return self.weights if self.has_links else None

    def seasons(self, panel: Panel) -> Seasons:
        """The season of each of a panel's times, under the fit's choice of cycle and trend."""
        return panel.time.seasons(self.options["anomalies"], self.options["detrend"])[0]

    def labelled(self, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
        return xr.Dataset(variables, self.space.coords.coords)

    def baseline(self, label: pd.Index, step: int, covariate: str | None = None) -> np.ndarray:
        """Each location's mean, cycle and trend at the time `label`, `step` steps after the end."""
        of = "x" if covariate else "y"
        removed = self.dataset.sel(covariate=covariate) if covariate else self.dataset
        level = self.space.flat(removed[f"{of}_mean"])
        if f"{of}_cycle" in removed:
            level = level + self._cycle(removed[f"{of}_cycle"], label, step, np.isfinite(level))
        if f"{of}_trend" in removed:
            middle = (self.provenance["input"]["time"]["steps"] - 1) / 2
            level = level + self.space.flat(removed[f"{of}_trend"]) * (middle + step)
        return level

    def _cycle(
        self, cycle: xr.DataArray, label: pd.Index, step: int, wanted: np.ndarray
    ) -> np.ndarray:
        """Each location's level in the season of one time, even if it never observed that one."""
        anomalies, steps = self.options["anomalies"], self.provenance["input"]["time"]["steps"]
        dim, period = cycle_name(anomalies), PERIODS.get(anomalies, anomalies)
        recorded = cycle[dim].to_numpy()
        season = nearest_recorded(season_of(label, anomalies, steps - 1 + step), recorded, period)
        return level_in_season(
            lambda k: self.space.flat(cycle.isel({dim: k})), season.item(), len(recorded), wanted
        )
