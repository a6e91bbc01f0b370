"""Means and changes are stored, printed, tabulated, exported and drawn, also by a job."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from tests.inference.fields import shared_weather, sides

JOB = """
[[step]]
data = "t.nc"
var = "t"
exog = ["x"]
weights = "rook"
model = "transport"
window = 300
output = "halves.zarr"

[[step]]
command = "average"
select = { window = "2024" }
regions = "sides.nc"
output = "means.zarr"

[[step]]
command = "compare"
first = "halves.zarr"
second = "halves.zarr"
select_first = { window = "2024" }
select_second = { window = "2049" }
output = "cells.zarr"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("outputs"), shared_weather(steps=600, memory=0.7)
    data[300:, :, :4] = shared_weather(steps=600, memory=0.9)[300:, :, :4]
    data.to_dataset().assign(x=shared_weather(2, 600)).to_netcdf(folder / "t.nc")
    sides(data).rename("side").to_netcdf(folder / "sides.nc")
    (folder / "job.toml").write_text(JOB)
    return folder


@pytest.fixture(scope="module")
def outputs(folder):
    halves = sdpd.fit(folder / "t.nc", "rook", var="t", exog="x", model="transport", window=300)
    early, late = halves.isel(window=0), halves.isel(window=1)
    return {
        "mean": sdpd.average(early),
        "means": sdpd.average(early, folder / "sides.nc"),
        "cells": sdpd.compare(early, late),
        "changes": sdpd.compare(early, late, folder / "sides.nc"),
    }


def test_a_job_stores_them_and_does_no_work_twice(folder, outputs, sdpd_command):
    for state in "done", "unchanged":
        ran = sdpd_command("run", folder / "job.toml", "--json")
        assert [step["state"] for step in json.loads(ran.out)["steps"]] == [state] * 3, ran.err
    for name in "means", "cells":
        stored = sdpd.open_result(folder / f"{name}.zarr")
        np.testing.assert_allclose(stored.beta_se, outputs[name].beta_se)
        assert sdpd.summary(stored) == sdpd.summary(outputs[name])
        assert sdpd.summary(stored) in sdpd_command("info", folder / f"{name}.zarr").out

    store, windows = (
        folder / "halves.zarr",
        ["--select-first=window=2024", "--select-second=window=2049"],
    )
    ran = sdpd_command("compare", store, store, *windows, "--regions", folder / "sides.nc")
    assert sdpd.summary(outputs["changes"]) in ran.out
    others = xr.where(outputs["cells"].lat < 30, "south", "north")
    with pytest.raises(sdpd.SdpdError, match="overwrite"):
        sdpd.average(store, others, select={"window": 2024}, output=folder / "means.zarr")


@pytest.mark.parametrize(
    ("name", "rows"), [("mean", 1), ("means", 2), ("cells", 48), ("changes", 2)]
)
def test_tables_and_files_hold_the_numbers(name, rows, outputs, tmp_path):
    found, table = outputs[name], sdpd.table(outputs[name])
    assert len(table) == rows
    np.testing.assert_array_equal(table.beta_se_x, found.beta_se.values.ravel())
    for suffix in "csv", "nc":
        sdpd.export(found, tmp_path / f"out.{suffix}")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv").memory, found.memory.values.ravel()
    )
    assert sdpd.summary(tmp_path / "out.nc") == sdpd.summary(found)
    if name != "cells":
        with pytest.raises(sdpd.SdpdError, match="no row for each location"):
            sdpd.export(found, tmp_path / "out.gpkg")


def test_a_speed_is_shown_with_its_scale():
    data = shared_weather(memory=0.9)
    found = sdpd.average(sdpd.fit(data, "rook", model="transport", scale=1.5), data=data)
    assert sdpd.table(found).scale.item() == 1.5
    for text in sdpd.summary(found), sdpd.plot(found, "drift").get_supxlabel():
        assert "scale of 1.5 cells" in " ".join(text.split())


def test_a_map_is_stippled_just_where_q_is_small(outputs):
    cells = outputs["cells"]
    axes = sdpd.plot(cells, "memory").axes[0]
    (dots,) = (one.get_offsets() for one in axes.collections if one.get_gid() == "stipple")
    found = cells.memory_q.stack(cell=("lat", "lon")).where(lambda q: q < 0.05, drop=True)
    expected = axes.projection.transform_points(
        axes.projection.as_geodetic(), found.lon.values, found.lat.values
    )
    assert 15 < len(found) < 35
    np.testing.assert_allclose(
        np.sort(dots.data, axis=0), np.sort(expected[:, :2], axis=0), atol=10
    )


def test_regions_are_drawn_with_their_intervals(outputs):
    changes = outputs["changes"]
    bars, dots = sdpd.plot(changes, "memory").axes[0].collections
    ends = np.array(bars.get_segments())[..., 0]
    np.testing.assert_allclose(ends.T, [changes.memory_lower, changes.memory_upper])
    assert [face[0] == 1 for face in dots.get_facecolors()] == [True, False]
    assert len(sdpd.plot(outputs["mean"]).axes) == 5
    with pytest.raises(sdpd.SdpdError, match="did you mean 'memory'"):
        sdpd.plot(changes, "memry")
