"""The mean, seasonal cycle and trend that a fit removed from each series, as labelled variables.

A fit stores them (`y_mean`, `y_cycle`, `y_trend`, and `x_...` for covariates) so that a forecast of
anomalies can be turned back into values.
"""

import xarray as xr

from sdpd_dask.engine import Run
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.kernels.factors import factors_of, transition_of
from sdpd_dask.panel.time.axis import cycle_name
from sdpd_dask.results.variables import BASELINES, attributes, kept_on_grid, labels


def baseline_variables(
    run: Run, baselines: Baselines, anomalies: str | int | None
) -> dict[str, xr.Variable]:
    panel = run.panel
    variables = kept_on_grid(run, baselines.levels, panel.units, BASELINES)
    variables |= labels("covariate", [covariate.name for covariate in panel.covariates])
    if run.seasons.shocks is not None:
        dims, transition = (
            ("factor", "earlier_factor"),
            transition_of(factors_of(run.seasons.shocks)),
        )
        attrs = attributes("factor_transition", None, BASELINES)
        variables["factor_transition"] = xr.Variable(dims, transition, attrs)
    if baselines.cycle is None:
        return variables
    seasons, dim = panel.time.seasons(anomalies, False)[1], str(cycle_name(anomalies))
    for name, maps, sizes in (
        ("y_cycle", baselines.cycle, {dim: len(seasons)}),
        ("x_cycle", baselines.x_cycle, {"covariate": len(panel.covariates), dim: len(seasons)}),
    ):
        if maps is not None:
            values = run.maps_on_grid(maps, *sizes.values())
            attrs = attributes(name, panel.units, BASELINES)
            variables[name] = run.space.variable(values, attrs, *sizes)
    return variables | {dim: xr.Variable(dim, seasons)}
