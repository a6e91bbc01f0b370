"""The one table of output variables."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.space import Space


class Variable(NamedTuple):
    long_name: str
    #: "{}" stands for the data's units. None for counts and flags.
    units: str | None = "1"


VARIABLES = {
    "lambda0": Variable("spatial coefficient"),
    "lambda1": Variable("dynamic coefficient"),
    "lambda2": Variable("spatial-dynamic coefficient"),
    "lambda2_se": Variable("standard error of lambda2"),
    "lambda0_se": Variable("standard error of lambda0"),
    "lambda1_se": Variable("standard error of lambda1"),
    "sigma2": Variable("variance of the errors", "({})^2"),
    "n_obs": Variable("number of pairs of consecutive times used", None),
    "status": Variable("what happened at the location", None),
    "y_mean": Variable("removed mean", "{}"),
    "y_cycle": Variable("removed seasonal mean, less y_mean", "{}"),
    "y_trend": Variable("removed trend per time step, about the middle step", "{}"),
    "lambda0_lower": Variable("lower end of the 95% interval of lambda0"),
    "lambda0_upper": Variable("upper end of the 95% interval of lambda0"),
    "overid_p": Variable("p-value of the over-identification test of the model"),
    "transition": Variable("A*: the weight of source at t-1 in target at t"),
    "covariance": Variable("covariance of location at t with other at t-lag", "({})^2"),
    "location_status": Variable("what happened at the location", None),
    "sigma2_se": Variable("standard error of sigma2", "({})^2"),
    "beta": Variable("coefficient of the covariate", None),
    "beta_se": Variable("standard error of beta", None),
    "effect": Variable("average effect of a unit change in the covariate", None),
    "effect_se": Variable("standard error of effect", None),
    "log_likelihood": Variable("maximum of the quasi log-likelihood"),
    "largest_root": Variable("largest root of the fit; stable if under one"),
    "bias_corrected": Variable("1 if the bias correction was applied", None),
}
VARIABLES |= {
    f"{name}_uncorrected": VARIABLES[name]._replace(long_name=f"{name} before the bias correction")
    for name in ("lambda0", "lambda1", "lambda2", "beta", "sigma2", "largest_root")
}

#: What the analyses of a result hold.
DERIVED = {
    "forecast": Variable("forecast", "{}"),
    "lower": Variable("lower end of the prediction interval", "{}"),
    "upper": Variable("upper end of the prediction interval", "{}"),
    "rmse": Variable("root mean squared error of the forecasts", "{}"),
    "skill": Variable("one less the squared error over that of climatology"),
    "coverage": Variable("share of the outcomes inside the model's intervals"),
    "response": Variable("response to a shock of one unit"),
    "total": Variable("sum of the response over all steps"),
    "filled": Variable("whether the value was missing and has been filled", None),
    "unit_root_q": Variable("q-value of the test of |lambda1| = 1"),
    "serial_q": Variable("q-value of the test of uncorrelated residuals"),
    "tails_q": Variable("q-value of the test of a finite fourth moment"),
    "restriction_q": Variable("q-value of the test of lambda2 = -lambda0 lambda1"),
}


def attributes(name: str, data_units: object = None) -> dict[str, Any]:
    long_name, units = (VARIABLES | DERIVED)[name]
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
    arrays: Mapping[str, np.ndarray], space: Space, data_units: object = None
) -> dict[str, xr.Variable]:
    """Per-location arrays as labelled variables."""
    return {name: space.variable(v, attributes(name, data_units)) for name, v in arrays.items()}


def location_status(result: xr.Dataset) -> xr.DataArray:
    """Each location's status. The classic model's own `status` is a scalar."""
    return result["location_status" if "location_status" in result else "status"]


def status_counts(status: np.ndarray) -> dict[str, int]:
    histogram = np.bincount(status.ravel())
    values = np.arange(len(histogram))
    return {flag.word: int(histogram[values & flag.value > 0].sum()) for flag in Status}
