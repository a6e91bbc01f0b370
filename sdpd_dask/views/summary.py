"""The summary of a fit, which `sdpd.summary` returns and the commands `fit` and `info` print.

`facts_of` collects the numbers as a plain dictionary, which is also the command's JSON. `as_text`
and `Summary` lay that out for a terminal or a notebook. Averages and comparisons are worded in
`inferences`, and laid out here too.
"""

import html
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import one_line
from sdpd_dask.models.protocol.model import Model, model_of
from sdpd_dask.panel.time.labels import label_text
from sdpd_dask.results.chosen_weights import warning_on_weights
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.stacks import NUMBER, holds_several
from sdpd_dask.views import inferences
from sdpd_dask.views.census import Census
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.tables import with_tests
from sdpd_dask.views.words import FLAGS, advice_on_gaps, caution_on_lambda0, span_name

_QUANTILES = (5, 25, 50, 75, 95)


class Summary(str):
    """The summary's text. A prompt shows it without quotes, and a notebook as tables."""

    facts: Mapping[str, Any]

    @classmethod
    def of(cls, facts: Mapping[str, Any]) -> "Summary":
        summary = cls(as_text(facts))
        summary.facts = facts
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return "".join(
            "<p>" + "<br>".join(map(html.escape, part)) + "</p>"
            if isinstance(part, list)
            else part.to_html(border=0, justify="right")
            for part in _parts(self.facts)
        )


def facts_of(fit: Model) -> dict[str, Any]:
    """The facts of one fit. Its model may add a "caution", "coefficients" and "effects"."""
    result, about = fit.dataset, fit.provenance["input"] or {}
    census, time = Census(result), about.get("time")
    span = span_name(time) if time else "from covariances"
    facts: dict[str, Any] = {
        "title": one_line(f"{fit.title} model: {census.size:,} locations, {span}"),
        "locations": census.size,
        "steps": time and time["steps"],
        "status": census.counts,
        "with_data": census.size - census.counts["masked"],
        "trusted": census.trusted,
        "warnings": fit.warnings,
    }
    if about:
        facts["variable"] = one_line(_variable_in_words(about, fit.options, fit.factors))
    if fit.has_weights:
        facts["weights"] = weights_in_words(fit.provenance["weights"])
    facts |= _on_weights(fit.provenance) | _quantiles(fit, census)
    typical = facts["quantiles"].get("lambda0", {}).get("50%", np.nan)
    if caution := caution_on_lambda0(typical, fit.provenance):
        facts["caution"] = caution
    if advice := advice_on_gaps(census.counts["too_short"], facts["with_data"]):
        facts["advice"] = advice
    return facts | fit.facts()


def _on_weights(provenance: Mapping[str, Any]) -> dict[str, str]:
    """This warning stands apart from the others, which are errors in a strict job."""
    warning = warning_on_weights(provenance)
    return {"weights_warning": warning} if warning else {}


def warnings_among(facts: Mapping[str, Any]) -> list[str]:
    return [*facts["warnings"], *filter(None, [facts.get("weights_warning")])]


def _quantiles(fit: Model, census: Census) -> dict[str, Any]:
    """Over the trusted locations, if there are any: an untrusted estimate can be of any size."""
    among, quantiles = "trusted" if census.is_trusted.any() else "estimated", {}
    names = [name for name in fit.mapped if name in fit.dataset]
    for name in names:
        values = census.sample(name)
        if len(values := values[np.isfinite(values) & (census.is_trusted | (among != "trusted"))]):
            found = zip(_QUANTILES, np.percentile(values, _QUANTILES), strict=True)
            quantiles[name] = {f"{q}%": float(x) for q, x in found}
    units = {name: fit.dataset[name].attrs.get("units", "1") for name in names}
    return {
        "quantiles": quantiles,
        "quantiles_among": among,
        "sampled": len(census.is_trusted) if census.is_sampled else None,
        "units": {name: unit for name, unit in units.items() if unit != "1"},
    }


def facts_of_any(result: xr.Dataset) -> dict[str, Any]:
    """As `facts_of`; or for several fits, each one's count of trusted locations and its medians."""
    if read_provenance(result)["kind"] != "fit":
        return inferences.facts_of(Shown.open(result))
    if not holds_several(result) or NUMBER not in result or not result[NUMBER].ndim:
        return facts_of(model_of(result))
    numbers, fits = result[NUMBER], []
    for place in np.ndindex(numbers.shape):
        where = dict(zip(numbers.dims, place, strict=True))
        labels = {str(dim): label_text(result.indexes[dim][k]) for dim, k in where.items()}
        fit = model_of(result.isel(where))
        census = Census(fit.dataset)
        names = fit.mapped if fit.is_local else ("lambda0", "lambda1", "lambda2")
        maps = {name: census.sample(name) for name in names if name in fit.dataset}
        finite = {name: values[np.isfinite(values)] for name, values in maps.items()}
        medians = {name: float(np.median(values)) for name, values in finite.items() if values.size}
        fits.append({"labels": labels, "trusted": census.trusted, "medians": medians})
    size, warnings = census.size, read_provenance(result)["warnings"]
    sampled = len(census.is_trusted) if census.is_sampled and fit.is_local else None
    title = f"{fit.title} model: {len(fits):,} fits of {size:,} locations, by their medians"
    title += f" in a sample of {sampled:,}" if sampled else ""
    facts = {"title": title, "locations": size, "sampled": sampled}
    return facts | {"fits": fits, "warnings": warnings} | _on_weights(read_provenance(result))


def weights_in_words(about: Mapping[str, Any]) -> str:
    """Which W was used, and how it was scaled and matched to the data."""
    scaling = {"l1": "rows scaled to sum to one", "l2": "rows scaled to unit length"}
    words = [about["source"], *([f"{about['links']:,} links"] if "links" in about else [])]
    words.append(scaling.get(about["normalize"], "not scaled"))
    words += [f"matched {about['matched']}"] if "matched" in about else []
    return one_line(", ".join(words))


def _variable_in_words(about: Mapping[str, Any], options: Mapping[str, Any], factors: int) -> str:
    name = about["variable"] or f"the values of {about['source']}"
    words = [name + (f" in {about['units']}" if about["units"] else "")]
    words += [f"transformed by {options['transform']}"] if options.get("transform") else []
    removed = [f"the cycle ({options['anomalies']})"] * bool(options["anomalies"])
    removed += ["the trend"] * bool(options["detrend"])
    removed += [f"{factors} shared shock{'s' * (factors > 1)}"] * bool(factors)
    return ", ".join(words + [f"less {' and '.join(removed)}"] * bool(removed))


def _parts(facts: Mapping[str, Any]) -> list[list[str] | pd.DataFrame]:
    """The summary in order, as paragraphs (lists of lines) and tables."""
    if "estimates" in facts:
        return inferences.parts_of(facts)
    heads = {"variable": "Variable", "weights": "W"}
    parts: list[Any] = [[facts["title"], *(f"{heads[k]}: {facts[k]}" for k in heads if k in facts)]]
    warnings = [[f"Warning: {warning}."] for warning in warnings_among(facts)]
    if "fits" in facts:
        each = [{"trusted": fit["trusted"], **fit["medians"]} for fit in facts["fits"]]
        labels = pd.DataFrame(fit["labels"] for fit in facts["fits"]).map(one_line)
        return [*parts, pd.DataFrame(each, pd.MultiIndex.from_frame(labels)).round(3), *warnings]
    counts = {word: n for word, n in facts["status"].items() if n} | {"trusted": facts["trusted"]}
    meanings = {flag.word: words for flag, words in FLAGS.items()}
    meanings["trusted"] = "no flag impairs it"
    rows = {}
    for word, n in counts.items():
        share = "" if word == "masked" else f"{n / max(1, facts['with_data']):.1%}"
        rows[word] = f"{n:,}", share, meanings[word]
    parts.append(pd.DataFrame(rows, ["locations", "of those with data", "meaning"]).T)
    if facts["quantiles"]:
        parts += _percentile_parts(facts)
    parts += [[facts[name]] for name in ("caution", "advice") if name in facts]
    if "coefficients" in facts:
        parts += [_table(name, facts[name]) for name in ("coefficients", "effects") if facts[name]]
        state = "stable" if facts["largest_root"] < 1 else "UNSTABLE"
        lines = [f"{facts['n_obs']:,} observations, log-likelihood {facts['log_likelihood']:,.2f}"]
        if "aic" in facts:
            lines += ["AIC {aic:,.2f}, BIC {bic:,.2f}, within R² {r_squared:.4f}".format(**facts)]
        corrected = "corrected" if facts["bias_corrected"] else "not corrected"
        lines += [f"Largest root {facts['largest_root']:.3f}: {state}, and {corrected} for bias"]
        variances = "allow for unequal" if facts.get("robust") else "assume equal"
        lines += [f"Standard errors {variances} variances"]
        if facts["lambda0_bias"] is not None:
            lines[-1] += f", which bias λ0 by {facts['lambda0_bias']:.2g}"
        parts.append(lines)
    return parts + warnings


def _percentile_parts(facts: Mapping[str, Any]) -> list[list[str] | pd.DataFrame]:
    heading = f"Percentiles over the {facts['quantiles_among']} locations"
    if facts["sampled"]:
        heading += f", in a random sample of {facts['sampled']:,} from all {facts['locations']:,}"
    if facts["quantiles_among"] != "trusted":
        heading += ", none of which is trusted"
    names = {name: f"{name} ({unit})" for name, unit in facts["units"].items()}
    rows = pd.DataFrame(facts["quantiles"]).T.rename(names)
    return [[f"{heading}:"], rows.map(lambda x: format(x, ".3f" if abs(x) < 1e5 else ".2e"))]


def as_text(facts: Mapping[str, Any]) -> str:
    return "\n\n".join(
        "\n".join(
            line if line.startswith(("W: ", facts["title"])) else textwrap.fill(line, 100)
            for line in part
        )
        if isinstance(part, list)
        else "\n".join(
            line.rstrip() for line in part.to_string(col_space=9, max_rows=200).splitlines()
        )
        for part in _parts(facts)
    )


def _table(title: str, rows: Mapping[str, Any]) -> pd.DataFrame:
    found, forms = with_tests(rows), (".5g", ".4g", ".2f", ".3f", ".4g", ".4g")
    heads = ("estimate", "std. err.", "z", "P>|z|", "[2.5%", "97.5%]")
    cells = {
        head: [format(x, form) if np.isfinite(x) else "none" for x in found[name]]
        for head, form, name in zip(heads, forms, found.columns[1:], strict=True)
    }
    return pd.DataFrame(cells, found["term"].map(one_line).to_list()).rename_axis(columns=title)


def guard_in_words(guard: Mapping[str, Any] | None) -> str:
    """Which forecaster was used, from the "guard" of a provenance, in any release's form."""
    if guard is None:
        return "none, which is the plain formula"
    if "description" in guard:
        return str(guard["description"]).rstrip(".")
    base = "each location's AR(1)" if guard["base"] == "ar1" else "the leading modes with an AR(1)"
    if not guard["reach"]:
        return f"the model did not improve on {base}, so that is the forecast"
    return f"the model held to {base} with α = {guard['alpha']:g}, up to step {guard['reach']}"
