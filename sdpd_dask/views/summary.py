"""A result in a few lines of text."""

import html
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import one_line
from sdpd_dask.kernels.status import is_trusted, status_counts
from sdpd_dask.models.protocol.model import Model, model_of
from sdpd_dask.panel.time.labels import label_text
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.stacks import NUMBER, holds_several
from sdpd_dask.results.variables import location_status
from sdpd_dask.views.tables import with_tests

_QUANTILES = (5, 25, 50, 75, 95)


class Text(str):
    """Text that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


class Summary(Text):
    """The summary's text, which a notebook shows as tables."""

    facts: Mapping[str, Any]

    @classmethod
    def of(cls, facts: Mapping[str, Any]) -> "Summary":
        summary = cls(as_text(facts))
        summary.facts = facts
        return summary

    def _repr_html_(self) -> str:
        return "".join(
            "<p>" + "<br>".join(map(html.escape, part)) + "</p>"
            if isinstance(part, list)
            else part.to_html(border=0, justify="right")
            for part in _parts(self.facts)
        )


def facts_of(fit: Model) -> dict[str, Any]:
    """A model may add a "caution", or tables of "coefficients" and "effects" with their fit."""
    result, time = fit.dataset, (fit.provenance["input"] or {}).get("time")
    status = location_status(result).to_numpy()
    title = f"{fit.title} model: {status.size:,} locations, "
    title += "{steps:,} steps from {first} to {last}".format(**time) if time else "from covariances"
    facts: dict[str, Any] = {
        "title": one_line(title),
        "locations": status.size,
        "steps": time and time["steps"],
    }
    facts |= {"status": status_counts(status), "quantiles": {}, "warnings": fit.warnings}
    facts["with_data"] = status.size - facts["status"]["masked"]
    if (about := fit.provenance["input"]) and about["variable"]:
        facts["variable"] = one_line(_variable_in_words(about, fit.options))
    facts["trusted"] = int(is_trusted(status).sum())
    if fit.has_weights:
        facts["weights"] = weights_in_words(fit.provenance["weights"])
    for name in (name for name in fit.mapped if name in result):
        if len(finite := (values := result[name].to_numpy())[np.isfinite(values)]):
            found = zip(_QUANTILES, np.percentile(finite, _QUANTILES), strict=True)
            facts["quantiles"][name] = {f"{q}%": float(x) for q, x in found}
    return facts | fit.facts()


def facts_of_any(result: xr.Dataset) -> dict[str, Any]:
    """For several fits: each one's trusted locations, and the medians of its coefficients."""
    if not holds_several(result) or NUMBER not in result or not result[NUMBER].ndim:
        return facts_of(model_of(result))
    numbers, fits = result[NUMBER], []
    for place in np.ndindex(numbers.shape):
        where = dict(zip(numbers.dims, place, strict=True))
        labels = {str(dim): label_text(result.indexes[dim][k]) for dim, k in where.items()}
        fit = model_of(result.isel(where))
        names = fit.mapped if fit.is_local else ("lambda0", "lambda1", "lambda2")
        maps = {name: fit.flat(name) for name in names}
        finite = {name: values[np.isfinite(values)] for name, values in maps.items()}
        medians = {name: float(np.median(values)) for name, values in finite.items() if values.size}
        fits.append(
            {"labels": labels, "trusted": int(is_trusted(fit.status).sum()), "medians": medians}
        )
    size, warnings = fit.space.size, read_provenance(result)["warnings"]
    title = f"{fit.title} model: {len(fits):,} fits of {size:,} locations, by their medians"
    return {"title": title, "locations": size, "fits": fits, "warnings": warnings}


def weights_in_words(about: Mapping[str, Any]) -> str:
    """Which W was used, and how it was scaled and matched to the data."""
    scaling = {"l1": "rows scaled to sum to one", "l2": "rows scaled to unit length"}
    words = [about["source"], *([f"{about['links']:,} links"] if "links" in about else [])]
    words.append(scaling.get(about["normalize"], "not scaled"))
    words += [f"matched {about['matched']}"] if "matched" in about else []
    return one_line(", ".join(words))


def _variable_in_words(about: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    words = [about["variable"] + (f" in {about['units']}" if about["units"] else "")]
    words += [f"transformed by {options['transform']}"] if options.get("transform") else []
    removed = [f"the cycle ({options['anomalies']})"] * bool(options["anomalies"])
    removed += ["the trend"] * bool(options["detrend"])
    return ", ".join(words + [f"less {' and '.join(removed)}"] * bool(removed))


def _parts(facts: Mapping[str, Any]) -> list[list[str] | pd.DataFrame]:
    """Paragraphs, and tables of text."""
    heads = {"variable": "Variable", "weights": "W"}
    parts: list[Any] = [[facts["title"], *(f"{heads[k]}: {facts[k]}" for k in heads if k in facts)]]
    warnings = [[f"Warning: {warning}."] for warning in facts["warnings"]]
    if "fits" in facts:
        each = [{"trusted": fit["trusted"], **fit["medians"]} for fit in facts["fits"]]
        labels = pd.DataFrame(fit["labels"] for fit in facts["fits"]).map(one_line)
        return [*parts, pd.DataFrame(each, pd.MultiIndex.from_frame(labels)).round(3), *warnings]
    counts = {word: n for word, n in facts["status"].items() if n} | {"trusted": facts["trusted"]}
    rows = {
        word: (f"{n:,}", "" if word == "masked" else f"{n / max(1, facts['with_data']):.1%}")
        for word, n in counts.items()
    }
    parts.append(pd.DataFrame(rows, ["locations", "of those with data"]).T)
    if facts["quantiles"]:
        quantiles = pd.DataFrame(facts["quantiles"]).T
        parts.append(quantiles.map("{:.3f}".format))
    if "caution" in facts:
        parts.append([facts["caution"]])
    if "coefficients" in facts:
        parts += [_table(name, facts[name]) for name in ("coefficients", "effects") if facts[name]]
        state = "stable" if facts["largest_root"] < 1 else "UNSTABLE"
        lines = [f"{facts['n_obs']:,} observations, log-likelihood {facts['log_likelihood']:,.2f}"]
        if "aic" in facts:
            lines += ["AIC {aic:,.2f}, BIC {bic:,.2f}, within R² {r_squared:.4f}".format(**facts)]
        corrected = "corrected" if facts["bias_corrected"] else "not corrected"
        parts.append(
            [*lines, f"Largest root {facts['largest_root']:.3f}: {state}, and {corrected} for bias"]
        )
    return parts + warnings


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
    if guard is None:
        return "none, which is the plain formula"
    if "description" in guard:
        return str(guard["description"]).rstrip(".")
    base = "each location's AR(1)" if guard["base"] == "ar1" else "the leading modes with an AR(1)"
    if not guard["reach"]:
        return f"the model did not improve on {base}, so that is the forecast"
    return f"the model held to {base} with α = {guard['alpha']:g}, up to step {guard['reach']}"
