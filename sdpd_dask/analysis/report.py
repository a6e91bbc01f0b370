"""One self-contained HTML page about a fit."""

import json
import os
import warnings
from importlib import import_module, resources
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.analysis import passes
from sdpd_dask.analysis.backtest import Backtest, model_of
from sdpd_dask.analysis.diagnose import Diagnosing, Diagnosis
from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.analysis.summary import LAMBDAS, as_text, facts_of, guard_in_words
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.errors import InputError, SdpdWarning, SolveError, require
from sdpd_dask.models.survey import sample_of
from sdpd_dask.options import AnalysisOptions, BacktestOptions, DiagnoseOptions, ReportOptions
from sdpd_dask.panel import Panel
from sdpd_dask.results.files import OutputFile
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.storage import Place

#: A larger panel's backtest runs on a patch of this many locations.
PATCH = 4000
_METHODS = {
    "model": "this model",
    "ar1": "AR(1)",
    "lim": "linear inverse model",
    "persistence": "persistence",
    "climatology": "climatology",
}
_MEANINGS = {
    "lambda0": "λ0: the pull of the neighbours, at the same time",
    "lambda1": "λ1: the memory from one step to the next",
    "lambda2": "λ2: the pull of the neighbours, one step earlier",
}


def report(
    result: Any, data: Any = None, output: Any = None, *, overwrite: bool = False, **options: Any
) -> str:
    """Write one HTML file: the verdict, maps, assumption checks, a backtest and the provenance.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    data
        As for `diagnose`. Without data, the page leaves out what needs them.
    output, overwrite
        The ``.html`` file, which may come second if there are no data; and whether an existing
        one may be replaced.
    **options
        The options of ``sdpd report --help``, such as ``backtest=False``.

    Returns
    -------
    str
        The verdict.
    """
    if output is None and isinstance(data, str | os.PathLike) and str(data).endswith(".html"):
        data, output = None, data
    if output is None:
        raise InputError("the option 'output' is required: give the path of an .html file")
    parsed = ReportOptions.parse({"output": output, "overwrite": overwrite, **options})
    return Report(result, data, parsed).write()


def _pick(tile: Tile) -> Record:
    rows = passes.marked(tile)
    values = tile.read()[rows] if len(rows) else np.empty((0, tile.steps), tile.dtype)
    return {"picked": tile.locations[rows], "values": values}


class Report:
    def __init__(self, result: Any, data: Any, options: ReportOptions) -> None:
        self.jinja = require("jinja2", "plot", "a report")
        require("matplotlib", "plot", "a report")
        given = options.model_fields_set & set(AnalysisOptions.model_fields) - {"output"}
        settings = DiagnoseOptions.parse({name: getattr(options, name) for name in given})
        self.options, self.diagnosing = options, Diagnosing.of(result, data, settings)
        self.fitted: Fitted = self.diagnosing.fitted
        inputs = (place for identity in self.diagnosing.job.inputs for place in identity.places)
        self.file = OutputFile(options, [".html"], inputs)

    def write(self) -> str:
        figures, fitted = import_module("sdpd_dask.analysis.figures"), self.fitted
        diagnosis, facts = Diagnosis(self.diagnosing.run().dataset), facts_of(fitted.dataset)
        backtest, about_backtest = self._backtest()
        verdict = _verdict(fitted, diagnosis, backtest)
        maps, pictures = figures.Maps(fitted.space), {}
        for name in (name for name in LAMBDAS if name in facts["quantiles"]):
            pictures[_MEANINGS[name]] = maps.values(fitted.flat(name), True)
            pictures[f"The standard error of λ{name[-1]}"] = maps.values(
                fitted.flat(f"{name}_se"), False
            )
        if fitted.model != "classic":
            pictures["The errors' standard deviation"] = maps.values(
                fitted.flat("sigma2") ** 0.5, False
            )
        pictures["Status"] = maps.status(fitted.status)
        template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
        page = self.jinja.Environment(autoescape=True, undefined=self.jinja.StrictUndefined)
        html = page.from_string(template).render(
            title=facts["title"],
            about=fitted.provenance["input"]
            or {"variable": None, "source": "covariances", "units": None},
            verdict=verdict,
            problems=[c for c in diagnosis.checks.values() if c.verdict == "problem"],
            summary=as_text(facts).partition("\n\n")[2],
            kind=maps.kind,
            pictures=pictures,
            checks=diagnosis.checks.values(),
            about_backtest=about_backtest,
            skill=backtest and figures.skill(backtest, _METHODS),
            rmse=backtest
            and {n: backtest["rmse"].sel(forecaster=m).values for m, n in _METHODS.items()},
            coverage=backtest and backtest["coverage"].values,
            provenance=json.dumps(fitted.provenance, indent=1, ensure_ascii=False)[:100_000],
        )
        self.file.write(html.encode(errors="replace"))
        return " ".join(verdict)

    def _backtest(self) -> tuple[xr.Dataset | None, str]:
        fitted, panel = self.fitted, self.diagnosing.panel
        if not self.options.backtest:
            return None, "No backtest was asked for."
        if fitted.options.get("exog"):
            return None, "The covariates' future values are unknown, so there is no backtest."
        if panel is None:
            return None, "The data were not at hand, so there is no backtest."
        (weights, settings), most = (
            model_of(fitted),
            min(PATCH, max(300, (1 << 24) // panel.time.steps)),
        )
        if fitted.links is None:
            patch = sample_of(fitted.estimated, most)
        else:
            patch = passes.patch_of(fitted.links, fitted.estimated, most)[0]
            weights = weights if isinstance(weights, str) else weights[patch][:, patch]
        data = self.diagnosing.job.run(
            lambda scratch, _: self._series(panel, patch, scratch)
        ).dataset
        settings |= {"steps": min(6, max(1, panel.time.steps // 20)), "origins": 100}
        try:
            with warnings.catch_warnings(action="ignore", category=SdpdWarning):
                found = Backtest(data["y"], weights, BacktestOptions.parse(settings)).run().dataset
        except (InputError, SolveError) as error:
            return None, f"There is no backtest: {error}."
        text = "The model was fitted again on the first four fifths of the times"
        if len(patch) < fitted.estimated.sum():
            text += f", for a patch of {len(patch):,} locations"
        guard = guard_in_words(read_provenance(found)["guard"])
        return found, f"{text}, and forecast the rest. Its guard: {guard}."

    def _series(self, panel: Panel, patch: np.ndarray, scratch: Place) -> xr.Dataset:
        needs = Needs(("pick",), 1 << 27)
        space = passes.workspace(self.diagnosing.job, panel, None, needs, scratch)
        passes.mark(space, patch)
        space.map("pick", _pick)
        values = passes.picked(space, "pick", "values")(patch).T[panel.time.slots]
        return xr.Dataset(
            {"y": (("time", "location"), values)}, {"time": panel.time.labels.rename("time")}
        )


def _verdict(fitted: Fitted, diagnosis: Diagnosis, backtest: xr.Dataset | None) -> list[str]:
    verdicts = [check.verdict for check in diagnosis.checks.values()]
    problems, skipped = verdicts.count("problem"), verdicts.count("skipped")
    found = ["No check that was run found a problem." if skipped else "The fit passes every check."]
    if problems:
        found = [f"Use this fit with care: {problems} check{'s' * (problems > 1)} found a problem."]
    if diagnosis.model is not None:
        advice = f"The tests point to the {diagnosis.model} model"
        if diagnosis.model == "classic":
            advice = "The tests find no need for more than the classic model"
        same = diagnosis.model == fitted.model
        found.append(
            advice + (", which is the one fitted." if same else f", not the {fitted.model} one.")
        )
    if backtest is not None:
        rmse = backtest["rmse"].isel(horizon=0).to_series()
        rival = str(rmse.drop("model").fillna(np.inf).idxmin())
        change = rmse["model"] / rmse[rival] - 1
        size = f"{abs(change):.0%} {'better' if change < 0 else 'worse'} than"
        found.append(
            f"One step ahead, its forecasts are {size if abs(change) >= 0.005 else 'as good as'} "
            f"those of the best simple rival, {_METHODS[rival]}."
        )
    return found
