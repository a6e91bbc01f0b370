"""Rehearse configs/nightly.toml through ten nights, with one bad day and one kill.

python pipelines/nightly.py [FOLDER]

Each night a simulated day arrives, and the job runs as cron would run it. The results must then be
those of a fresh fit and forecast, or after a failure those of the night before.
"""

import json
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import sdpd_dask as sdpd

JOB = Path(__file__).parents[1] / "configs/nightly.toml"
NIGHTS = ("good",) * 3 + ("bad",) + ("good",) * 2 + ("killed",) + ("good",) * 3
WINDOW, AHEAD = 120, 7  # As in the job file.


def command(job: Path) -> list[str]:
    return [sys.executable, "-m", "sdpd_dask", "run", str(job), "--json"]


def run_job(job: Path) -> dict[str, Any]:
    return json.loads(subprocess.run(command(job), capture_output=True, text=True).stdout)


def kill_job(job: Path) -> dict[str, Any]:
    """Kill it once its fit has the lock, and has begun."""
    with subprocess.Popen(command(job), stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr is not None
        if not any("fitting" in line for line in process.stderr):
            raise RuntimeError("the job ended before its fit began")
        process.kill()
    return {"state": "killed"}


def simulated_days(count: int) -> xr.DataArray:
    coords = {
        "time": pd.date_range("2024-01-01", periods=count),
        "lat": ("lat", 40.0 + np.arange(8), {"units": "degrees_north"}),
        "lon": ("lon", 5.0 + np.arange(10), {"units": "degrees_east"}),
    }
    values = 12 + sdpd.simulate("rook", (8, 10), count).y.values
    return xr.DataArray(values, coords, name="t", attrs={"units": "degC"})


def check(out: Path, days: xr.DataArray) -> None:
    """The stored results are those of these days."""
    fit = sdpd.fit(days, "rook", last=WINDOW)
    xr.testing.assert_allclose(sdpd.open_result(out / "fit.zarr").lambda1, fit.lambda1)
    ahead = sdpd.forecast(fit, days, AHEAD).forecast
    xr.testing.assert_allclose(xr.open_zarr(out / "forecast.zarr").forecast, ahead)
    if str(days.time.values[-1])[:10] not in (out / "report.html").read_text("utf-8"):
        raise AssertionError("the report is of another night")


def rehearse(folder: Path, nights: Sequence[str] = NIGHTS) -> Iterator[dict[str, Any]]:
    """Each night's summary, once its results are checked. `folder` must be new."""
    out, days = folder / "out/nightly", simulated_days(WINDOW + len(nights))
    (out / "days").mkdir(parents=True)
    (folder / "configs").mkdir()
    job = Path(shutil.copy(JOB, folder / "configs"))
    days[:WINDOW].to_netcdf(out / "days/archive.nc")
    known = WINDOW
    for count, night in enumerate(nights, WINDOW + 1):
        day, file = days[count - 1 : count], out / f"days/{count}.nc"
        in_kelvin = day.copy(data=day.values + 273.15)  # Its attribute still says degC.
        (in_kelvin if night == "bad" else day).to_netcdf(file)
        summary = (kill_job if night == "killed" else run_job)(job)
        if summary["state"] != {"good": "done", "bad": "failed", "killed": "killed"}[night]:
            raise AssertionError(f"a {night} night ended so: {summary}")
        known = count if night == "good" else known
        check(out, days[:known])
        if night == "bad":  # The provider sends the day again.
            day.to_netcdf(file)
        yield summary
    yield run_job(job)  # Without a new day.


if __name__ == "__main__":
    for number, summary in enumerate(rehearse(Path(*sys.argv[1:2] or ["out/rehearsal"])), 1):
        print(f"night {number}: {summary['state']} {summary.get('error', '')}", flush=True)
