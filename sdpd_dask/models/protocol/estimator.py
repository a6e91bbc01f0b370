"""How a model is estimated: what its passes need, and the passes themselves."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Needs, Run, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.protocol.estimation_pass import LocalEstimates
from sdpd_dask.panel.space.locations import Space

First = TypeVar("First")


class Estimated(NamedTuple):
    #: What `estimation_pass` gave. Its names are among the model's `variables`.
    local: LocalEstimates
    #: Any variables of other shapes.
    other: Mapping[str, xr.Variable] = {}
    #: What the "auto" options came to, for the provenance.
    resolved: Mapping[str, Any] = {}


class Estimator(ABC, Generic[First]):
    """One way to fit a model. Its methods go to the workers, so it holds only small settings.

    One that is a dataclass with the field `with_influence` can serve `influence_of`.
    """

    @property
    def inputs(self) -> Sequence[Identity]:
        """What it reads besides the panel and W."""
        return ()

    def removed_factors(self, options: Options) -> int:
        """How many shared shocks are taken out of the series before it sees them."""
        return options.factors or 0

    @abstractmethod
    def needs(self, steps: int, seasons: int) -> Needs:
        """Its passes, and the memory and scratch space that they take."""

    def first_pass(self, tile: Tile, series: Series) -> First | None:
        """Its own outputs from the pass that finds the baselines, which has no W and no halo.

        `estimate` gets them as `first`.
        """
        return None

    @abstractmethod
    def estimate(self, run: Run, baselines: Baselines, first: First) -> Estimated:
        """Run the remaining passes, ending in `estimation_pass`. Each tile has its W by now."""


class EstimatorWithoutData(Estimator[None]):
    """An estimator that can also work without a panel, from supplied covariances."""

    @abstractmethod
    def space(self) -> Space: ...

    @abstractmethod
    def status(self) -> np.ndarray:
        """Zero where a location is usable."""

    @abstractmethod
    def estimate_alone(self, weights: csr_array, usable: np.ndarray) -> Estimates: ...
