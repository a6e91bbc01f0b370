"""What `forecast` and `backtest` print when they end."""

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
    lines = [f"{'RMSE at step':<14}" + "".join(f"{h:>10}" for h in rmse.columns)]
    lines += [f"{name:<14}" + "".join(f"{x:>10.4g}" for x in row) for name, row in rmse.iterrows()]
    lines += [f"{'in interval':<14}" + "".join(f"{x:>10.1%}" for x in backtest["coverage"].values)]
    facts = {"rmse": {name: plain_numbers(row) for name, row in rmse.iterrows()}, "guard": guard}
    facts["coverage"] = plain_numbers(backtest["coverage"])
    return Summary(facts, "\n".join([*lines, "", f"Guard: {guard_in_words(guard)}"]))
