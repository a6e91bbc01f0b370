"""What each command prints when it ends, as text for people or with --json for scripts.

`actions` calls the function that suits its output: `of_result` for a fit, `of_plan` for a dry run,
and so on. `of_outcome` adds the last line, on where the output went.
"""

import textwrap
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import xarray as xr
from dask.utils import format_bytes

from sdpd_dask.base.errors import one_line
from sdpd_dask.base.storage import Place
from sdpd_dask.base.text import plain_numbers
from sdpd_dask.panel.time.labels import label_text
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.verbs.skeleton import Outcome
from sdpd_dask.views.backtests import comparisons, is_learnt, names_of
from sdpd_dask.views.summary import as_text, facts_of_any, guard_in_words


class Printout(NamedTuple):
    """The same content twice: `facts` for --json, and `text` otherwise."""

    facts: dict[str, Any]
    text: str


def table(rows: Mapping[str, object]) -> str:
    width = max(map(len, rows)) + 2
    return "\n".join(f"{name:<{width}}{one_line(str(value))}" for name, value in rows.items())


def of_outcome(outcome: Outcome, details: Printout | None = None, remind: bool = True) -> Printout:
    """`details`, and where the output went. If nowhere, `remind` adds advice to give -o."""
    output = None if outcome.output is None else str(outcome.output)
    if output is None:
        last = "Nothing was saved: give -o to keep the result." * remind
    elif outcome.computed:
        last = f"Written to {one_line(output)}"
    else:
        last = f"{one_line(output)} is up to date: the input and the options are unchanged."
    facts = {"state": "done" if outcome.computed else "unchanged", "output": output}
    if details is None:
        return Printout(facts, last)
    return Printout(facts | details.facts, f"{details.text}\n\n{last}".rstrip())


def of_file(place: Place, details: Printout | None = None) -> Printout:
    return of_outcome(Outcome(xr.Dataset(), place, True), details)


def of_facts(facts: dict[str, Any]) -> Printout:
    return Printout(facts, table({name.replace("_", " "): v for name, v in facts.items()}))


def of_sizes(dataset: xr.Dataset) -> Printout:
    sizes = {str(dim): size for dim, size in dataset.sizes.items()}
    return Printout({"sizes": sizes, "provenance": read_provenance(dataset)}, table(sizes))


def of_result(result: xr.Dataset) -> Printout:
    facts = facts_of_any(result)
    return Printout(facts | {"provenance": read_provenance(result)}, as_text(facts))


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


def of_plan(plan: Mapping[str, Any], first_rows: Mapping[str, str] | None = None) -> Printout:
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
    return Printout({"state": "planned", "plan": dict(plan)}, table(rows))


def of_forecast(forecast: xr.Dataset) -> Printout:
    provenance = read_provenance(forecast)
    times = [label_text(t) for t in forecast.indexes[provenance["input"]["time"]["dim"]]]
    rows = {"times": f"{len(times)}, from {times[0]} to {times[-1]}"}
    rows["guard"] = guard_in_words(provenance["guard"])
    return Printout({"times": times, "guard": provenance["guard"]}, table(rows))


def of_backtest(backtest: xr.Dataset) -> Printout:
    rmse, guard = backtest["rmse"].to_pandas(), read_provenance(backtest)["guard"]

    def line(title: object, values: Iterable[object], form: str) -> str:
        return f"{title:<21}" + "".join(f"{value:>11{form}}" for value in values)

    lines = [line("RMSE at step", rmse.columns, "")]
    names = names_of(backtest, learnt := is_learnt(backtest))
    lines += [line(name, rmse.loc[label], ".4g") for label, name in names.items()]
    lines += [line("in interval", backtest["coverage"].values, ".1%")]
    facts: dict[str, Any] = {"guard": guard, "coverage": plain_numbers(backtest["coverage"])}
    for name in ("rmse", "difference_lower", "difference_upper"):
        if name in backtest:  # An earlier release's store may be up to date, and lack some.
            facts[name] = {
                k: plain_numbers(row) for k, row in backtest[name].to_pandas().iterrows()
            }
    if "interval_score" in backtest:
        facts["interval_score"] = plain_numbers(backtest["interval_score"])
        lines += [line("interval score", backtest["interval_score"].values, ".4g")]
    lines += ["", *textwrap.wrap(" ".join(comparisons(backtest, learnt, "step")), 88)]
    return Printout(facts, "\n".join([*lines, f"Guard: {guard_in_words(guard)}"]))


def of_fill(panel: xr.Dataset) -> Printout:
    provenance = read_provenance(panel)
    count, facts = provenance["filled"], provenance["filling"]
    rows = {"values filled": f"{count:,}", "method": _method(facts)}
    if facts["holes"]:
        error = f"{facts['rmse_on_holes']:g} {panel['lower'].attrs.get('units', '')}".rstrip()
        rows["held-out error"] = f"{error} (RMSE on {facts['holes']:,} observed values, hidden)"
    if count:
        trust = "calibrated on those values" if facts["calibrated"] else "rough"
        rows["intervals"] = f"{100 * facts['level']:g}%, {trust}"
    return Printout({"values_filled": count, **facts}, table(rows))


def of_fill_preview(preview: Mapping[str, Any]) -> Printout:
    rows = {
        "method": _method(preview),
        "time": f"about {_duration(preview['seconds'])} on {preview['cores']} core(s)",
    }
    return of_plan(preview, rows)


def _method(facts: Mapping[str, Any]) -> str:
    return f"{facts['method']}, since {facts['reason']}"


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"
