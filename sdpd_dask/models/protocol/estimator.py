"""How a model is estimated: what its passes need, and the passes themselves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.identity import Identity
from sdpd_dask.engine import Kept, Needs, Run, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.kernels.series import Series
from sdpd_dask.panel.space.locations import Space

First = TypeVar("First")


class Estimated(NamedTuple):
    #: A NamedTuple of arrays with a row for each location, as a pass kept it or in memory. Its
    #: fields are among the model's `variables`. Rows of unusable locations are blanked later.
    local: Kept[Any] | tuple[Any, ...]
    #: Any variables of other shapes.
    other: Mapping[str, xr.Variable] = {}
    #: What the "auto" options came to, for the provenance.
    resolved: Mapping[str, Any] = {}


class Estimator(ABC, Generic[First]):
    """A pass may be one of its methods, so it should hold only a few small settings."""

    @property
    def inputs(self) -> Sequence[Identity]:
        """What it reads besides the panel and W."""
        return ()

    @abstractmethod
    def needs(self, steps: int, seasons: int) -> Needs:
        """Its passes, and the memory and scratch space that they take."""

    def first_pass(self, tile: Tile, series: Series) -> First:
        """Its own outputs from the pass that finds the baselines, which has no W and no halo.

        An estimator that has none leaves this out, and gets None as `first`.
        """
        raise NotImplementedError

    @abstractmethod
    def estimate(self, run: Run, baselines: Baselines, first: First) -> Estimated:
        """The remaining passes. Each tile has its rows of W by now."""


class EstimatorWithoutData(Estimator[None]):
    """One that can also work from something else than the panel, in this process."""

    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def status(self) -> np.ndarray:
        """Zero where a location is usable."""

    @abstractmethod
    def estimate_alone(self, weights: csr_array, usable: np.ndarray) -> Estimated: ...
