"""What `forecast` and `backtest` print when they end."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.text import plain_numbers
from sdpd_dask.cli.summary import Summary, table
from sdpd_dask.panel.time.axis import label_text
from sdpd_dask.results.provenance import read_provenance
from sdpd_dask.views.summary import guard_in_words


def of_forecast(forecast: xr.Dataset) -> Summary:
    provenance = read_provenance(forecast)
    times = [label_text(t) for t in forecast.indexes[provenance["input"]["time"]["dim"]]]
    rows = {"times": f"{len(times)}, from {times[0]} to {times[-1]}"}
    rows["guard"] = guard_in_words(provenance["guard"])
    return Summary({"times": times, "guard": provenance["guard"]}, table(rows))


def of_backtest(backtest: xr.Dataset) -> Summary:
    rmse, guard = backtest["rmse"].to_pandas(), read_provenance(backtest)["guard"]

    def line(title: object, values: Iterable[object], form: str) -> str:
        return f"{title:<16}" + "".join(f"{value:>11{form}}" for value in values)

    lines = [line("RMSE at step", rmse.columns, "")]
    lines += [line(name, row, ".4g") for name, row in rmse.iterrows()]
    lines += [line("in interval", backtest["coverage"].values, ".1%")]
    facts: dict[str, Any] = {"guard": guard, "coverage": plain_numbers(backtest["coverage"])}
    for name in ("rmse", "difference_lower", "difference_upper"):
        if name in backtest:  # An earlier release's store may be up to date, and lack some.
            facts[name] = {
                k: plain_numbers(row) for k, row in backtest[name].to_pandas().iterrows()
            }
    if "interval_score" in backtest:
        facts["interval_score"] = plain_numbers(backtest["interval_score"])
        lines += [line("interval score", backtest["interval_score"].values, ".4g"), ""]
        best = backtest.sel(horizon=1, forecaster=rmse[1][1:].fillna(np.inf).idxmin())
        low, high = best["difference_lower"].item(), best["difference_upper"].item()
        lines += [
            f"One step ahead, the best rival ({best['forecaster'].item()}) has the model's RMSE "
            f"{best['difference'].item():+.3g}"
            + f" (95%: {low:+.3g} to {high:+.3g})"
            * (low <= high)
        ]
    return Summary(facts, "\n".join([*lines, f"Guard: {guard_in_words(guard)}"]))
