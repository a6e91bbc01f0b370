"""What a command prints when it ends: the same facts as text or as JSON."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.utils import format_bytes

from sdpd_dask.errors import one_line
from sdpd_dask.models.job import Outcome
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.results.variables import status_counts
from sdpd_dask.storage import Place

_QUANTILES = (5, 25, 50, 75, 95)


class Summary(NamedTuple):
    facts: dict[str, Any]
    text: str


def table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{one_line(str(value))}" for name, value in rows.items())


def of_outcome(outcome: Outcome, details: Summary | None = None) -> Summary:
    output = None if outcome.output is None else str(outcome.output)
    if output is None:
        last = "Nothing was saved: give -o to keep the result."
    elif outcome.computed:
        last = f"Written to {one_line(output)}"
    else:
        last = f"{one_line(output)} is up to date: the input and the options are unchanged."
    facts = {"state": "done" if outcome.computed else "unchanged", "output": output}
    if details is None:
        return Summary(facts, last)
    return Summary(facts | details.facts, f"{details.text}\n\n{last}")


def of_file(place: Place, details: Summary | None = None) -> Summary:
    return of_outcome(Outcome(xr.Dataset(), place, True), details)


def of_facts(facts: dict[str, Any]) -> Summary:
    return Summary(facts, table({name.replace("_", " "): v for name, v in facts.items()}))


def of_sizes(dataset: xr.Dataset) -> Summary:
    sizes = {str(dim): size for dim, size in dataset.sizes.items()}
    return Summary({"sizes": sizes, "provenance": read_provenance(dataset)}, table(sizes))


def of_result(result: xr.Dataset) -> Summary:
    provenance = read_provenance(result)
    time, status = provenance["input"]["time"], result["status"].to_numpy()
    counts = status_counts(status)
    lines = [
        one_line(
            f"{provenance['options']['model'].capitalize()} model: {status.size:,} locations, "
            f"{time['steps']:,} steps from {time['first']} to {time['last']}"
        ),
        "",
        *(f"{word:<14}{n:>12,}{n / status.size:>8.1%}" for word, n in counts.items() if n),
        "",
        " " * 8 + "".join(f"{f'{q}%':>9}" for q in _QUANTILES),
    ]
    quantiles = {}
    for name in ("lambda0", "lambda1", "lambda2"):
        if name in result and len(finite := (v := result[name].to_numpy())[np.isfinite(v)]):
            found = np.percentile(finite, _QUANTILES)
            quantiles[name] = {f"{q}%": float(x) for q, x in zip(_QUANTILES, found, strict=True)}
            lines.append(f"{name:<8}" + "".join(f" {x:>8.3f}" for x in found))
    facts = {"locations": status.size, "steps": time["steps"], "status": counts}
    return Summary(facts | {"quantiles": quantiles, "provenance": provenance}, "\n".join(lines))


def of_provenance(provenance: Mapping[str, Any]) -> str:
    def listed(values: Mapping[str, Any]) -> str:
        return ", ".join(f"{k}={v}" for k, v in values.items() if v not in (None, {}, []))

    rows = {}
    if "input" in provenance:
        rows["input"] = f"{provenance['input']['source']} ({provenance['input']['variable']})"
    rows |= {
        name: listed(provenance[name])
        for name in ("weights", "options", "cluster")
        if provenance.get(name)
    }
    rows["made"] = f"{provenance['finished']} by sdpd_dask {provenance['versions']['sdpd_dask']}"
    return table(rows | {"format": f"{provenance['kind']}, version {provenance['format_version']}"})


def of_plan(plan: Mapping[str, Any]) -> Summary:
    size = {
        key.removesuffix("_bytes"): format_bytes(v) for key, v in plan.items() if "bytes" in key
    }
    rows = {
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
