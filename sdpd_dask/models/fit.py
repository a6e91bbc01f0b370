"""Fitting a model: open, plan, two passes over the tiles, publish."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import xarray as xr

from sdpd_dask.engine.planner import Plan
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError, some
from sdpd_dask.models.instruments import Instruments
from sdpd_dask.models.job import Job, Outcome
from sdpd_dask.models.stationary import Stationary
from sdpd_dask.models.survey import survey, warn_of_no_links
from sdpd_dask.options import FitOptions
from sdpd_dask.panel import open_panel
from sdpd_dask.results.provenance import provenance_attrs
from sdpd_dask.results.variables import VARIABLES
from sdpd_dask.storage import Place
from sdpd_dask.weights import resolve_weights
from sdpd_dask.weights.carried import NAMES, weights_variables
from sdpd_dask.weights.matrix import matrix_digest, normalized, restricted

log = logging.getLogger(__name__)


def fit(
    data: Any,
    weights: Any,
    *,
    var: str | None = None,
    time_dim: str | None = None,
    model: Literal["stationary"] = "stationary",
    estimator: Literal["quadratic"] = "quadratic",
    anomalies: Literal["month", "dayofyear", "hour"] | None = None,
    detrend: bool = False,
    normalize: Literal["auto", "l1", "l2", "none"] = "auto",
    root_selection: Literal["auto", "exact", "sketch"] = "auto",
    output: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Fit a spatial dynamic panel model, on the active dask client or else on threads.

    With z_t = y_t − D(λ0) W y_t, the stationary model is z_t = D(λ1) z_{t−1} + ε_t.

    Parameters
    ----------
    data
        A DataArray or Dataset; a NumPy or dask array of shape (time, location) or (time, y, x);
        or the path, glob or URL of Zarr stores or NetCDF files.
    weights
        ``"rook"`` or ``"queen"`` on a grid, a p × p matrix, or a file.
    var, time_dim
        The variable and its time dimension, where there is more than one candidate.
    model, estimator
        The model, and the stationary model's estimator.
    anomalies, detrend
        Seasonal means and a linear trend to remove at each location. The mean always is.
    normalize
        How W's rows are scaled, after masked and constant locations are dropped.
    root_selection
        How the quadratic's root is chosen. ``"auto"`` is exact when min(p, T) ≤ 2048.
    output, overwrite
        A Zarr path, URL or store to write, and whether an earlier result there may be replaced.
        If it already holds the result for this input and these options, that is returned.
    **options
        The rest of ``sdpd fit --help``, with underscores: ``select``, ``start``, ``end``,
        ``last``, ``region``, ``missing_values``, ``storage_options``, ``scratch``,
        ``memory_limit``, ``cluster_timeout``.

    Returns
    -------
    xarray.Dataset
        ``lambda0`` and ``lambda1`` with their standard errors, ``sigma2``, ``n_obs`` and
        ``status`` on the input's own grid, with W and what was removed from the series.

    Raises
    ------
    SdpdError
        With the cause and the remedy. An earlier result at ``output`` stays whole.
    """
    named = {name: value for name, value in locals().items() if name in FitOptions.model_fields}
    return Fit(data, weights, FitOptions.parse(named | options)).run().dataset


class Fit:
    """A fit whose input, weights and output have been checked. Nothing is written until `run`."""

    def __init__(self, data: Any, weights: Any, options: FitOptions) -> None:
        self.options = options
        self.panel = panel = open_panel(data, options)
        self.seasons = panel.time.seasons(options.anomalies, options.detrend)[0].number
        _refuse_clashes(panel.space.coords, [*VARIABLES, *NAMES, "link", options.anomalies])
        self.weights = resolve_weights(weights, panel.space, options)
        self.model = Stationary(
            Instruments.choose(options.root_selection, panel.space.size, panel.time.steps)
        )
        inputs = [*panel.inputs, self.weights.identity]
        self.job = Job("fit", options, inputs, options.decisive(defaults=False))

    @cached_property
    def plan(self) -> Plan:
        return self.job.plan([self.panel], self.weights.matrix, self.model.needs(self.seasons))

    def run(self) -> Outcome:
        if self.job.up_to_date:
            return self.job.run(None)
        facts = self.plan.describe()
        log.info(
            "fitting {locations:,} locations × {steps:,} steps in {tiles} tile(s)".format(**facts)
        )
        return self.job.run(self._work, self.plan)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        panel, options = self.panel, self.options
        space = Workspace([panel], self.plan, self.job.runner, scratch)
        space.prepare()
        found = survey(space, options, self.model.instruments.summarise)
        scaling = self.weights.scaling(options.normalize)
        matrix = normalized(restricted(self.weights.matrix, found.usable), scaling)
        warn_of_no_links(matrix)
        space.give_weights(matrix)
        estimates = self.model.estimate(space, found)

        resolved = {"var": panel.name, "time_dim": panel.time.dim, "normalize": scaling}
        attrs = provenance_attrs(
            "fit",
            f"fit the {options.model} model to {panel.identity.name}",
            self.job.started,
            fingerprint=self.job.fingerprint,
            options=options.decisive(defaults=True) | resolved | self.model.resolved(),
            input=panel.describe(),
            weights={
                "source": self.weights.identity.name,
                "normalize": scaling,
                "links": matrix.nnz,
                "sha256": matrix_digest(matrix),
            },
            cluster=self.job.runner.describe(),
            plan=self.plan.describe() | {"resumed_tasks": space.resumed},
        )
        variables = estimates | found.variables | weights_variables(matrix, panel.space)
        return xr.Dataset(variables, panel.space.coords.coords, attrs)


def _refuse_clashes(coords: xr.Dataset, ours: Sequence[str | None]) -> None:
    theirs: Mapping[Any, Any] = {**coords.variables, **coords.sizes}
    if clashes := [name for name in ours if name in theirs]:
        raise InputError(f"the result needs the name {some(clashes)}: rename that coordinate")
    if odd := [name for name in theirs if "/" in str(name) or str(name).startswith((".", "__"))]:
        raise InputError(f"Zarr cannot store the name {some(odd)}: rename that coordinate")
