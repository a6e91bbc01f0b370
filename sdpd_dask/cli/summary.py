"""What a command prints when it ends: the same facts as text or as JSON."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr
from dask.utils import format_bytes

from sdpd_dask.base.errors import one_line
from sdpd_dask.base.storage import Place
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.verbs.skeleton import Outcome
from sdpd_dask.views.summary import as_text, facts_of_any


class Summary(NamedTuple):
    facts: dict[str, Any]
    text: str


def table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{one_line(str(value))}" for name, value in rows.items())


def of_outcome(outcome: Outcome, details: Summary | None = None, remind: bool = True) -> Summary:
    output = None if outcome.output is None else str(outcome.output)
    if output is None:
        last = "Nothing was saved: give -o to keep the result." * remind
    elif outcome.computed:
        last = f"Written to {one_line(output)}"
    else:
        last = f"{one_line(output)} is up to date: the input and the options are unchanged."
    facts = {"state": "done" if outcome.computed else "unchanged", "output": output}
    if details is None:
        return Summary(facts, last)
    return Summary(facts | details.facts, f"{details.text}\n\n{last}".rstrip())


def of_file(place: Place, details: Summary | None = None) -> Summary:
    return of_outcome(Outcome(xr.Dataset(), place, True), details)


def of_facts(facts: dict[str, Any]) -> Summary:
    return Summary(facts, table({name.replace("_", " "): v for name, v in facts.items()}))


def of_sizes(dataset: xr.Dataset) -> Summary:
    sizes = {str(dim): size for dim, size in dataset.sizes.items()}
    return Summary({"sizes": sizes, "provenance": read_provenance(dataset)}, table(sizes))


def of_result(result: xr.Dataset) -> Summary:
    facts = facts_of_any(result)
    return Summary(facts | {"provenance": read_provenance(result)}, as_text(facts))


def of_provenance(provenance: Mapping[str, Any]) -> str:
    def listed(values: Mapping[str, Any]) -> str:
        return ", ".join(f"{k}={v}" for k, v in values.items() if v not in (None, {}, []))

    rows = {}
    if provenance.get("input"):
        rows["input"] = f"{provenance['input']['source']} ({provenance['input']['variable']})"
    rows |= {
        name: listed(provenance[name])
        for name in ("weights", "options", "cluster")
        if provenance.get(name)
    }
    rows["made"] = f"{provenance['finished']} by sdpd_dask {provenance['versions']['sdpd_dask']}"
    return table(rows | {"format": f"{provenance['kind']}, version {provenance['format_version']}"})


def of_plan(plan: Mapping[str, Any], first_rows: Mapping[str, str] | None = None) -> Summary:
    size = {
        key.removesuffix("_bytes"): format_bytes(v) for key, v in plan.items() if "bytes" in key
    }
    rows = {
        **(first_rows or {}),
        "panel": f"{plan['locations']:,} locations × {plan['steps']:,} steps, {size['panel']}",
        "links in W": f"{plan['links']:,}",
        "tiles": f"{plan['tiles']:,}, of up to {plan['largest_tile']:,} locations",
        "passes": ", ".join(plan["passes"]),
        "input to read": size["read"],
        "scratch space": size["scratch"],
        "projected peak": f"{size['peak']} a process, within a limit of {size['limit']}",
        "driver": size["driver"],
    }
    return Summary({"state": "planned", "plan": dict(plan)}, table(rows))
