"""What `fill` prints when it ends, and in a dry run."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sdpd_dask.cli.summary import Summary, of_plan, table
from sdpd_dask.results.provenance import read_provenance


def of_fill(panel: xr.Dataset) -> Summary:
    provenance = read_provenance(panel)
    count, facts = provenance["filled"], provenance["filling"]
    rows = {"values filled": f"{count:,}", "method": _method(facts)}
    if facts["holes"]:
        error = f"{facts['rmse_on_holes']:g} {panel['lower'].attrs.get('units', '')}".rstrip()
        rows["held-out error"] = f"{error} (RMSE on {facts['holes']:,} observed values, hidden)"
    if count:
        trust = "calibrated on those values" if facts["calibrated"] else "rough"
        rows["intervals"] = f"{100 * facts['level']:g}%, {trust}"
    return Summary({"values_filled": count, **facts}, table(rows))


def of_preview(preview: Mapping[str, Any]) -> Summary:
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
