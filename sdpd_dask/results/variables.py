"""The table of output variables: each one's name, meaning and units.

Models and other functions compute plain arrays. The helpers here turn those into labelled variables
on the user's grid, with CF attributes from the table, so that a name means the same in all outputs.
"""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.engine import Kept, Run
from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.space.locations import Space


class Variable(NamedTuple):
    long_name: str
    #: "{}" stands for the data's units. None for counts and flags.
    units: str | None = "1"
    #: The dimension that it has besides space, if a location has several values.
    along: str | None = None


#: What every model gives. Each adds variables of its own.
ANY_FIT = {
    "sigma2": Variable("variance of the errors", "({})^2"),
    "n_obs": Variable("number of pairs of consecutive times used", None),
    "status": Variable("what happened at the location", None),
}

#: What the SDPD models share.
SDPD = ANY_FIT | {
    "lambda0": Variable("spatial coefficient"),
    "lambda1": Variable("dynamic coefficient"),
    "lambda2": Variable("spatial-dynamic coefficient"),
    "lambda0_se": Variable("standard error of lambda0"),
    "lambda1_se": Variable("standard error of lambda1"),
    "lambda2_se": Variable("standard error of lambda2"),
}

#: What a model with covariates and coefficients for every location adds.
LOCAL_BETA = {
    "beta": Variable("coefficient of the covariate", None, "exog"),
    "beta_se": Variable("standard error of beta", None, "exog"),
}

#: What an over-identified estimator adds: one with more instruments than coefficients.
OVERIDENTIFIED = {
    "lambda0_lower": Variable("lower end of the 95% interval of lambda0"),
    "lambda0_upper": Variable("upper end of the 95% interval of lambda0"),
    "overid_p": Variable("p-value of the over-identification test of the model"),
    "lambda0_p": Variable("p-value of lambda0 = 0, by the test that gives its interval"),
}

#: What was removed from the series before a fit.
BASELINES = {
    "y_mean": Variable("removed mean", "{}"),
    "y_cycle": Variable("removed seasonal mean, less y_mean", "{}"),
    "y_trend": Variable("removed trend per time step, about the middle step", "{}"),
    "x_mean": Variable("mean removed from the covariate", None, "covariate"),
    "x_cycle": Variable("seasonal mean removed from the covariate, less x_mean", None),
    "x_trend": Variable("trend removed from the covariate, as y_trend", None, "covariate"),
    "factor_loading": Variable(
        "removed response to a shared shock of unit variance", "{}", "factor"
    ),
    "factor_transition": Variable("weight of earlier_factor at t-1 in factor at t"),
}

#: What the other functions give.
DERIVED = {
    "transition": Variable("A*: the weight of source at t-1 in target at t"),
    "covariance": Variable("covariance of location at t with other at t-lag", "({})^2"),
    "forecast": Variable("forecast", "{}"),
    "lower": Variable("lower end of the prediction interval", "{}"),
    "upper": Variable("upper end of the prediction interval", "{}"),
    "rmse": Variable("root mean squared error of the forecasts", "{}"),
    "skill": Variable("one less the squared error over that of climatology"),
    "coverage": Variable("share of the outcomes inside the forecast's intervals"),
    "response": Variable("response to a shock of one unit"),
    "trusted": Variable("whether the estimate has no flag that impairs it", None),
    "residuals": Variable("what the fit leaves unexplained", "{}"),
    "total": Variable("sum of the response over all steps"),
    "filled": Variable("whether the value was missing and has been filled", None),
    "unit_root_q": Variable("q-value of the test of |lambda1| = 1"),
    "serial_q": Variable("q-value of the test of uncorrelated residuals"),
    "tails_q": Variable("q-value of the test of a finite fourth moment"),
    "restriction_q": Variable("q-value of the test of lambda2 = -lambda0 lambda1"),
}


def attributes(
    name: str, data_units: object = None, table: Mapping[str, Variable] = DERIVED
) -> dict[str, Any]:
    """The CF attributes of the variable `name`, for data in `data_units`."""
    long_name, units, _ = table[name]
    attrs: dict[str, Any] = {"long_name": long_name}
    if units is not None and "{}" not in units:
        attrs["units"] = units
    elif units is not None and data_units:
        attrs["units"] = re.sub(r"\((\w+)\)", r"\1", units.format(data_units))
    if name.endswith("status"):
        attrs["flag_masks"] = np.array([flag.value for flag in Status], np.int16)
        attrs["flag_meanings"] = " ".join(flag.word for flag in Status)
    return attrs


def on_grid(
    arrays: Mapping[str, np.ndarray],
    space: Space,
    data_units: object = None,
    table: Mapping[str, Variable] = DERIVED,
) -> dict[str, xr.Variable]:
    """Per-location arrays as labelled variables."""
    return {
        name: space.variable(
            values.T, attributes(name, data_units, table), *filter(None, [table[name].along])
        )
        for name, values in arrays.items()
    }


def kept_on_grid(
    run: Run, kept: Kept[Any], data_units: object, table: Mapping[str, Variable]
) -> dict[str, xr.Variable]:
    """As `on_grid`, for the arrays that a pass kept. Large ones stay in scratch until needed."""
    return {
        name: run.space.variable(
            run.on_grid(kept.field(name)),
            attributes(name, data_units, table),
            *filter(None, [table[name].along]),
        )
        for name in kept.address.like
    }


def labels(dim: str, names: Sequence[Any]) -> dict[str, xr.Variable]:
    """A coordinate of text, or nothing if there are no names."""
    return {dim: xr.Variable(dim, np.array(names, object))} if len(names) else {}


def location_status(result: xr.Dataset) -> xr.DataArray:
    """Each location's status. The classic model's own `status` is a scalar."""
    return result["location_status" if "location_status" in result else "status"]
