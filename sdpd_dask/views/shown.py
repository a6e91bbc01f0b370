"""`Shown`: one interface to any output that is to be tabulated, exported or drawn.

Fits, forecasts, backtests and plain DataArrays have different variables and dimensions. `Shown`
works out what kind an output is, which dimensions are time and space, and what its data are called,
so that the other views need not.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.storage import Place
from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.models.protocol.model import Model, model_of
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.results.chosen_weights import warning_on_weights
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.stacks import NUMBER, choose, holds_several, single
from sdpd_dask.results.store import as_result
from sdpd_dask.views.words import time_name

#: The dimensions that outputs have besides time and space.
_NOT_SPACE = {"shock", "step", "forecaster", "horizon", "exog", "covariate", "side"}


@dataclass(frozen=True)
class Shown:
    dataset: xr.Dataset
    #: "fit", "forecast" and so on, from the provenance; or "response" or "array", which have none.
    kind: str
    provenance: Mapping[str, Any]
    places: tuple[Place, ...] = ()

    @classmethod
    def open(
        cls,
        output: Any,
        storage_options: Mapping[str, Any] | None = None,
        select: Mapping[str, str] | None = None,
    ) -> "Shown":
        if isinstance(output, Diagnosis):
            output = output.maps
        if isinstance(output, xr.DataArray):
            return cls(output.to_dataset(name=output.name or "value"), "array", {})
        if isinstance(output, xr.Dataset) and "provenance" not in output.attrs:
            if "response" in output:
                return cls(output, "response", {})
            raise InputError(
                "this Dataset is no output of sdpd_dask: give an output as it came, or a DataArray"
            )
        dataset, places = as_result(output, storage_options, ())
        dataset, unknown = choose(dataset, select or {})
        if unknown:
            raise InputError(f"this holds no fits along {some(unknown)}: leave select out")
        if holds_several(dataset) and (NUMBER not in dataset or dataset[NUMBER].size < 2):
            dataset = single(dataset)
        provenance = read_provenance(dataset)
        return cls(dataset, provenance["kind"], provenance, places)

    @cached_property
    def fit(self) -> Model:
        """The output as a fitted model. If it holds several fits, the first of them."""
        return model_of(self.dataset, self.places) if self.count == 1 else self.member(0)[1].fit

    @property
    def count(self) -> int:
        """How many fits it holds, along members or windows. Anything else counts as one."""
        return self.dataset[NUMBER].size if "fits" in self.provenance else 1

    def member(self, number: int) -> tuple[dict[str, str], "Shown"]:
        """One of its fits, with the labels that tell it from the others."""
        if self.count == 1:
            return {}, self
        numbers = self.dataset[NUMBER]
        where = dict(zip(numbers.dims, np.unravel_index(number, numbers.shape), strict=True))
        labels = {str(dim): self.label(numbers[dim][k]) for dim, k in where.items()}
        return labels, Shown.open(self.dataset.isel(where))

    @property
    def warning_on_weights(self) -> str | None:
        """If it is a fit whose W was chosen from the same data, what that does to its errors."""
        return warning_on_weights(self.provenance) if self.kind == "fit" else None

    def warn_of_weights(self) -> None:
        if self.warning_on_weights:
            warn(self.warning_on_weights)

    @property
    def about(self) -> Mapping[str, Any]:
        """The input, as the provenance describes it."""
        return self.provenance.get("input") or {}

    @property
    def main(self) -> xr.DataArray:
        """The variable that holds the values of a panel, a forecast or a response."""
        names = (self.about.get("variable"), "forecast", "y")
        arrays = self.dataset.data_vars
        named = [arrays[name] for name in names if name in arrays]
        return max([*named, *arrays.values()], key=lambda array: array.ndim)

    @property
    def is_matrix(self) -> bool:
        """Whether it is a covariance or a transition matrix, between pairs of locations."""
        pairs = [("location", "other"), ("target", "source")]
        return self.kind in ("array", "covariance") and self.main.dims in pairs

    @property
    def is_inference(self) -> bool:
        """Whether `average` or `compare` made it."""
        return self.kind in ("average", "comparison")

    @property
    def is_regional(self) -> bool:
        """Whether it has a value for each region, or one for them all, and so no maps."""
        return self.is_inference and "by_area" in self.provenance

    @cached_property
    def time_dim(self) -> str | None:
        dim = (self.about.get("time") or {}).get("dim", "time")
        if dim in self.dataset.dims:
            return dim
        is_panel = self.kind == "array" and (self.main.ndim == 3 or self.main.name == "residuals")
        return str(self.main.dims[0]) if is_panel and self.main.ndim > 1 else None

    @cached_property
    def space(self) -> Space:
        if self.kind == "fit":
            return self.fit.space
        if self.is_regional:
            raise InputError("means over regions are no map: write .csv, .parquet, .xlsx or .nc")
        dims = tuple(self.about.get("space", ()))
        if not dims or self.kind == "covariance" or not set(dims) <= set(self.dataset.dims):
            others = {self.time_dim, *_NOT_SPACE}
            dims = tuple(str(dim) for dim in self.main.dims if dim not in others)
        if len(dims) not in (1, 2):
            raise InputError(
                f"space has one or two dimensions, and this has {list(dims)}: select with .sel"
            )
        nothing = np.broadcast_to(0, [self.dataset.sizes[dim] for dim in dims])
        coords = {n: v for n, v in self.dataset.coords.items() if set(v.dims) <= set(dims)}
        mappings = [n for n, v in self.dataset.variables.items() if _is_grid_mapping(v)]
        attrs = {"grid_mapping": mappings[0]} if mappings else {}
        return Space.of(self.dataset, xr.DataArray(nothing, coords, dims, attrs=attrs), dims)

    def flat(self, array: xr.DataArray) -> np.ndarray:
        """A variable's values, with space flattened into the last axis."""
        values = array.transpose(..., *self.space.dims).to_numpy()
        return values.reshape(*values.shape[: values.ndim - len(self.space.dims)], -1)

    def at(self, array: xr.DataArray, location: int) -> xr.DataArray:
        place = np.unravel_index(location, self.space.shape)
        return array.isel(dict(zip(self.space.dims, place, strict=True)))

    def label(self, coordinate: xr.DataArray) -> str:
        """One label of a dimension, as text."""
        return time_name(pd.Index(coordinate.to_numpy().ravel())[0], self.about.get("time"))

    @property
    def are_cells(self) -> bool:
        """Whether a list of locations tiles a surface, as a mesh does and stations do not."""
        weights = self.provenance.get("fit", self.provenance).get("weights") or {}
        return str(weights.get("source")) in ("rook", "queen") or self.space.size > 5000

    @property
    def subject(self) -> str:
        """The variable and its units."""
        name = self.about.get("variable") or (self.kind == "array" and self.main.name)
        units = self.about.get("units") or (self.kind == "array" and self.main.attrs.get("units"))
        is_one_file = self.about.get("files") == 1
        name = name or (PurePosixPath(self.about["source"]).name if is_one_file else "the data")
        return f"{name}" + (f" ({units})" if units else "")


def _is_grid_mapping(variable: xr.Variable) -> bool:
    return bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(variable.attrs))
