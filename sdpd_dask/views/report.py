"""One self-contained HTML page about a fit."""

import json
from importlib import resources

import jinja2
import numpy as np
import xarray as xr

from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.results.provenance import Product
from sdpd_dask.views import figures
from sdpd_dask.views.summary import as_text, facts_of, guard_in_words

_METHODS = {
    "model": "this model",
    "ar1": "AR(1)",
    "lim": "linear inverse model",
    "persistence": "persistence",
    "climatology": "climatology",
}


def page(fit: Model, diagnosis: Diagnosis, backtest: Product | str) -> tuple[str, str]:
    """The page, and its verdict. In place of a backtest there may be the reason for none."""
    scores, about_backtest = None, backtest
    if isinstance(backtest, Product):
        scores, size = backtest.dataset, backtest.dataset.sizes["location"]
        patch = f", for a patch of {size:,} locations" if size < fit.estimated.sum() else ""
        about_backtest = (
            f"The model was fitted again on the first four fifths of the times{patch}, and "
            f"forecast the rest. Its guard: {guard_in_words(backtest.facts['guard'])}."
        )
    facts, verdict = facts_of(fit), _verdict(fit, diagnosis, scores)
    maps, pictures = figures.Maps(fit.space), {}
    for name in facts["quantiles"]:
        caption = fit.mapped[name]
        pictures[caption] = maps.values(fit.flat(name), True)
        if f"{name}_se" in fit.dataset:
            errors = maps.values(fit.flat(f"{name}_se"), False)
            pictures[f"The standard error of {caption.partition(':')[0]}"] = errors
    if fit.is_local:
        pictures["The errors' standard deviation"] = maps.values(fit.flat("sigma2") ** 0.5, False)
    pictures["Status"] = maps.status(fit.status)
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    html = environment.from_string(template).render(
        title=facts["title"],
        about=fit.provenance["input"] or {"variable": None, "source": "covariances", "units": None},
        verdict=verdict,
        problems=[c for c in diagnosis.checks.values() if c.verdict == "problem"],
        summary=as_text(facts).partition("\n\n")[2],
        kind=maps.kind,
        pictures=pictures,
        checks=diagnosis.checks.values(),
        about_backtest=about_backtest,
        skill=scores and figures.skill(scores, _METHODS),
        rmse=scores and {n: scores["rmse"].sel(forecaster=m).values for m, n in _METHODS.items()},
        coverage=scores and scores["coverage"].values,
        provenance=json.dumps(fit.provenance, indent=1, ensure_ascii=False)[:100_000],
    )
    return html, " ".join(verdict)


def _verdict(fit: Model, diagnosis: Diagnosis, backtest: xr.Dataset | None) -> list[str]:
    verdicts = [check.verdict for check in diagnosis.checks.values()]
    problems, skipped = verdicts.count("problem"), verdicts.count("skipped")
    found = ["No check that was run found a problem." if skipped else "The fit passes every check."]
    if problems:
        found = [f"Use this fit with care: {problems} check{'s' * (problems > 1)} found a problem."]
    if diagnosis.model is not None:
        advice = f"The tests point to the {diagnosis.model} model"
        same = diagnosis.model == fit.options["model"]
        found.append(
            advice
            + (", which is the one fitted." if same else f", not the {fit.options['model']} one.")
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
