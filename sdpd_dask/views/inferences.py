"""Tables and summaries of what `average` and `compare` return.

Both give, for each estimate, some variables whose names differ in a suffix, such as `memory` and
`memory_se`. `estimates_in` sorts those out, for this module and for `plots.changes`.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, one_line
from sdpd_dask.base.text import plain_numbers
from sdpd_dask.inference.estimates import REGION
from sdpd_dask.models.protocol.model import Model, model_named
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.words import caution_on_lambda0, span_name

#: A change counts as found below this q-value.
LEVEL = 0.05
#: Each suffix, with its heading in a summary, and the format of its numbers.
_COLUMNS = {
    "": ("estimate", ".3g"),
    "_se": ("std. err.", ".2g"),
    "_lower": ("[2.5%", ".3g"),
    "_upper": ("97.5%]", ".3g"),
    "_p": ("p", ".3f"),
    "_q": ("q", ".3f"),
}


def model_in(shown: Shown) -> type[Model]:
    return model_named(shown.provenance["fit"]["options"]["model"])


def estimates_in(shown: Shown) -> dict[tuple[str, str], dict[str, xr.DataArray]]:
    """For each estimate's name and covariate, its arrays by suffix. Only beta has a covariate."""
    dataset, found = shown.dataset, {}
    needed = {"", *["_lower", "_upper"] * shown.is_regional, *["_q"] * (shown.kind != "average")}
    # A store lists its variables by the alphabet, and the model lists the main ones first.
    order = dict.fromkeys([*model_in(shown).variables, *map(str, dataset.data_vars)])
    for name in (name for name in order if f"{name}_se" in dataset):
        arrays = {suffix: dataset[name + suffix] for suffix in _COLUMNS if name + suffix in dataset}
        if not needed <= set(arrays) or (shown.is_regional and "n_locations" not in dataset):
            raise InputError(f"this {shown.kind} was cut down: give it with all its variables")
        if "exog" not in dataset[name].dims:
            found[name, ""] = arrays
            continue
        for k, term in enumerate(dataset["exog"].values):
            found[name, str(term)] = {s: v.isel(exog=k, drop=True) for s, v in arrays.items()}
    return found


def laid_out(shown: Shown) -> tuple[xr.Dataset, list[str]]:
    """The columns of its table, and the dimensions that the rows span."""
    columns = {
        name + suffix + f"_{term}" * bool(term): array
        for (name, term), arrays in estimates_in(shown).items()
        for suffix, array in arrays.items()
    }
    others = (name for name in ("n_locations", "trusted", "scale") if name in shown.dataset)
    dataset = xr.Dataset(columns | {name: shown.dataset[name] for name in others})
    dataset = dataset.drop_vars([name for name, v in dataset.coords.items() if not v.ndim])
    if not shown.is_regional:
        return dataset, list(shown.space.dims)
    return (
        (dataset, [REGION]) if REGION in dataset.dims else (dataset.expand_dims("_row"), ["_row"])
    )


def title_of(shown: Shown) -> str:
    fit, first = shown.provenance["fit"], shown.provenance.get("first_fit")
    model, span = model_in(shown).title, span_name(fit["input"]["time"])
    if first is None:
        return one_line(f"{model} model of {shown.subject}: means for {span}")
    names = [_member_name(one, other) for one, other in ((fit, first), (first, fit))]
    if shown.provenance["paired"]:
        change = f"{names[0] or 'the second fit'} less {names[1] or 'the first'}, {span}"
    else:
        spans = zip(names, (span, span_name(first["input"]["time"])), strict=True)
        change = ", less ".join(f"{name} over {times}" if name else times for name, times in spans)
    is_one_variable = fit["input"]["variable"] == first["input"]["variable"]
    return one_line(f"{model} model{f' of {shown.subject}' * is_one_variable}: {change}")


def _member_name(fit: Mapping[str, Any], other: Mapping[str, Any]) -> str:
    """What tells one fit's data from the other's, such as "level 500"; or nothing."""
    variable, select = fit["input"]["variable"], fit["options"].get("select") or {}
    words = [str(variable)] * (variable != other["input"]["variable"])
    theirs = other["options"].get("select") or {}
    return ", ".join(words + [f"{dim} {v}" for dim, v in select.items() if theirs.get(dim) != v])


def notes_of(shown: Shown) -> list[str]:
    """Sentences on how to read the numbers. The model's caution gives the scale of any speed."""
    notes, dataset = [], shown.dataset
    if shown.is_regional:
        weights = "by area" if shown.provenance["by_area"] else "equally"
        both = " in both fits" * (shown.kind == "comparison")
        notes.append(f"Means are over the locations that are trusted{both}, weighted {weights}.")
    if shown.kind == "average" and "lambda0" in dataset:
        typical = float(dataset["lambda0"].fillna(0).median())
        notes += filter(None, [caution_on_lambda0(typical, shown.provenance["fit"])])
    return notes + shown.provenance["cautions"]


def region_names(shown: Shown) -> list[str]:
    labels = np.ravel(shown.dataset[REGION]).tolist() if REGION in shown.dataset.coords else ["all"]
    return [one_line(str(label)) for label in labels]


def facts_of(shown: Shown) -> dict[str, Any]:
    """The summary as a plain dictionary, which is also the command's JSON."""
    facts: dict[str, Any] = {"title": title_of(shown), "estimates": {}}
    estimates = estimates_in(shown)
    if shown.is_regional:
        counts = np.ravel(shown.dataset["n_locations"]).tolist()
        facts |= {"regions": region_names(shown), "n_locations": counts}
    for (name, term), arrays in estimates.items():
        if shown.is_regional:
            found = {s[1:] or "value": plain_numbers(np.ravel(v)) for s, v in arrays.items()}
        else:
            found = _counted(arrays[""].to_numpy(), arrays["_q"].to_numpy())
        units = arrays[""].attrs.get("units", "1")
        facts["estimates"][f"{name} {term}".strip()] = found | {"units": units}
    return facts | {"notes": notes_of(shown), "warnings": shown.provenance["warnings"]}


def _counted(change: np.ndarray, q: np.ndarray) -> dict[str, Any]:
    tested, found = change[~np.isnan(q)], change[q < LEVEL]
    return {
        "tested": len(tested),
        "median": float(np.median(tested)) if len(tested) else None,
        "rose": int(np.sum(found > 0)),
        "fell": int(np.sum(found < 0)),
    }


def parts_of(facts: Mapping[str, Any]) -> list[list[str] | pd.DataFrame]:
    """The summary in order, as paragraphs (lists of lines) and tables."""
    rows = {
        one_line(name + f" ({found['units']})" * (found["units"] != "1")): found
        for name, found in facts["estimates"].items()
    }
    parts: list[list[str] | pd.DataFrame] = [[facts["title"]]]
    if "regions" in facts:
        tables = {name: _table(found, facts) for name, found in rows.items()}
        whole = pd.concat(tables)
        parts.append(whole.droplevel(1) if facts["regions"] == ["all"] else whole)
    else:
        cells = {
            name: (
                f"{v['tested']:,}",
                _cell(v["median"], ".3g"),
                f"{v['rose']:,}",
                f"{v['fell']:,}",
            )
            for name, v in rows.items()
        }
        parts.append(pd.DataFrame(cells, ["locations", "median change", "rose", "fell"]).T)
        parts.append(
            [f"Of the locations that both fits trust, these rose or fell with q < {LEVEL}."]
        )
    warnings = [[f"Warning: {warning}."] for warning in facts["warnings"]]
    return [*parts, *filter(None, [facts["notes"]]), *warnings]


def _table(found: Mapping[str, Any], facts: Mapping[str, Any]) -> pd.DataFrame:
    cells = {
        head: [_cell(value, form) for value in found[key]]
        for suffix, (head, form) in _COLUMNS.items()
        if (key := suffix[1:] or "value") in found
    }
    counts = [f"{count:,}" for count in facts["n_locations"]]
    return pd.DataFrame(cells | {"locations": counts}, facts["regions"])


def _cell(value: float | None, form: str) -> str:
    return "none" if value is None else format(value, form)
