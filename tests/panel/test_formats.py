"""Formats and layouts, each written by its own library."""

import shutil
import sys

import icechunk
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from tests.panel.reading import MONTHS, VALUES, assert_reads, grid, opened, saved
from tests.panel.writers import write_grib, write_icechunk, write_references, write_tiff
from tests.support import assert_same, flat

HOURS = pd.date_range("2020-01-01 07:00", periods=24, freq="h")


def test_grib_with_runs_and_steps_and_other_variables(tmp_path, on_cluster):
    steps = (HOURS.hour - 4) % 6 + 1  # The first and the last run lack some.
    starts = HOURS - pd.to_timedelta(steps, "h")
    messages = [(*m, {}) for m in zip(starts, steps.tolist(), VALUES, strict=True)]
    assert_reads(path := write_grib(tmp_path / "a.grib", messages), times=HOURS)
    write_grib(path, [(HOURS[0], 0, VALUES[0], {"shortName": "msl"})])
    with pytest.raises(sdpd.SdpdError, match="choose var from 't2m', 'msl'"):
        opened(path)
    with on_cluster():
        found = sdpd.fit(path, "rook", var="t2m")
    assert_same(found, sdpd.fit(grid(), "rook"), ("lambda1",), 1e-3)
    assert [file.name for file in tmp_path.iterdir()] == ["a.grib"]


def test_forecasts_that_overlap_need_a_step(tmp_path):
    messages = [(t, s, v + s, {}) for t, v in zip(HOURS, VALUES, strict=True) for s in (0, 2)]
    with pytest.raises(sdpd.SdpdError, match="more than once"):
        opened(path := write_grib(tmp_path / "a.grib", messages))
    assert_reads(path, VALUES + 2, HOURS + pd.Timedelta("2h"), select={"step": 2})


def test_a_grib_map_that_is_there_twice(tmp_path):
    messages = [(t, 0, v, {}) for t, v in zip(HOURS, VALUES, strict=True)]
    path = write_grib(tmp_path / "a.grib", [*messages, (HOURS[1], 0, -VALUES[1], {})])
    with pytest.raises(sdpd.SdpdError, match="20200101 0800, step 0, more than once"):
        opened(path)
    assert_reads(path, times=HOURS, duplicates="first")


def test_runs_and_steps_in_netcdf_and_in_memory(tmp_path):
    data = xr.Dataset(
        {"v": (("time", "step", "lat", "lon"), VALUES.reshape(4, 6, 4, 5))},
        {
            "time": HOURS[::6],
            "step": pd.to_timedelta(range(6), "h"),
            **grid().drop_dims("time").coords,
        },
    )
    data = data.assign_coords(valid_time=data.time + data.step)
    for source in data, saved(data, tmp_path / "a.nc"):
        assert_reads(source, times=HOURS)


@pytest.mark.parametrize("name", ["v6.A%Y%j.h18v04.tif", "chirps-v2.0.%Y.%m.tif", "t_%Y-%m-%d.tif"])
def test_a_stack_of_geotiffs(tmp_path, name):
    values = np.where(VALUES > 2, np.nan, VALUES.round(2))
    for month, one in zip(MONTHS, values, strict=True):
        write_tiff(tmp_path / month.strftime(name), one[None])
    points = assert_reads(tmp_path / "*.tif", values).space.points()
    assert (points.spherical, points.x[1], points.y[0]) == (True, 11, 43)


def test_the_bands_of_a_geotiff(tmp_path):
    assert_reads(
        write_tiff(tmp_path / "a.tif", VALUES, list(MONTHS.strftime("ndvi_%Y%m%d"))),
        VALUES.round(2),
    )
    with pytest.warns(sdpd.SdpdWarning, match="consecutive times"):
        assert_reads(write_tiff(tmp_path / "b.tif", VALUES), VALUES.round(2), None)


@pytest.mark.parametrize("writer", ["to_netcdf", "to_zarr"])
def test_groups_inherit_their_labels(tmp_path, writer):
    tree = xr.DataTree.from_dict({"/": grid().drop_vars("v"), "a/b": grid(), "c": grid(-VALUES)})
    getattr(tree, writer)(
        path := tmp_path / "in", **{"consolidated": False} if "z" in writer else {}
    )
    with pytest.raises(sdpd.SdpdError, match=r"choose var from .*'a/b/v'"):
        opened(path)
    assert_reads(path, var="a/b/v")
    assert_reads(tree, -VALUES, var="c/v")


@pytest.mark.parametrize("dated_by", ["a scalar", "the name"])
def test_one_time_a_file(tmp_path, dated_by):
    for k, month in enumerate(MONTHS):
        one = grid().isel(time=k, drop=dated_by == "the name")
        saved(one, tmp_path / (f"{k}.nc" if dated_by == "a scalar" else f"v2_{month:%Y%m}.nc"))
    assert_reads(tmp_path / "*.nc")


def test_files_of_other_levels_are_not_joined(tmp_path):
    for k, level in enumerate([500, 850, 500]):
        part = grid(VALUES + k % 2).isel(time=slice(12) if k < 2 else slice(12, None))
        saved(part.assign_coords(level=level, lat=part.lat - 41 + k * 1e-16), tmp_path / f"{k}.nc")
    with pytest.raises(sdpd.SdpdError, match=r"1.nc and .*'level' \(850 and 500\)"):
        opened(tmp_path / "*.nc")
    assert_reads(tmp_path / "*.nc", select={"level": 500})


def test_era5_s_halves_merge(tmp_path):
    tail = grid().isel(time=slice(12, None))
    final = tail.time < MONTHS[20]
    halves = xr.concat([tail.where(final), tail.where(~final)], pd.Index([1, 5], name="expver"))
    saved(grid().isel(time=slice(12)), tmp_path / "a.nc"), saved(halves, tmp_path / "b.nc")
    assert_reads(tmp_path / "*.nc")
    assert_reads(halves, VALUES[12:], MONTHS[12:])
    only_final = np.where((np.arange(24) < 20)[:, None, None], VALUES, np.nan)
    assert_reads(tmp_path / "*.nc", only_final, select={"expver": 1})


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "padded"])
def test_stations_with_times_of_their_own(tmp_path, layout):
    seen = np.random.default_rng(0).random((20, 24)) < 0.8
    station, step = np.nonzero(seen)
    values, times = flat(VALUES).T[seen], MONTHS.values[step]
    data = xr.Dataset(
        {"name": ("station", list("abcdefghijklmnopqrst"), {"cf_role": "timeseries_id"})}
    )
    if layout == "padded":
        column = np.cumsum(seen, axis=1)[seen] - 1
        table = pd.DataFrame({"v": values, "time": times}, [station, column])
        data = data.assign({k: (("station", "obs"), v.unstack().values) for k, v in table.items()})
    else:
        order = np.argsort(step if layout == "indexed" else station, kind="stable")
        data = data.assign(v=("obs", values[order]), time=("obs", times[order]))
        data["index"] = ("obs", station[order], {"instance_dimension": "station"})
        if layout == "contiguous":
            data["index"] = ("station", seen.sum(axis=1), {"sample_dimension": "obs"})
    encoding = {"time": {"dtype": "f8", "units": "days since 1990-01-01"}}
    for source in data, saved(data, tmp_path / "a.nc", encoding=encoding):
        panel = assert_reads(source, np.where(seen.T, flat(VALUES), np.nan))
        assert panel.space.ids()[1] == "b"


@pytest.mark.parametrize("store", ["zip", "zipped folder", "ZipStore", "kerchunk", "icechunk"])
def test_other_stores_of_zarr(tmp_path, store, on_cluster):
    grid().to_zarr(folder := tmp_path / "in.zarr", consolidated=False)
    if store == "icechunk":
        data = write_icechunk(tmp_path / "repository", grid())
    elif store == "kerchunk":
        data = write_references(tmp_path / "in.json", source := tmp_path / "in.nc")
    else:
        within = (tmp_path, "in.zarr") if store == "zipped folder" else (folder,)
        data = shutil.make_archive(tmp_path / "in", "zip", *within)
    assert_reads(zarr.storage.ZipStore(data) if store == "ZipStore" else data)
    with on_cluster():
        found = sdpd.fit(data, "rook")
    assert_same(found, sdpd.fit(grid(), "rook"))
    if store == "kerchunk":
        source.unlink()
        with pytest.raises(sdpd.SdpdError, match="cannot read"):
            sdpd.fit(data, "rook")


def test_a_store_object(tmp_path):
    storage = icechunk.local_filesystem_storage(str(write_icechunk(tmp_path / "repo", grid())))
    assert_reads(icechunk.Repository.open(storage).readonly_session("main").store)
    grid().to_zarr(store := zarr.storage.MemoryStore(), consolidated=False)
    assert_same(sdpd.fit(store, "rook"), sdpd.fit(grid(), "rook"))


def test_a_dataset_whose_source_is_no_file(tmp_path):
    data = grid()
    data.encoding["source"] = "/"
    assert_same(sdpd.fit(data, "rook", output=tmp_path / "fit"), sdpd.fit(grid(), "rook"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"MATLAB 5.0 MAT-file\0", "a MATLAB file"),
        (b"\x0e\x03\x13\x01\0", "an HDF4 file"),
        (b"<!DOCTYPE html><title>Log in</title>", "a web page"),
        (b'[{"a": 1}]', "JSON"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    (tmp_path / "in.nc").write_bytes(content)
    with pytest.raises(sdpd.SdpdError, match=f"is {name}"):
        opened(tmp_path / "in.nc")


def test_a_missing_library_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    with pytest.raises(sdpd.SdpdError, match=r"\[raster\]"):
        opened(write_tiff(tmp_path / "a.tif", VALUES))


def test_files_whose_attributes_name_other_levels_or_members(tmp_path):
    for k, level in enumerate([500, 850]):
        part = grid(level=level).isel(time=slice(12 * k, 12 * k + 12))
        saved(part.assign_attrs(variant_label=f"r{k}"), tmp_path / f"{k}.nc")
    with pytest.warns(sdpd.SdpdWarning, match=r"level \(850 and 500|variant_label \(r1") as heard:
        assert_reads(str(tmp_path / "*.nc"))
    assert len(heard) == 2
