"""Choosing a method, running it, and the filled panel as a lazy Dataset."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import warn
from sdpd_dask.engine import Engine
from sdpd_dask.filling.careful import fill_carefully
from sdpd_dask.filling.patches import patch_locations
from sdpd_dask.filling.quick import fill_quickly
from sdpd_dask.filling.values import Task
from sdpd_dask.kernels.status import Status
from sdpd_dask.kernels.transforms import differences
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.space.locations import plain_attrs
from sdpd_dask.results.panel_store import lazy_panel
from sdpd_dask.results.variables import Variable, attributes

VARIABLES = {
    "lower": Variable("lower end of the interval for a filled value", "{}"),
    "upper": Variable("upper end of the interval for a filled value", "{}"),
    "filled": Variable("whether the value was missing and has been filled", None),
}

_METHODS = {"careful": fill_carefully, "quick": fill_quickly}
#: What each takes of one core for each value, as the benchmark suite `filling` measures it.
_SECONDS = {"careful": 14e-6, "quick": 0.8e-6}
#: "auto" is careful up to so many values in the panel, and so many in one patch.
_MOST_VALUES, _MOST_IN_A_PATCH = 100_000_000, 2_000_000


class Choice(NamedTuple):
    method: str
    reason: str
    values: int  #: At the locations where the fit had any data.

    @classmethod
    def of(cls, fit: Model, panel: Panel, asked: str) -> "Choice":
        """It looks only at the panel's size, so that every machine chooses the same."""
        steps = panel.as_stored().time.steps
        values = steps * int(np.count_nonzero(~fit.flagged(Status.MASKED)))
        if asked != "auto":
            return cls(asked, "it was asked for", values)
        if values > _MOST_VALUES:
            return cls("quick", f"the panel has over {_MOST_VALUES:,} values", values)
        if min(values, steps * patch_locations(steps)) > _MOST_IN_A_PATCH:
            return cls("quick", f"series of {steps:,} steps would take much memory", values)
        return cls("careful", f"the panel has at most {_MOST_VALUES:,} values", values)

    def seconds(self, cores: int) -> int:
        """About how long it takes. Each core needs a patch or a tile of its own."""
        busy = min(cores, math.ceil(self.values / 500_000))
        return math.ceil(self.values * _SECONDS[self.method] / busy)


def filled_panel(
    fit: Model, panel: Panel, engine: Engine, choice: Choice, level: float
) -> tuple[xr.Dataset, dict[str, Any]]:
    """The panel with its gaps filled, and the facts for its provenance."""
    transform, panel = panel.transform, panel.as_stored()
    # Gaps are bridged in levels, where the differences' mean is a trend.
    seasons = fit.seasons(panel)
    seasons = seasons._replace(detrend=seasons.detrend or differences(transform))
    task = Task(transform, np.isin(np.arange(panel.time.steps), panel.time.slots))
    assert fit.links is not None
    run, filled, tally = _METHODS[choice.method](engine, panel, fit.links, seasons, task, level)
    if (count := int(filled.total.value)) and not tally.suffices(level):
        warn(
            f"only {tally.holes:,} values could be held out, too few to calibrate {100 * level:g}% "
            "intervals, so lower and upper are rough: give more data, or a level nearer to 0.5"
        )

    dims, shape, units = (
        (panel.time.dim, *fit.space.dims),
        fit.space.shape,
        panel.attrs.get("units"),
    )
    name = "y" if panel.name in (None, "", *VARIABLES) else str(panel.name)
    attrs = {key: attributes(key, units, VARIABLES) for key in VARIABLES}
    attrs[name] = plain_attrs(panel.attrs) | {"ancillary_variables": " ".join(VARIABLES)}
    arrays = {
        name: filled.values,
        "lower": filled.lower,
        "upper": filled.upper,
        "filled": filled.gaps,
    }
    variables = {
        key: xr.Variable(
            dims, lazy_panel(run, kept, shape, bool if key == "filled" else run.dtype), attrs[key]
        )
        for key, kept in arrays.items()
    }
    facts = {
        "method": choice.method,
        "reason": choice.reason,
        "level": level,
        "holes": tally.holes,
        "rmse_on_holes": tally.rmse,
        "calibrated": tally.suffices(level),
    }
    dataset = fit.labelled(variables | {dims[0]: panel.time.coordinate(panel.time.ordered)})
    return dataset, {"filled": count, "filling": facts}
