"""Checking a fit's assumptions, and choosing among the three models."""

import json
import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.analysis import checks, passes
from sdpd_dask.analysis.checks import Check
from sdpd_dask.analysis.evidence import Evidence, gather_evidence
from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.analysis.reading import open_data, original_data
from sdpd_dask.kernels import testing
from sdpd_dask.options import DiagnoseOptions
from sdpd_dask.results.variables import on_grid
from sdpd_dask.storage import Place


def diagnose(result: Any, data: Any = None, *, level: float = 0.05, **options: Any) -> "Diagnosis":
    """Check the paper's assumptions A1 to A4, and say which model the data support.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    data
        The data of the fit. By default its own files, if they are still in place on a local disk.
        Without data, the checks that need them are skipped.
    level
        The size of the overall tests, and the false discovery rate of those at each location.
    **options
        The options of ``sdpd diagnose --help``, such as ``output`` for the maps.

    Returns
    -------
    Diagnosis
        Print it for the findings in words. ``checks`` has each one by name, with its ``verdict``,
        ``text`` and ``facts``. ``model`` is the recommended model, and ``maps`` has the q-values.
    """
    parsed = DiagnoseOptions.parse({"level": level, **options})
    return Diagnosis(Diagnosing.of(result, data, parsed).run().dataset)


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

    def to_dict(self) -> dict[str, Any]:
        return {"model": self.model, "checks": json.loads(self.maps.attrs["checks"])}

    def __repr__(self) -> str:
        indent = " " * 9
        return "\n".join(
            f"{check.verdict:<9}{check.title}\n"
            + textwrap.fill(check.text, 100, initial_indent=indent, subsequent_indent=indent)
            for check in self.checks.values()
        )


class Diagnosing(passes.Analysis):
    options: DiagnoseOptions

    @classmethod
    def of(cls, result: Any, data: Any, options: DiagnoseOptions) -> "Diagnosing":
        fitted = Fitted(result, options.storage_options)
        if data is None:
            return cls("diagnosis", fitted, original_data(fitted, options), options)
        return cls("diagnosis", fitted, open_data(fitted, data, options, same_span=True), options)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        fitted, evidence = self.fitted, Evidence("The data were not at hand: give them too.")
        if fitted.model == "var":
            evidence = Evidence("This test is not defined for a VAR.")
        elif fitted.options.get("exog") or fitted.options.get("effects") == "twoways":
            evidence = Evidence("This test is for fits without covariates or time effects.")
        elif self.panel is not None:
            evidence = gather_evidence(fitted, self.job, self.panel, scratch)
        p = dict(evidence.local)
        if fitted.model == "stationary" and (about := fitted.provenance["input"]):
            pairs = np.where(
                fitted.flat("n_obs") >= testing.FEWEST_PAIRS, fitted.flat("n_obs"), np.nan
            )
            steps, detrend = about["time"]["steps"], fitted.options["detrend"]
            p["unit_root"] = testing.unit_root(fitted.flat("lambda1"), pairs, steps, detrend)
        q = {name: testing.adjusted(np.where(fitted.estimated, v, np.nan)) for name, v in p.items()}
        found = checks.all_of(fitted, evidence._replace(local=q), self.options.level)
        text = json.dumps(
            {name: check._asdict() for name, check in found.items()}, ensure_ascii=False
        )
        maps = on_grid({f"{name}_q": values for name, values in q.items()}, fitted.space)
        return passes.labelled(fitted, maps, self.attrs() | {"checks": text})
