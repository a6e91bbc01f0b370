"""What a model declares, and what can be asked of a fit without knowing which model it is."""

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Kept, Run, Tile
from sdpd_dask.engine.passes.lags import Batch
from sdpd_dask.kernels.dynamics.simulation import Process
from sdpd_dask.kernels.dynamics.solvers import Pencil
from sdpd_dask.kernels.dynamics.transition import Dynamics
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.protocol.estimator import Estimator, EstimatorWithoutData
from sdpd_dask.models.registry import MODELS
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.result import Result
from sdpd_dask.results.store import as_result
from sdpd_dask.results.variables import Variable


class ResidualRule(Protocol):
    """An input of passes, with which a tile makes a fit's residuals from its own series."""

    def in_tile(self, tile: Tile, series: Series | None) -> Callable[[Batch], np.ndarray]:
        """What gives a batch's ε_2 … ε_T. `series` has the halo, or is None if W is latent."""


class _LinearResiduals(NamedTuple):
    coefficients: Kept[np.ndarray]  #: λ0, λ1, λ2 and any β

    def in_tile(self, tile: Tile, series: Series | None) -> Callable[[Batch], np.ndarray]:
        coefficients = tile.own(self.coefficients)

        def of(batch: Batch) -> np.ndarray:
            y, u, terms = batch.y, batch.u, batch.terms[..., 1:].swapaxes(0, 1)
            regressors, errors = [u[:, 1:], y[:, :-1], u[:, :-1], *terms], y[:, 1:].copy()
            for regressor, coefficient in zip(regressors, coefficients[batch.rows].T, strict=True):
                errors -= coefficient[:, None] * regressor
            return errors

        return of


class Model(Result, ABC):
    """The class is a model, and an instance is a fit of it.

    A model must give `title`, `variables` and `estimator`. The defaults of the rest suit
    y_t = D(λ0) W y_t + D(λ1) y_{t−1} + D(λ2) W y_{t−1} + ε_t, where a λ that it lacks is zero.
    D(λ) is the diagonal matrix of a coefficient, and A* is the matrix that takes y_{t−1} to y_t.
    """

    title: ClassVar[str]
    #: The variables that its estimators may give.
    variables: ClassVar[Mapping[str, Variable]]
    #: The coefficients whose maps and quantiles are shown, each with a caption.
    mapped: ClassVar[Mapping[str, str]] = {
        "lambda0": "λ0: the effect of the neighbours, at the same time",
        "lambda1": "λ1: the memory from one step to the next",
        "lambda2": "λ2: the effect of the neighbours, one step earlier",
    }
    #: Those of `keywords.ParticularKeywords` that it takes.
    takes: ClassVar[Collection[str]] = ()
    #: One that has no W must give its own `dynamics`, and say `why_untestable`.
    has_weights: ClassVar[bool] = True
    #: Whether W may be the latent one of weights="correlation", which has no sparse form.
    allows_latent_weights: ClassVar[bool] = False
    #: Whether each location has coefficients of its own.
    is_local: ClassVar[bool] = True
    #: Whether it imposes λ2 = −λ0 λ1, which makes the λ1 the eigenvalues of A*.
    is_restricted: ClassVar[bool] = False

    # Estimating

    @classmethod
    @abstractmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> Estimator[Any]:
        """The estimator that the options ask for. `latent` says whether W is the latent one."""

    @classmethod
    def variables_for(cls, panel: Panel) -> Mapping[str, Variable]:
        """`variables`, where their units or wording depend on the panel."""
        return cls.variables

    @classmethod
    def estimator_without_data(cls, options: Options) -> EstimatorWithoutData | None:
        return None

    @classmethod
    def common_options(cls, fits: Sequence[Any], engine: Engine) -> dict[str, Any]:
        """Options that the members or windows of one run must agree on, chosen for them all.

        `fits` holds each member's `Fit` of the whole span.
        """
        return {}

    @classmethod
    def refuse_options(cls, given: Collection[str], options: Options) -> None:
        """Raise if some of the options that it `takes` do not go together."""

    # Stepping forward

    @cached_property
    def lambdas(self) -> np.ndarray:
        """λ0, λ1 and λ2 as (3, p), with zero for what was not estimated."""
        found = np.nan_to_num([self.flat(f"lambda{j}") for j in range(3)]) * self.estimated
        if self.is_restricted:
            found[2] = -found[0] * found[1]
        return found

    @cached_property
    def precision(self) -> np.ndarray:
        """1 / σ², and zero where a location has no equation."""
        sigma2 = self.flat("sigma2")
        return 1 / np.where(self.estimated & (sigma2 > 0), sigma2, np.inf)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The fit as S y_t = B y_{t−1} + ε_t."""
        lambda0, lambda1, lambda2 = self.lambdas
        before = Pencil(lambda1, lambda2, self.weights)
        now = Pencil.of(lambda0, self.weights)
        return Dynamics(now, before, self.precision, None, self.shared_shocks)

    def dynamics_of_patch(self, rows: np.ndarray) -> Dynamics | None:
        """The fit cut down to a patch of locations, on which forecasts are validated.

        Validation uses times that the fit has seen, which is fair only if it cannot overfit them.
        Any other fit gives None, and is made again without those times. A fit with covariates
        cannot be made again, since the patch lacks them.
        """
        return self.dynamics.among(rows) if len(self.beta) or not self.is_local else None

    def largest_root(self) -> float:
        """The spectral radius of A* = S⁻¹B. The fit is stable if it is under one."""
        return self.dynamics.largest_root(rounds=200 if self.space.size <= 100_000 else 16)

    def responses(self, shocks: np.ndarray) -> Iterator[np.ndarray]:
        """The response to each column of errors (p, m) that last one step, from step 0 on."""
        response = self.dynamics.now.solve(shocks)
        while True:
            yield response
            response = self.dynamics.step(response)

    def total_response(self, shocks: np.ndarray) -> np.ndarray:
        """The sum of `responses` over all steps, or NaN where that does not converge."""
        return self.dynamics.accumulated(shocks) if self.largest_root() < 1 else shocks * np.nan

    # Residuals and tests

    def residuals(self, run: Run) -> ResidualRule:
        """An input for the run's passes, with which a tile makes its own residuals."""
        return _LinearResiduals(run.keep("coefficients", np.vstack([self.lambdas, self.beta]).T))

    def placebo_options(self) -> dict[str, Any] | None:
        """The options with which `diagnose` fits its placebo: data that have no spillover.

        None if this fit's estimator cannot serve. The paper's is then used on data and placebo.
        """
        return None

    def exchange_options(self) -> dict[str, Any] | None:
        """If it has a map of `exchange`, the options with which the placebo fits that too."""
        return None

    def coarser_options(self) -> list[dict[str, Any]]:
        """If it measures speeds at a scale, the options of the same fit at a few larger ones."""
        return []

    def why_untestable(self) -> str | None:
        """A sentence, if the tests on residuals do not hold for this fit."""
        return None

    # Words

    def better_options(self) -> dict[str, Any]:
        """Options that would improve on this fit, if its model is the right one."""
        return {}

    def advice(self, check: str) -> str | None:
        """A sentence on what to do, where one of `diagnose`'s checks finds fault with this fit."""
        return None

    def typical_speed(self) -> tuple[float, str] | None:
        """The median speed of anomalies and its units, if this fit measures one."""
        return None

    def scale_in_words(self) -> str | None:
        """The scale at which it measures speeds, such as "a scale of 8 cells (8 km)"."""
        return None

    def facts(self) -> dict[str, Any]:
        """What its summary shows besides the status and the quantiles: see `views.summary`."""
        return {}

    # Simulating

    @classmethod
    def simulation_settings(cls, options: Options) -> dict[str, Any]:
        """Check the options of `simulate`, and give those that this model overrides."""
        if options.coefficients is not None:
            raise InputError("coefficients belong to model='classic': use that, or leave them out")
        return {}

    @classmethod
    def draw(cls, links: csr_array, options: Options, rng: np.random.Generator) -> Process:
        """Coefficients for the unscaled W of a simulation."""
        raise InputError(f"the model {options.model!r} cannot be simulated: choose another")


def model_named(name: str) -> type[Model]:
    if name not in MODELS:
        raise InputError(
            f"this release has no model {name!r}, only {some(MODELS, 9)}: upgrade sdpd_dask"
        )
    return pkgutil.resolve_name(MODELS[name])


def model_of(dataset: xr.Dataset, places: tuple[Place, ...] = ()) -> Model:
    return model_named(read_provenance(dataset)["options"]["model"])(dataset, places)


def open_fit(result: Any, storage_options: Mapping[str, Any] | None, truth: bool = False) -> Model:
    """A fit from its Dataset or its store. With `truth`, a simulated panel will do too."""
    kinds = ("fit", "simulation") if truth else ("fit",)
    return model_of(*as_result(result, storage_options, kinds))
