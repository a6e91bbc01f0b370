"""Laying out the HTML page of `sdpd.report`, from a fit, its diagnosis and a backtest.

It fills the template report.html with the sentences of `findings` and with pictures. The pictures
are embedded, so the one file can be mailed and read offline.
"""

import base64
import json
import shlex
from dataclasses import replace
from importlib import resources
from typing import Any

import jinja2
import xarray as xr

from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.results.provenance import Product
from sdpd_dask.views import findings
from sdpd_dask.views.backtests import names_of
from sdpd_dask.views.plots import fits
from sdpd_dask.views.plots.figure import Picture
from sdpd_dask.views.plots.layers import Atlas
from sdpd_dask.views.plots.scores import draw_skill
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.summary import as_text, facts_of, guard_in_words, warnings_among
from sdpd_dask.views.words import number, step_name

#: In inches: narrow enough that a phone can still read a picture's text.
_WIDTH = 5.6


def page(fit: Model, diagnosis: Diagnosis, backtest: Product | str) -> tuple[str, str]:
    """The page, and its verdict. In place of a backtest there may be the reason for none."""
    shown, facts = Shown(fit.dataset, "fit", fit.provenance, fit.places), facts_of(fit)
    scores = backtest.dataset if isinstance(backtest, Product) else None
    verdict, atlas = findings.verdict(shown, diagnosis, scores), Atlas(shown)
    checks, names = dict(diagnosis.checks), fits.usual_names(shown) if fit.is_local else []
    choice = checks.pop("choice")
    errors = [f"{name}_se" for name in fit.mapped if f"{name}_se" in fit.dataset]
    if "lambda0" in fit.dataset:  # The caution says to run the checks, which this page shows.
        facts.pop("caution", None)
    has_flags = atlas.canvas is not None and facts["trusted"] < facts["with_data"] and fit.is_local
    estimates = _maps(atlas, shown, names)
    if not fit.is_local:
        estimates = [("The coefficients", _url(fits.coefficients(shown, None, _WIDTH)), "")]
    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    html = environment.from_string(template).render(
        title=fits.title_of(shown),
        source=shown.about.get("source", "covariances"),
        verdict=verdict,
        warnings=warnings_among(facts),
        problems=[check for check in checks.values() if check.verdict == "problem"],
        others=[check for check in checks.values() if check.verdict != "problem"],
        fitted=findings.what_was_fitted(shown),
        found=findings.what_was_found(shown),
        trust=findings.where_to_trust(shown),
        facts=facts,
        estimates=estimates,
        status=_maps(atlas, shown, ["status"] * has_flags),
        errors=_maps(atlas, shown, errors[:3]),
        **_next_step(fit, choice.text, diagnosis.command),
        backtest=_backtest(shown, backtest) if isinstance(backtest, Product) else None,
        no_backtest=backtest if scores is None else None,
        summary=as_text(facts),
        provenance=json.dumps(fit.provenance, indent=1, ensure_ascii=False)[:100_000],
    )
    return html, " ".join(verdict)


def _next_step(fit: Model, advice: str, command: str | None) -> dict[str, str | None]:
    """The diagnosis's advice and next command. If that is to make a report, suggest an export."""
    advice = advice.removesuffix(f" Next: {command}")
    if command is None or command.startswith(("sdpd report", "sdpd.report")):
        advice = "No other model is called for." if command else "The models could not be compared."
        advice += " This takes the estimates to your own tools:"
        stored = [shlex.join(["sdpd", "export", str(p), "-o", "fit.nc"]) for p in fit.places]
        command = stored[0] if stored else "sdpd.table(result)"
    return {"advice": advice, "command": command}


def _url(figure: Picture) -> str:
    png = figure.encoded("png", dpi=170, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _maps(atlas: Atlas, shown: Shown, names: list[str]) -> list[tuple[str, str, str]]:
    """Each map's title, picture and notes. The text stays out of the picture, so that it wraps."""
    found = []
    for layer in (layer for name in names for layer in fits.layers_of(shown, name)):
        figure = atlas.figure([replace(layer, title="", note=None)], None, _WIDTH, with_notes=False)
        found.append((layer.title, _url(figure), " ".join(atlas.notes)))
    return found


def _backtest(shown: Shown, backtest: Product) -> dict[str, Any]:
    scores: xr.Dataset = backtest.dataset
    figure, size = Picture.sized(_WIDTH, 3.4), scores.sizes["location"]
    names, scored = names_of(scores, learnt=True), replace(shown, dataset=scores, kind="backtest")
    draw_skill(figure, figure.add_gridspec()[0], scored, names)
    rows = {
        name: [number(x) for x in scores["rmse"].sel(forecaster=label).values]
        for label, name in names.items()
    }
    return {
        "patch": size if size < shown.fit.estimated.sum() else None,
        "forecaster": guard_in_words(backtest.facts["guard"]),
        "picture": _url(figure),
        "step": step_name(shown.about.get("time")),
        "errors": rows,
        "interval_score": [number(x) for x in scores["interval_score"].values],
        "coverage": [f"{x:.0%}" for x in scores["coverage"].values],
    }
