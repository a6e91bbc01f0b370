"""What a command prints when it ends: the same facts as text or as JSON."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import xarray as xr
from dask.utils import format_bytes

from sdpd_dask.base.errors import one_line
from sdpd_dask.base.storage import Place
from sdpd_dask.base.text import plain_numbers
from sdpd_dask.models.protocol.model import model_of
from sdpd_dask.panel.time.axis import label_text
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.verbs.skeleton import Outcome
from sdpd_dask.views.summary import as_text, facts_of, guard_in_words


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
    facts = facts_of(model_of(result))
    return Summary(facts | {"provenance": read_provenance(result)}, as_text(facts))


def of_forecast(forecast: xr.Dataset) -> Summary:
    provenance = read_provenance(forecast)
    times = [label_text(t) for t in forecast.indexes[provenance["input"]["time"]["dim"]]]
    rows = {"times": f"{len(times)}, from {times[0]} to {times[-1]}"}
    rows["guard"] = guard_in_words(provenance["guard"])
    return Summary({"times": times, "guard": provenance["guard"]}, table(rows))


def of_backtest(backtest: xr.Dataset) -> Summary:
    rmse, guard = backtest["rmse"].to_pandas(), read_provenance(backtest)["guard"]
    lines = [f"{'RMSE at step':<14}" + "".join(f"{h:>10}" for h in rmse.columns)]
    lines += [f"{name:<14}" + "".join(f"{x:>10.4g}" for x in row) for name, row in rmse.iterrows()]
    lines += [f"{'in interval':<14}" + "".join(f"{x:>10.1%}" for x in backtest["coverage"].values)]
    facts = {"rmse": {name: plain_numbers(row) for name, row in rmse.iterrows()}, "guard": guard}
    facts["coverage"] = plain_numbers(backtest["coverage"])
    return Summary(facts, "\n".join([*lines, "", f"Guard: {guard_in_words(guard)}"]))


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
