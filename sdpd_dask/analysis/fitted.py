"""A result as flat arrays and matrices, whichever model made it."""

import contextlib
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.errors import InputError, some, warn
from sdpd_dask.kernels.dynamics import Dynamics
from sdpd_dask.kernels.linear import Operator, Pencil
from sdpd_dask.kernels.status import Status
from sdpd_dask.panel import Identity
from sdpd_dask.panel.cf import is_periodic_angle
from sdpd_dask.panel.panel import digest
from sdpd_dask.panel.space import Space
from sdpd_dask.panel.time import PERIODS, season_of
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.store import Stored, as_result
from sdpd_dask.results.variables import location_status
from sdpd_dask.storage import Place
from sdpd_dask.weights.carried import location_dims, weights_operator


class Fitted:
    def __init__(
        self, result: Any, storage_options: Mapping[str, Any] | None = None, truth: bool = False
    ) -> None:
        """With `truth`, a simulated panel's own coefficients will do too."""
        kinds = ("fit", "simulation") if truth else ("fit",)
        self.dataset, self.places = as_result(result, storage_options, kinds)
        self.provenance = read_provenance(self.dataset)
        self.options: dict[str, Any] = self.provenance["options"]
        self.model: str = self.options["model"]
        dims = tuple(location_dims(self.dataset))
        like = self.dataset["location_status" if "location_status" in self.dataset else "sigma2"]
        self.space = Space.of(self.dataset, like, dims)

    @property
    def identity(self) -> Identity:
        numbers = (self.flat(f"lambda{j}") for j in range(3))
        name = str(self.places[0]) if self.places else "a result in memory"
        return Identity(name, digest(self.dataset.attrs["provenance"], *numbers), self.places)

    @property
    def units(self) -> str | None:
        return (self.provenance.get("input") or {}).get("units")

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
        if self.model == "var":
            return csr_array((self.space.size,) * 2)
        return weights_operator(self.dataset)

    @property
    def links(self) -> csr_array | None:
        """W, if it is sparse."""
        return self.weights if self.model != "var" and isinstance(self.weights, csr_array) else None

    @cached_property
    def lambdas(self) -> np.ndarray:
        """λ0, λ1 and λ2 as (3, p), with zero for what was not estimated."""
        found = np.nan_to_num([self.flat(f"lambda{j}") for j in range(3)]) * self.estimated
        if self.model == "stationary":
            found[2] = -found[0] * found[1]
        return found

    @cached_property
    def dynamics(self) -> Dynamics:
        lambda0, lambda1, lambda2 = self.lambdas
        before: Pencil | np.ndarray = Pencil(lambda1, lambda2, self.weights)
        if self.model == "var":
            before = np.nan_to_num(self.dataset["transition"].transpose("target", "source").values)
        sigma2 = self.flat("sigma2")
        precision = 1 / np.where(self.estimated & (sigma2 > 0), sigma2, np.inf)
        return Dynamics(Pencil.of(lambda0, self.weights), before, precision)

    def baseline(self, label: pd.Index, step: int) -> np.ndarray:
        """What the fit would remove at one time, which is `step` steps after its own last."""
        level = self.flat("y_mean")
        if "y_cycle" in self.dataset:
            level = level + self._cycle(label, np.isfinite(level))
        if "y_trend" in self.dataset:
            middle = (self.provenance["input"]["time"]["steps"] - 1) / 2
            level = level + self.flat("y_trend") * (middle + step)
        return level

    def _cycle(self, label: pd.Index, wanted: np.ndarray) -> np.ndarray:
        """The season's mean; or where it was never observed, that of the nearest which were."""
        dim, found = self.options["anomalies"], np.where(wanted, np.nan, 0)
        apart = (self.dataset[dim].to_numpy() - season_of(label, dim)) % PERIODS[dim]
        apart = np.minimum(apart, PERIODS[dim] - apart)
        for distance in np.unique(apart):
            maps = self.dataset["y_cycle"].transpose(dim, ...)[np.flatnonzero(apart == distance)]
            near = np.array([self.space.flat(one) for one in maps])[:, lacking := np.isnan(found)]
            found[lacking] = np.where(np.isnan(near), near[::-1], near).mean(axis=0)
            if not np.isnan(found).any():
                break
        return found

    def numbers(self, locations: Any) -> np.ndarray:
        """Location numbers, from numbers, ids, or mappings of coordinates."""
        if isinstance(locations, slice):
            return np.arange(self.space.size)[locations]
        listed = [locations] if is_one(locations) else list(np.asarray(locations, object).ravel())
        if not listed:
            raise InputError("no location was given: give at least one")
        ids = self.space.ids()
        places = {} if ids is None else {str(label): k for k, label in enumerate(ids)}
        return np.array([self._number(one, places) for one in listed])

    def _number(self, location: Any, places: dict[str, int]) -> int:
        if isinstance(location, Mapping):
            return self._nearest(location)
        whole = type(location) is int or isinstance(location, np.integer)
        if whole and 0 <= location < self.space.size:
            if places.get(str(location), location) != location:
                warn("whole numbers are taken as positions, from 0: give ids as text, like '5'")
            return int(location)
        if str(location) in places:
            return places[str(location)]
        if isinstance(location, str) and places:
            raise InputError(f"there is no location {location!r}: the ids are {some(places)}")
        raise InputError(
            f"{location!r:.60} is no location: give a number from 0 to {self.space.size - 1:,}, "
            "an id, or coordinates such as {'lat': 40, 'lon': 320}"
        )

    def _nearest(self, where: Mapping[str, Any]) -> int:
        known, distance = {str(v.name): v for v in self.space.located}, np.zeros(self.space.size)
        for name, value in where.items() or [("", 0)]:
            if name not in known:
                raise InputError(f"there is no coordinate {name!r}: choose from {some(known)}")
            values = self.space.flat(known[name])
            if values.dtype.kind not in "iuf":
                distance[values.astype(str) != str(value)] = np.inf
                continue
            apart = np.nan_to_num(np.abs(values - float(value)), nan=np.inf)
            if is_periodic_angle(known[name]):
                apart = np.minimum(apart % 360, -apart % 360)
            widest = np.diff(np.unique(values[np.isfinite(values)])).max(initial=0)
            distance += apart**2 if apart.min() <= widest else np.inf
        if not np.isfinite(distance.min()):
            raise InputError(f"no location lies near {dict(where)}: check the coordinates")
        return int(distance.argmin())


def is_one(locations: Any) -> bool:
    return isinstance(locations, Mapping) or np.isscalar(locations)


def is_fit(candidate: Any, storage_options: Mapping[str, Any] | None) -> bool:
    if not isinstance(candidate, xr.Dataset | str | os.PathLike):
        return False
    if not isinstance(candidate, xr.Dataset):
        stored = Stored.current(Place.of(candidate, storage_options))
        return stored is not None and stored.provenance["kind"] == "fit"
    with contextlib.suppress(InputError):
        return read_provenance(candidate)["kind"] == "fit"
    return False
