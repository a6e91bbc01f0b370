"""The course of a fit: open, plan, passes over the tiles, publish."""

import logging
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Plan
from sdpd_dask.engine.workspace import Workspace, layout_digest
from sdpd_dask.errors import InputError, some, warn
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.models.base import Model, Variables
from sdpd_dask.models.choosing import choose_model, is_latent, refuse_mismatch
from sdpd_dask.models.classic import covariates
from sdpd_dask.models.correlated import Correlated
from sdpd_dask.models.from_covariances import Covariances, FromCovariances
from sdpd_dask.models.job import Job, Outcome
from sdpd_dask.models.lags import LatentLags
from sdpd_dask.models.survey import survey
from sdpd_dask.options import FitOptions, PanelOptions
from sdpd_dask.panel import Identity, Panel, open_panel
from sdpd_dask.panel.space import Space
from sdpd_dask.results.store import EAGER_BYTES
from sdpd_dask.results.variables import VARIABLES, on_grid
from sdpd_dask.storage import Place
from sdpd_dask.weights import Weights, resolve_weights
from sdpd_dask.weights.carried import NAMES, weights_variables
from sdpd_dask.weights.matrix import matrix_digest, normalized, restricted

log = logging.getLogger(__name__)


def open_panels(data: Any, exog: tuple[str, ...], options: PanelOptions) -> list[Panel]:
    """The panel, and those of its covariates."""
    if exog and isinstance(data, xr.DataArray | np.ndarray):
        raise InputError("exog names variables: give a Dataset, a long table or a file as the data")
    panels = [open_panel(data, options)]
    for name in covariates(exog):
        panels.append(open_panel(data, options.model_copy(update={"var": name})))
        unlike = (panels[-1].space.dims, panels[-1].time.steps) != (
            panels[0].space.dims,
            panels[0].time.steps,
        )
        if unlike or name == panels[0].name:
            raise InputError(
                f"the covariate {name!r} must be another variable over the same dimensions"
            )
    return panels


class Fit:
    """A fit whose input, weights and output have been checked. Nothing is written until `run`."""

    def __init__(self, data: Any, weights: Any, options: FitOptions) -> None:
        refuse_mismatch(weights, options)
        self.options, self.supplied = options, None
        if options.covariances:
            self.supplied = Covariances.open(options.covariances, options.storage_options)
        self.panels: list[Panel] = []
        if data is None and self.supplied is not None:
            self.space = self.supplied.space()
            self.model: Model = FromCovariances(self.supplied)
        else:
            self.panels = open_panels(data, options.exog, options)
            self.space = self.panels[0].space
            seasons = self.panels[0].time.seasons(options.anomalies, options.detrend)[0]
            self.seasons = seasons.number
            _warn_of_odd_cycle(seasons, options)
            self.model = choose_model(self.panels[0], weights, options, self.supplied)
        _refuse_clashes(self.space, [*VARIABLES, *NAMES, "link", options.anomalies])

        #: W is None if there is none, if it is latent, or until `correlated` has found it.
        self.weights: Weights | None = None
        self.correlated: Correlated | None = None
        source = weights if options.model != "var" else "none"
        if isinstance(source, str) and source.startswith("correlation") and not self.panels:
            raise InputError("correlation weights need the data: give them, or supply a matrix")
        if isinstance(source, str) and source.startswith("correlation:"):
            self.correlated = Correlated.parse(source, self.space.size)
        elif options.model != "var" and not is_latent(source):
            self.weights = resolve_weights(source, self.space, options)
        self.source = self.weights.identity if self.weights else Identity(source, source)
        inputs = [identity for panel in self.panels for identity in panel.inputs]
        inputs += [self.source, *(self.supplied.identities if self.supplied else [])]
        self.job = Job("fit", options, inputs, options.decisive(defaults=False))

    @cached_property
    def plan(self) -> Plan:
        """For a sparse Ŵ, the plan for finding it: the fit's own depends on what is found."""
        if not self.panels:
            raise InputError("a fit from covariances alone runs in this process, and has no plan")
        needs = (self.correlated or self.model).needs(self.panels[0].time.steps, self.seasons)
        return self.job.plan(self.panels, self.weights and self.weights.matrix, needs)

    def run(self) -> Outcome:
        if self.job.up_to_date:
            return self.job.run(None)
        if not self.panels:
            return self.job.run(self._work_without_data)
        facts = self.plan.describe()
        log.info(
            "fitting {locations:,} locations × {steps:,} steps in {tiles} tile(s)".format(**facts)
        )
        return self.job.run(self._work, self.plan)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        plan, weights, options = self.plan, self.weights, self.options
        if self.correlated is not None:
            space = Workspace(self.panels[:1], plan, self.job.runner, scratch / "correlations")
            space.prepare()
            survey(space, options, self.correlated.summarise, quiet=True)
            weights = Weights(self.correlated.matrix(space), self.source, "l2")
            needs = self.model.needs(self.panels[0].time.steps, self.seasons)
            plan = self.job.plan(self.panels, weights.matrix, needs)
            scratch /= layout_digest(plan)[:16]
        space = Workspace(self.panels, plan, self.job.runner, scratch)
        space.prepare()
        found = survey(space, options, None if self.supplied else self.model.summarise)
        matrix, carried, about = self._final_weights(weights, found.usable)
        if matrix is not None:
            space.give_weights(matrix)
        variables = self.model.estimate(space, found, matrix) | found.variables | carried
        if isinstance(lags := getattr(self.model, "lags", None), LatentLags):
            about["normalize"] = "l2" if lags.scaled else "none"
            variables |= lags.variables(space)
            if draft is None and variables["weights_factor"].nbytes > EAGER_BYTES:
                log.info("the latent W is as large as the panel, so only an output would keep it")
                del variables["weights_factor"]
        return self._dataset(variables, about, plan.describe() | {"resumed_tasks": space.resumed})

    def _work_without_data(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        assert self.supplied is not None
        status = self.supplied.status()
        matrix, carried, about = self._final_weights(self.weights, status == 0)
        estimates = self.supplied.estimate(matrix, status == 0)
        for name, values in estimates.items():
            blank = np.nan if values.dtype.kind == "f" else status[status != 0] * (name == "status")
            values[status != 0] = blank
        return self._dataset(on_grid(estimates, self.space) | carried, about, None)

    def _final_weights(
        self, weights: Weights | None, usable: np.ndarray
    ) -> tuple[csr_array, Variables, dict[str, Any]]:
        """W as it is fitted, as the result carries it, and as provenance records it."""
        about: dict[str, Any] = {"source": self.source.name, "normalize": "none"}
        if weights is None:
            return None, {}, about
        about["normalize"] = scaling = weights.scaling(self.options.normalize)
        matrix = normalized(restricted(weights.matrix, usable), scaling)
        if matrix.nnz == 0:
            warn("W links no usable locations, so each is an island: check the weights")
        about |= {"links": matrix.nnz, "sha256": matrix_digest(matrix)}
        return matrix, weights_variables(matrix, self.space), about

    def _dataset(self, variables: Variables, weights: dict[str, Any], plan: Any) -> xr.Dataset:
        options, panel = self.options, self.panels[0] if self.panels else None
        resolved = {"normalize": weights["normalize"]} | self.model.resolved()
        if panel is not None:
            resolved |= {"var": panel.name, "time_dim": panel.time.dim}
        attrs = self.job.attrs(
            f"fit the {options.model} model to {panel.identity.name if panel else 'covariances'}",
            options=options.decisive(defaults=True) | resolved,
            input=panel and panel.describe() | {"options": options.given_for_reading()},
            weights=weights,
            cluster=self.job.runner.describe(),
            plan=plan,
        )
        _refuse_clashes(
            self.space,
            list({dim for v in variables.values() for dim in v.dims} - {*self.space.dims}),
        )
        return xr.Dataset(variables, self.space.coords.coords, attrs)


def _warn_of_odd_cycle(seasons: Seasons, options: FitOptions) -> None:
    """The classic model counts the degrees of freedom that a cycle takes, and the others do not."""
    if options.anomalies and seasons.number == 1:
        warn(f"all times have the same {options.anomalies}, so only the mean is removed")
    elif options.anomalies and 0 < seasons.kept < 0.78 and options.model != "classic":
        warn(
            f"with so few cycles, removing their means makes sigma2 {1 - seasons.kept:.0%} too "
            f"small and the standard errors {1 - seasons.kept**0.5:.0%}: use a longer span, or "
            "coarser anomalies"
        )


def _refuse_clashes(space: Space, ours: Sequence[Any]) -> None:
    theirs = {*space.coords.variables, *space.coords.sizes}
    if clashes := [name for name in ours if name in theirs]:
        raise InputError(f"the result needs the name {some(clashes)}: rename that coordinate")
    if odd := [name for name in theirs if "/" in str(name) or str(name).startswith((".", "__"))]:
        raise InputError(f"Zarr cannot store the name {some(odd)}: rename that coordinate")
