"""The course of a fit, for any model: the baselines, W, the model's passes, and the variables."""

import logging
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.keywords import READING
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, Plan, Run
from sdpd_dask.engine.passes.baselines import Baselines, find_baselines, warn_of_odd_values
from sdpd_dask.engine.passes.correlations import StrongestCorrelations
from sdpd_dask.engine.passes.factors import with_factors
from sdpd_dask.kernels.scaling import normalized
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.models.protocol.cycles import warn_of_cycle_left, warn_of_odd_cycle
from sdpd_dask.models.protocol.estimation_pass import blank
from sdpd_dask.models.protocol.estimator import Estimated, Estimator, EstimatorWithoutData
from sdpd_dask.models.protocol.fitted_weights import StoredWeights, stored_matrix, stored_stencil
from sdpd_dask.models.protocol.keywords import FITTING, PARTICULAR
from sdpd_dask.models.protocol.model import Model, model_named, model_of
from sdpd_dask.models.registry import MODELS
from sdpd_dask.panel.covariates import with_covariates
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import cycle_name
from sdpd_dask.results.baselines import baseline_variables
from sdpd_dask.results.chosen_weights import origin_of, with_origin
from sdpd_dask.results.loading import load_small
from sdpd_dask.results.provenance import Product
from sdpd_dask.results.variables import BASELINES, kept_on_grid, labels, on_grid
from sdpd_dask.weights.carried import NAMES
from sdpd_dask.weights.matrix import restricted
from sdpd_dask.weights.resolve import Weights, resolve_weights

log = logging.getLogger(__name__)

Variables = dict[str, xr.Variable]


class Passes(NamedTuple):
    """What a fit's passes have left in scratch."""

    run: Run
    baselines: Baselines
    estimated: Estimated
    weights: Weights | None
    #: W as it was fitted, unless it is a stencil or latent.
    matrix: csr_array | None
    cycle_left: dict[str, Any] | None


class Fit:
    """A fit whose input, weights and options have been checked. No value has been read yet."""

    def __init__(self, data: Any, weights: Any, options: Options) -> None:
        self.model, self.options = model_named(options.model), options
        source = weights if self.model.has_weights else "none"
        self.is_latent = isinstance(source, str) and source == "correlation"
        self._refuse_mismatch(source)

        self.panel: Panel | None = None
        self.estimator: Estimator[Any]
        if data is None and (alone := self.model.estimator_without_data(options)):
            self.estimator, self.space = alone, alone.space()
        else:
            panel = with_covariates(open_panel(data, options), data, options.exog, options)
            self.panel = panel = panel.transformed(options.transform)
            self.space = panel.space
            self.seasons = panel.time.seasons(options.anomalies, options.detrend)[0]
            if not options.given.get("window"):  # Or each window warns for itself.
                warn_of_odd_cycle(self.seasons, options.anomalies, self.model.is_local)
            self.estimator = self.model.estimator(panel, options, self.is_latent)
        self._refuse_clashes(
            [*self.model.variables, *BASELINES, *NAMES, "link", cycle_name(options.anomalies)]
        )

        #: None if the model has no W, if W is latent, or if `correlations` have yet to give it.
        self.weights: Weights | None = None
        self.correlations: StrongestCorrelations | None = None
        if isinstance(source, str) and source.startswith("correlation") and not self.panel:
            raise InputError("correlation weights need the data: give them, or supply a matrix")
        if isinstance(source, str) and source.startswith("correlation:"):
            self.correlations = StrongestCorrelations.parse(source, self.space.size)
        elif self.model.has_weights and not self.is_latent:
            self.weights = resolve_weights(source, self.space, options)
            self.weights.warn_if_unscaled(options.normalize)
        self.source = self.weights.identity if self.weights else Identity(source, source)
        self.origin = origin_of(source, self.source, options.storage_options)

    @property
    def inputs(self) -> list[Identity]:
        return [*(self.panel.inputs if self.panel else ()), self.source, *self.estimator.inputs]

    def change_options(self, changes: Mapping[str, Any]) -> None:
        """Change options of the estimator. The panel and W stay as they were opened."""
        assert self.panel is not None
        self.options = self.options.replace(**changes)
        self.estimator = self.model.estimator(self.panel, self.options, self.is_latent)

    def plan(self, engine: Engine) -> Plan | None:
        """The fit's plan. If W must first be found from the data, it is the plan for that."""
        if not self.panel:
            return None
        first = self.correlations or self.estimator
        needs = first.needs(self.panel.time.steps, self.seasons.number)
        return engine.plan(self.panel, self.weights and self.weights.links, needs)

    def fitted(self, engine: Engine) -> Model:
        """The fit as a step of a larger job, in whose scratch its largest variables stay."""
        product = self.estimate(engine, self.plan(engine))
        return model_of(load_small(product.finished("fit")))

    def seasons_less_factors(self, engine: Engine) -> Seasons:
        """All that is removed from each series. Finding any factors takes a reading."""
        assert self.panel is not None
        count = self.estimator.removed_factors(self.options)
        return with_factors(engine.within("factors"), self.panel, self.seasons, count)

    def run_passes(self, engine: Engine, plan: Plan) -> Passes:
        """Find W if need be, then the baselines, and then the estimates."""
        assert self.panel is not None
        message = "fitting {locations:,} locations × {steps:,} steps in {tiles} tile(s)"
        log.info(message.format(**plan.describe()))
        weights, estimator, seasons = (
            self.weights,
            self.estimator,
            self.seasons_less_factors(engine),
        )
        engine = engine if seasons is self.seasons else engine.within("less-factors")
        if self.correlations is not None:
            run = engine.within("correlations").start(self.panel.alone(), plan, seasons)
            weights = Weights(self.correlations.matrix(run), self.source, "l2")
            needs = estimator.needs(run.steps, self.seasons.number)
            plan = engine.plan(self.panel, weights.matrix, needs)
            engine = engine.within(plan.digest[:16])

        run = engine.start(self.panel, plan, seasons)
        if plan.stencil:
            run.use_stencil(self._scaling(weights), None)
        baselines, first = find_baselines(run, estimator.first_pass)
        matrix = None
        if plan.stencil:
            if baselines.counts.value.usable < self.space.size:
                run.use_stencil(self._scaling(weights), baselines.spreads)
        elif weights:
            usable = run.collect(baselines.usable)
            if nearest := weights.among(usable):
                self.weights = nearest  # Its tiles have other halos, so the run starts again.
                again = self.plan(engine := engine.within("usable"))
                assert again is not None
                return self.run_passes(engine, again)
            run.use_weights(matrix := self._final_matrix(weights, usable))
        warn_of_odd_values(run, baselines)
        cycle = warn_of_cycle_left(baselines.sample.value, self.panel.time, self.options.anomalies)
        estimated = estimator.estimate(run, baselines, first)
        return Passes(run, baselines, estimated, weights, matrix, cycle)

    def estimate(self, engine: Engine, plan: Plan | None) -> Product:
        """Run all passes, and label their outputs as the variables of a result."""
        if plan is None or self.panel is None:
            return self._estimate_without_data(engine)
        run, baselines, estimated, weights, matrix, cycle = self.run_passes(engine, plan)
        local, row_links, _ = estimated.local
        table = self.model.variables_for(self.panel)
        variables = kept_on_grid(run, local, self.panel.units, table) | dict(estimated.other)
        variables |= baseline_variables(run, baselines, self.options.anomalies)
        variables |= labels("exog", self.options.exog)
        stored = None if matrix is None else stored_matrix(matrix, self.space)
        if row_links is not None:
            stored = stored_stencil(run, baselines, self._scaling(weights), row_links.value)
        about_plan = run.plan.describe() | {"resumed_tasks": run.resumed}
        product = self._product(engine, variables, estimated.resolved, weights, stored, about_plan)
        product.facts["cycle_left"] = cycle
        return product

    def _estimate_without_data(self, engine: Engine) -> Product:
        assert isinstance(self.estimator, EstimatorWithoutData)
        assert self.weights is not None
        status = self.estimator.status()
        matrix = self._final_matrix(self.weights, status == 0)
        estimates = blank(self.estimator.estimate_alone(matrix, status == 0), status)
        variables = on_grid(estimates, self.space, None, self.model.variables)
        stored, resolved = stored_matrix(matrix, self.space), {"root_selection": "exact"}
        return self._product(engine, variables, resolved, self.weights, stored, None)

    def _scaling(self, weights: Weights | None) -> str:
        if weights is not None:
            return weights.scaling(self.options.normalize)
        return "l2" if self.is_latent and self.options.normalize != "none" else "none"

    def _final_matrix(self, weights: Weights, usable: np.ndarray) -> csr_array:
        return normalized(restricted(weights.matrix, usable), self._scaling(weights))

    def _product(
        self,
        engine: Engine,
        variables: Variables,
        resolved: Mapping[str, Any],
        weights: Weights | None,
        stored: StoredWeights | None,
        plan: dict[str, Any] | None,
    ) -> Product:
        options, panel = self.options, self.panel
        about_weights = {"source": self.source.name, "normalize": self._scaling(weights)}
        if weights and stored:
            variables |= stored.variables
            about_weights |= {"matched": weights.matched} if weights.matched else {}
            about_weights |= stored.facts
            if not stored.facts["links"]:
                warn("W links no usable locations, so each is an island: check the weights")
        self._refuse_clashes(
            {dim for v in variables.values() for dim in v.dims} - {*self.space.dims}
        )
        resolved = {"normalize": about_weights["normalize"], **resolved}
        if panel is not None:
            resolved |= {"var": panel.name, "time_dim": panel.time.dim}
        reading = options.recorded(READING, defaults=False)
        decisive = [name for name, option in FITTING.items() if option.decides]
        facts = {
            "options": options.recorded(decisive, defaults=True) | resolved,
            "input": panel and panel.describe() | {"options": reading},
            "weights": with_origin(about_weights, self.origin, panel.describe() if panel else None),
            "cluster": engine.runner.describe(),
            "plan": plan,
        }
        subject = panel.identity.name if panel else "covariances"
        action = f"fit the {options.model} model to {subject}"
        coords = self.space.coords.assign_coords(self.weights.outlines if self.weights else {})
        return Product(xr.Dataset(variables, coords.coords), action, facts)

    def _refuse_mismatch(self, weights: object) -> None:
        options, given = self.options, list(self.options.recorded(PARTICULAR, defaults=False))
        for name in (name for name in given if name not in self.model.takes):
            owners = " or ".join(repr(m) for m in MODELS if name in model_named(m).takes)
            raise InputError(f"{name} belongs to model={owners}: use that, or leave it out")
        self.model.refuse_options(given, options)
        if weights is None:
            raise InputError(
                "the option 'weights' is required: rook, queen, knn:8, distance:250km, "
                "correlation, a file or a matrix"
            )
        sparse_only = [name for name in given if name != "factors"] + [
            f"the {options.model} model"
        ] * (not self.model.allows_latent_weights)
        sparse_only += ["normalize='l1'"] * (options.normalize == "l1")
        if self.is_latent and sparse_only:
            raise InputError(
                f"{sparse_only[0]} needs a sparse W: use weights such as 'correlation:20'"
            )

    def _refuse_clashes(self, ours: Iterable[Any]) -> None:
        theirs = {*self.space.coords.variables, *self.space.coords.sizes}
        if clashes := [name for name in ours if name in theirs]:
            raise InputError(f"the result needs the name {some(clashes)}: rename that coordinate")
        if odd := [name for name in theirs if re.search(r"/|^\.|^__", str(name))]:
            raise InputError(f"Zarr cannot store the name {some(odd)}: rename that coordinate")
