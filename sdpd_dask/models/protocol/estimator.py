"""How a model is estimated: what its passes need, and the passes themselves."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.identity import Identity
from sdpd_dask.engine import Kept, Needs, Run, Tile
from sdpd_dask.engine.passes.baselines import Baselines, find_baselines, nothing_more
from sdpd_dask.kernels.series import Series
from sdpd_dask.panel.space.locations import Space

First = TypeVar("First")


class LastPass(NamedTuple):
    """A pass "estimate" that is yet to run. The same tasks then finish the fit, which saves one."""

    #: From a tile and the inputs to its own rows of `Estimated.local`.
    function: Callable[..., Any]
    inputs: tuple[Any, ...]


class Estimated(NamedTuple):
    #: A NamedTuple of arrays with a row for each location: in memory, kept, or still to be found.
    #: Its fields are among the model's `variables`. Rows of unusable locations are blanked later.
    local: Kept[Any] | LastPass | tuple[Any, ...]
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

    def survey(self, run: Run) -> tuple[Baselines, Any]:
        """Run that pass. An estimator that must give it inputs replaces this instead."""
        joins_in = type(self).first_pass is not Estimator.first_pass
        return find_baselines(run, self.first_pass if joins_in else nothing_more)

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
