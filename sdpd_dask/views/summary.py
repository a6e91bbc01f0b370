"""A result in a few lines of text."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import ndtr

from sdpd_dask.base.errors import one_line
from sdpd_dask.kernels.status import is_trusted, status_counts
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.results.variables import location_status

_QUANTILES = (5, 25, 50, 75, 95)


class Text(str):
    """Text that a prompt or a notebook shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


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
    facts["trusted"] = int(is_trusted(status).sum())
    if fit.has_weights:
        facts["weights"] = weights_in_words(fit.provenance["weights"])
    for name in (name for name in fit.mapped if name in result):
        if len(finite := (values := result[name].to_numpy())[np.isfinite(values)]):
            found = zip(_QUANTILES, np.percentile(finite, _QUANTILES), strict=True)
            facts["quantiles"][name] = {f"{q}%": float(x) for q, x in found}
    return facts | fit.facts()


def weights_in_words(about: Mapping[str, Any]) -> str:
    """Which W was used, and how it was scaled and matched to the data."""
    scaling = {"l1": "rows scaled to sum to one", "l2": "rows scaled to unit length"}
    words = [about["source"], *([f"{about['links']:,} links"] if "links" in about else [])]
    words.append(scaling.get(about["normalize"], "not scaled"))
    words += [f"matched {about['matched']}"] if "matched" in about else []
    return one_line(", ".join(words))


def as_text(facts: Mapping[str, Any]) -> str:
    counts, size = facts["status"], facts["locations"]
    width = max(map(len, ["lambda0 ", *facts["quantiles"]]))
    parts = [
        [facts["title"], *([f"W: {facts['weights']}"] if "weights" in facts else [])],
        [f"{word:<16}{n:>10,}{n / size:>8.1%}" for word, n in counts.items() if n],
    ]
    if facts["quantiles"]:
        parts.append([" " * width + "".join(f"{f'{q}%':>9}" for q in _QUANTILES)])
        for name, values in facts["quantiles"].items():
            parts[-1].append(f"{name:<{width}}" + "".join(f" {x:>8.3f}" for x in values.values()))
    if "caution" in facts:
        parts.append(textwrap.wrap(facts["caution"], 100))
    if "coefficients" in facts:
        parts += [_table(name, facts[name]) for name in ("coefficients", "effects") if facts[name]]
        state = "stable" if facts["largest_root"] < 1 else "UNSTABLE"
        parts.append(
            [
                f"{facts['n_obs']:,} observations, log-likelihood {facts['log_likelihood']:,.2f}",
                f"Largest root {facts['largest_root']:.3f}: {state}, and "
                f"{'' if facts['bias_corrected'] else 'not '}corrected for bias",
            ]
        )
    parts += [textwrap.wrap(f"Warning: {warning}.", 100) for warning in facts["warnings"]]
    return "\n\n".join("\n".join(lines) for lines in parts)


def _table(title: str, rows: Mapping[str, Any]) -> list[str]:
    width = max(map(len, [title, *rows])) + 1
    heads = ("estimate", "std. err.", "z", "P>|z|", "[2.5%", "97.5%]")
    lines = [f"{title:<{width}}" + "".join(f"{head:>11}" for head in heads)]
    for term, (x, error) in rows.items():
        cells = []
        if x is not None and error:
            cells = [
                f"{x:.5g}",
                f"{error:.4g}",
                f"{x / error:.2f}",
                f"{2 * ndtr(-abs(x / error)):.3f}",
            ]
            cells += [f"{x + side * 1.959964 * error:.4g}" for side in (-1, 1)]
        lines.append(f"{one_line(term):<{width}}" + "".join(f" {c:>10}" for c in cells or ["none"]))
    return lines


def guard_in_words(guard: Mapping[str, Any] | None) -> str:
    if guard is None:
        return "none, which is the plain formula"
    base = "each location's AR(1)" if guard["base"] == "ar1" else "the leading modes with an AR(1)"
    if not guard["reach"]:
        return f"the model did not improve on {base}, so that is the forecast"
    return f"the model held to {base} with α = {guard['alpha']:g}, up to step {guard['reach']}"
