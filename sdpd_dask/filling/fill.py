"""The work behind `sdpd.fill_gaps`: choose a method, run it, and label the filled panel.

The careful method is more accurate, but takes over ten times as long and more memory. So "auto"
chooses by the panel's size, and falls back on the quick method if memory is short.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, ResourceError, warn
from sdpd_dask.engine import Engine, Plan, Run
from sdpd_dask.filling.careful import fill_carefully, plan_patches
from sdpd_dask.filling.kernels.calibration import Tally
from sdpd_dask.filling.patches import patch_locations
from sdpd_dask.filling.quick import fill_quickly, plan_tiles
from sdpd_dask.filling.values import Filled, FillRules
from sdpd_dask.kernels.status import Status
from sdpd_dask.kernels.transforms import differences
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.space.locations import plain_attrs
from sdpd_dask.results.panel_store import lazy_panel
from sdpd_dask.results.variables import DERIVED, Variable, attributes

VARIABLES = {
    "lower": Variable("lower end of the interval for a filled value", "{}"),
    "upper": Variable("upper end of the interval for a filled value", "{}"),
    "filled": DERIVED["filled"],
}

_METHODS = {"careful": fill_carefully, "quick": fill_quickly}
#: Each method's CPU seconds for one value, from the benchmark suite `filling_scale`.
_SECONDS = {"careful": 10e-6, "quick": 0.6e-6}
#: "auto" is careful up to this many values in the panel, and this many in one patch.
_MOST_VALUES, _MOST_IN_A_PATCH = 100_000_000, 2_000_000


class Choice(NamedTuple):
    """The method to use, and the reason to show the user."""

    method: str
    reason: str
    values: int  #: The number of values, at the locations where the fit had any data.

    @classmethod
    def of(cls, fit: Model, panel: Panel, asked: str) -> "Choice":
        """Choose by the panel's size alone, so that every machine chooses the same."""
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
        """A rough estimate of the time that the fill takes on this many cores."""
        return math.ceil(self.values * _SECONDS[self.method] / cores)


class Filling:
    """One panel's filling: first `plan`, which may change the `choice`, and then `carry_out`."""

    def __init__(self, fit: Model, panel: Panel, asked: str) -> None:
        if fit.links is None:
            raise InputError("filling needs a sparse W: fit with weights such as 'correlation:20'")
        self._fit, self._links, self._panel = fit, fit.links, panel.as_stored()
        self._transform, self._asked = panel.transform, asked
        # Gaps are bridged in levels, where the differences' mean is a trend.
        seasons = fit.seasons(self._panel)
        self._seasons = seasons._replace(detrend=seasons.detrend or differences(panel.transform))
        self.choice = Choice.of(fit, panel, asked)
        #: Why "auto" had to do without the careful method, if it had to.
        self._shortage: str | None = None

    def plan(self, engine: Engine) -> Plan:
        arguments = engine, self._panel, self._links, self._seasons
        if self.choice.method == "careful":
            try:
                return plan_patches(*arguments)
            except ResourceError as error:
                if self._asked != "auto":
                    raise ResourceError(f"{error}. method='quick' needs less") from None
                self._shortage = str(error)
                self.choice = Choice("quick", "the careful one would not fit", self.choice.values)
        return plan_tiles(*arguments)

    def carry_out(
        self, engine: Engine, plan: Plan, level: float
    ) -> tuple[xr.Dataset, dict[str, Any]]:
        """The panel with its gaps filled, and the facts for its provenance."""
        if self._shortage:
            warn(
                "the gaps were filled by the quick method, which errs more. With "
                f"method='careful', {self._shortage}"
            )
        time = self._panel.time
        run = engine.start(self._panel, plan, self._seasons)
        run.use_weights(self._links)
        rules = FillRules(self._transform, np.isin(np.arange(time.steps), time.slots))
        filled, tally = _METHODS[self.choice.method](run, rules, level)
        if (count := int(filled.total.value)) and not tally.suffices(level):
            warn(
                f"only {tally.holes:,} values could be held out, too few to calibrate "
                f"{100 * level:g}% intervals, so lower and upper are rough: give more data, or a "
                "level nearer to 0.5"
            )
        facts = {
            "filled": count,
            "filling": _facts(self.choice, tally, level),
            "plan": plan.describe() | {"resumed_tasks": run.resumed},
        }
        return _as_dataset(self._fit, run, filled), facts


def _facts(choice: Choice, tally: Tally, level: float) -> dict[str, Any]:
    return {
        "method": choice.method,
        "reason": choice.reason,
        "level": level,
        "holes": tally.holes,
        "rmse_on_holes": tally.rmse,
        "calibrated": tally.suffices(level),
    }


def _as_dataset(fit: Model, run: Run, filled: Filled) -> xr.Dataset:
    panel = run.panel
    dims, shape = (panel.time.dim, *fit.space.dims), fit.space.shape
    name = "y" if panel.name in (None, "", *VARIABLES) else str(panel.name)
    attrs = {key: attributes(key, panel.attrs.get("units"), VARIABLES) for key in VARIABLES}
    attrs[name] = plain_attrs(panel.attrs) | {"ancillary_variables": " ".join(VARIABLES)}
    variables = {}
    for key, kept in {name: filled.values, "lower": filled.lower, "upper": filled.upper}.items():
        variables[key] = xr.Variable(dims, lazy_panel(run, kept, shape, run.dtype), attrs[key])
    gaps = lazy_panel(run, filled.gaps, shape, bool)
    variables["filled"] = xr.Variable(dims, gaps, attrs["filled"])
    return fit.labelled(variables | {dims[0]: panel.time.coordinate(panel.time.ordered)})
