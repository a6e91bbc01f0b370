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
    "lambda0_se": Variable("standard error of lambda0"),
    "lambda1_se": Variable("standard error of lambda1"),
    "sigma2": Variable("variance of the errors", "({})^2"),
    "n_obs": Variable("number of pairs of consecutive times used", None),
    "status": Variable("what happened at the location", None),
    "y_mean": Variable("removed mean", "{}"),
    "y_cycle": Variable("removed seasonal mean, less y_mean", "{}"),
    "y_trend": Variable("removed trend per time step, about the middle step", "{}"),
}


def attributes(name: str, data_units: object = None) -> dict[str, Any]:
    long_name, units = VARIABLES[name]
    attrs: dict[str, Any] = {"long_name": long_name}
    if units is not None and "{}" not in units:
        attrs["units"] = units
    elif units is not None and data_units:
        attrs["units"] = re.sub(r"\((\w+)\)", r"\1", units.format(data_units))
    if name == "status":
        attrs["flag_masks"] = np.array([flag.value for flag in Status], np.int16)
        attrs["flag_meanings"] = " ".join(flag.word for flag in Status)
    return attrs


def on_grid(
    arrays: Mapping[str, np.ndarray], space: Space, data_units: object = None
) -> dict[str, xr.Variable]:
    """Per-location arrays as labelled variables."""
    return {name: space.variable(v, attributes(name, data_units)) for name, v in arrays.items()}


def status_counts(status: np.ndarray) -> dict[str, int]:
    histogram = np.bincount(status.ravel())
    values = np.arange(len(histogram))
    return {flag.word: int(histogram[values & flag.value > 0].sum()) for flag in Status}
