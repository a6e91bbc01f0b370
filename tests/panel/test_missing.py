"""Every way in which a file says that a value is missing."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from tests.panel.reading import VALUES, assert_reads, grid, opened, saved

BAD = np.random.default_rng(1).random(VALUES.shape) < 0.03
COUNTS = np.round(50 + 10 * VALUES)
LIMITED = np.array([0, 100], "i2")


def holed(values):
    return np.where(BAD, np.nan, values)


@pytest.mark.parametrize(
    ("dtype", "code", "attrs"),
    [
        ("u1", 253, {"valid_range": LIMITED.astype("u1"), "scale_factor": 0.1}),
        ("i2", -3000, {"valid_min": np.int16(0), "scale_factor": -0.5, "add_offset": 7.0}),
        ("f4", 500, {"valid_max": np.float32(100)}),
        ("i2", -32767, {"scale_factor": 0.01, "add_offset": 273.15}),
        ("f4", 9.96921e36, {}),
        ("u2", 65535, {}),
    ],
)
@pytest.mark.parametrize("way", ["path", "lazy", "dask", "packed"])
def test_as_the_netcdf_library_masks_them(tmp_path, dtype, code, attrs, way):
    data = grid(np.where(BAD, code, COUNTS).astype(dtype), **attrs)
    path = saved(data, tmp_path / "in.nc", encoding={"v": {"_FillValue": None}})
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert (np.isnan(expected) == BAD).all()
    how = {"dask": {"chunks": {"time": 5}}, "packed": {"mask_and_scale": False}}.get(way, {})
    with xr.open_dataset(path, **how) as dataset:
        assert_reads(path if way == "path" else dataset, expected)


@pytest.mark.parametrize("attrs", [{"nodata": -3}, {"nodatavals": [-3.0]}, {"MissingValue": "-3"}])
def test_other_names_for_a_code(tmp_path, attrs):
    data = grid(np.where(BAD, -3, COUNTS).astype("i2"), **attrs)
    assert_reads(data, holed(COUNTS))
    assert_reads(saved(data, tmp_path / "in.nc"), holed(COUNTS))


def test_unsigned_bytes_and_limits_in_unpacked_units(tmp_path):
    stored = np.where(BAD, 254, COUNTS + 100).astype("u1").view("i1")
    attrs = {"_Unsigned": "true", "valid_range": np.array([0, 250], "u1").view("i1")}
    assert_reads(saved(grid(stored, **attrs), tmp_path / "a.nc"), holed(COUNTS + 100))
    attrs = {"scale_factor": 0.5, "add_offset": 200.0, "valid_range": [200.0, 250.0]}
    data = grid(np.where(BAD, 220, COUNTS).astype("i2"), **attrs)
    assert_reads(saved(data, tmp_path / "b.nc"), holed(200 + COUNTS / 2))


def test_limits_left_over_from_other_units_are_named_and_ignored():
    with pytest.warns(sdpd.SdpdWarning, match="other units"):
        assert_reads(grid(valid_range=[180.0, 330.0]))


@pytest.mark.parametrize("given", [253, 25.3])
def test_a_code_as_it_is_stored_or_as_it_reads(tmp_path, given):
    data = grid(np.where(BAD, 253, COUNTS).astype("u1"), scale_factor=np.float32(0.1))
    assert_reads(saved(data, tmp_path / "in.nc"), holed(COUNTS / 10), missing_values=given)


def test_an_ordinary_stored_value_is_no_code(tmp_path):
    data = grid(np.where(BAD, -200, COUNTS - 50).astype("i2"), scale_factor=0.5, add_offset=100.0)
    assert_reads(saved(data, tmp_path / "in.nc"), holed(75 + COUNTS / 2), missing_values=0)


def test_an_ingested_panel_carries_no_packed_limits(tmp_path):
    attrs = {"scale_factor": 0.01, "add_offset": 273.0, "valid_range": LIMITED}
    panel = sdpd.ingest(
        saved(grid(COUNTS.astype("i2"), **attrs), tmp_path / "a.nc"), tmp_path / "z"
    )
    with netCDF4.Dataset(saved(panel, tmp_path / "b.nc")) as file:
        np.testing.assert_allclose(file["v"][:].filled(np.nan), 273 + COUNTS / 100)


def zarr_group(path, values, version, **options):
    group, dims = zarr.open_group(path, mode="w", zarr_format=version), ["time", "y", "x"]
    names = (
        {"attributes": {"_ARRAY_DIMENSIONS": dims}} if version == 2 else {"dimension_names": dims}
    )
    return group.create_array("v", shape=values.shape, dtype=values.dtype, **names, **options)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("name", ["", "v"])
def test_zarr_s_fill_value_by_either_path(tmp_path, version, name):
    zarr_group(tmp_path, VALUES, version, fill_value=-77)[:] = np.where(BAD, -77, VALUES)
    assert_reads(tmp_path / name, holed(VALUES), None)


@pytest.mark.parametrize("name", ["", "v"])
def test_zarr_s_default_fill_is_a_number(tmp_path, name):
    zarr_group(tmp_path, VALUES, 2)[:] = rain = np.maximum(VALUES, 0)
    with pytest.warns(sdpd.SdpdWarning, match="0 is the fill value"):
        assert_reads(tmp_path / name, rain, None)


def test_a_fill_of_zero_that_xarray_wrote_is_missing(tmp_path):
    encoding = {"v": {"dtype": "u1", "_FillValue": 0}}
    grid(holed(COUNTS)).to_zarr(tmp_path, mode="w", zarr_format=2, encoding=encoding)
    assert_reads(tmp_path, holed(COUNTS))


@pytest.mark.parametrize("is_rain", [False, True])
def test_a_chunk_that_was_never_written(tmp_path, is_rain):
    values = np.maximum(VALUES, 0) if is_rain else VALUES + 280
    array = zarr_group(tmp_path, values, 3, chunks=(4, 4, 5))
    array[:8], array[12:] = values[:8], values[12:]
    values[8:12] = 0 if is_rain else np.nan
    with pytest.warns(sdpd.SdpdWarning, match="1 of the 6 chunks"):
        assert_reads(tmp_path, values, None)


def test_a_chunk_that_a_shard_lacks(tmp_path):
    array, values = zarr_group(tmp_path, VALUES, 3, chunks=(4, 4, 5), shards=(24, 4, 5)), +VALUES
    array[:8], array[12:] = values[:8], values[12:]
    values[8:12] = np.nan
    assert_reads(tmp_path, values, None)


@pytest.mark.parametrize("way", ["global", "flags", "reversed range", "Zarr's fill"])
def test_further_ways_to_mark_a_code(tmp_path, way):
    expected = np.where(VALUES > 1.5, np.nan, VALUES)
    data = grid(np.nan_to_num(expected, nan=77))
    if way == "global":
        data = saved(data.assign_attrs(missing_value=77.0), tmp_path / "in.nc")
    elif way == "flags":
        data.v.attrs = {"units": "1", "flag_values": [77, 78], "flag_meanings": "land coast"}
    elif way == "reversed range":
        data.v.attrs = {"valid_range": [50, -50]}
    else:
        data.to_zarr(tmp_path / "in.zarr", encoding={"v": {"fill_value": 77}}, consolidated=False)
        data = xr.open_zarr(tmp_path / "in.zarr", consolidated=False)
    assert_reads(data, expected)


def test_a_chunk_that_was_never_written_behind_a_dataset(tmp_path):
    encoding = {"v": {"chunks": (6, 4, 5), "fill_value": 0}}
    grid().to_zarr(store := tmp_path / "in.zarr", encoding=encoding, consolidated=False)
    (store / "v/c/1/0/0").unlink()
    with pytest.warns(sdpd.SdpdWarning, match="1 chunk.* never written"):
        opened(xr.open_zarr(store, consolidated=False))
