"""Checking a fit's assumptions, and saying which model the data support."""

import json
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import one_line
from sdpd_dask.diagnostics.checks import all_checks
from sdpd_dask.diagnostics.hypotheses import PValues, run_tests
from sdpd_dask.diagnostics.kernels.local import FEWEST_PAIRS, adjusted, unit_root
from sdpd_dask.diagnostics.placebo import run_placebo
from sdpd_dask.diagnostics.recommendation import recommendation
from sdpd_dask.diagnostics.scales import scale_check
from sdpd_dask.diagnostics.verdicts import Check
from sdpd_dask.engine import Engine
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.variables import on_grid


@dataclass(frozen=True)
class Diagnosis:
    maps: xr.Dataset

    @cached_property
    def checks(self) -> dict[str, Check]:
        return {name: Check(**v) for name, v in json.loads(self.maps.attrs["checks"]).items()}

    @property
    def model(self) -> str | None:
        """The recommended model, or None if the tests could not be run."""
        return self.checks["choice"].facts.get("model")

    @property
    def recommendation(self) -> str:
        return self.checks["choice"].text

    @property
    def command(self) -> str | None:
        """The next thing to run."""
        return self.checks["choice"].facts.get("command")

    def to_dict(self) -> dict[str, Any]:
        checks = json.loads(self.maps.attrs["checks"])
        warnings = checks["warnings"]["facts"]["warnings"] if "warnings" in checks else []
        return {
            "model": self.model,
            "command": self.command,
            "checks": checks,
            "warnings": warnings,
        }

    def __repr__(self) -> str:
        indent, lines = " " * 9, []
        for check in self.checks.values():
            command = check.facts.get("command", "")  # On a line of its own, to be copied.
            text = check.text.removesuffix(command)
            lines += [f"{check.verdict:<9}{check.title}"]
            lines += textwrap.wrap(text, 100, initial_indent=indent, subsequent_indent=indent)
            lines += [indent + one_line(command)] * bool(command)
        return "\n".join(lines)


def diagnosis_of(fit: Model, panel: Panel | None, level: float, engine: Engine) -> Diagnosis:
    if (reason := fit.why_untestable()) or panel is None:
        tests = PValues(reason or "The data were not at hand: give them too.")
    else:
        tests = run_tests(fit, panel, engine.within("tests"))
    placebo = run_placebo(fit, panel, engine) if panel and fit.has_weights else None
    p = dict(tests.local)
    if fit.is_restricted and (about := fit.provenance["input"]):
        pairs = np.where(fit.flat("n_obs") >= FEWEST_PAIRS, fit.flat("n_obs"), np.nan)
        steps, detrend = about["time"]["steps"], fit.options["detrend"]
        p["unit_root"] = unit_root(fit.flat("lambda1"), pairs, steps, detrend)
    q = {name: adjusted(np.where(fit.estimated, values, np.nan)) for name, values in p.items()}
    checks = all_checks(fit, tests._replace(local=q), placebo, level)
    if of_scales := scale_check(fit, panel, engine.within("scales")):
        checks["scale"] = of_scales
    checks["choice"] = recommendation(fit, checks, tests.why_not)
    text = json.dumps({name: check._asdict() for name, check in checks.items()}, ensure_ascii=False)
    maps = on_grid({f"{name}_q": values for name, values in q.items()}, fit.space)
    return Diagnosis(fit.labelled(maps).assign_attrs(checks=text))
