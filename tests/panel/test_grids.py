"""Grids of every convention, in memory and in files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from tests import oracle
from tests.support import assert_same, dense_weights, field, flagged, flat, provenance, to_zarr

DATA = field()
EXPECTED = sdpd.fit(DATA, "rook")


def in_files(array, folder, count=3, **options):
    for k, rows in enumerate(np.array_split(np.arange(len(array)), count)):
        array[rows].to_netcdf(folder / f"{count - k}.nc", **options)
    return str(folder / "*.nc")


@pytest.mark.parametrize(
    "form", ["zarr2", "zarr3", "bare", "sharded", "netcdf4", "classic", "lazy"]
)
def test_storage_formats(tmp_path, form):
    path = tmp_path / "in.zarr"
    if form.startswith("zarr"):
        data = to_zarr(DATA, path, (7, 4, 5), zarr_format=int(form[-1]))
    elif form in ("bare", "sharded"):
        shards = {"shards": (60, 6, 4)} if form == "sharded" else {}
        zarr.create_array(data := path, data=DATA.values, chunks=(10, 3, 4), **shards)
    else:
        data = in_files(DATA, tmp_path, format="NETCDF3_CLASSIC" if form == "classic" else None)
    if form == "lazy":
        with xr.open_mfdataset(data) as dataset:
            assert_same(sdpd.fit(dataset, "rook"), EXPECTED)
    else:
        assert_same(sdpd.fit(data, "rook", output=tmp_path / "fit"), EXPECTED)


def test_each_packed_file_is_decoded_by_its_own_scale(tmp_path):
    for k, scale in enumerate([0.01, 0.003]):
        packing = {"dtype": "int16", "scale_factor": scale, "add_offset": k, "_FillValue": -32767}
        DATA[30 * k : 30 * k + 30].to_netcdf(tmp_path / f"{k}.nc", encoding={"t": packing})
    decoded = xr.concat([xr.load_dataarray(tmp_path / f"{k}.nc") for k in (0, 1)], "time")
    sdpd.fit(tmp_path / "*.nc", "rook", output=tmp_path / "fit")
    assert_same(xr.open_zarr(tmp_path / "fit"), sdpd.fit(decoded, "rook"))


@pytest.mark.parametrize(
    "change",
    [
        lambda a: a.isel(lat=slice(None, None, -1)),
        lambda a: a.transpose("lon", "lat", "time"),
        lambda a: a.isel(time=slice(None, None, -1)),
        lambda a: a.isel(time=np.random.default_rng(0).permutation(60)),
        lambda a: a.isel(lon=[3, 1, 7, 0, 2, 6, 4, 5]),
        lambda a: a.expand_dims(expver=[1]),
        lambda a: a.assign_coords(time=a.time + np.timedelta64(14, "D")),
        lambda a: a.convert_calendar("360_day", align_on="date"),
        lambda a: a.convert_calendar("noleap"),
        lambda a: a.assign_coords(time=pd.bdate_range("2020-01-01", periods=60)),
        lambda a: a.assign_coords(time=np.arange(60) + np.random.default_rng(0).random(60) / 5),
        lambda a: a.assign_coords(time=("time", np.arange(60), {"units": "moons since dawn"})),
    ],
)
@pytest.mark.parametrize("stored", [False, True])
def test_the_same_value_for_each_label(tmp_path, change, stored):
    data = change(DATA)
    if stored:
        data.to_netcdf(tmp_path / "in.nc")
    result = sdpd.fit(tmp_path / "in.nc" if stored else data, "rook")
    assert result.lambda0.dims == tuple(dim for dim in data.dims if dim in ("lat", "lon"))
    assert (result.lon.values == data.lon.values).all()
    assert_same(result.sortby(["lat", "lon"]).transpose("lat", "lon", ...), EXPECTED)


@pytest.mark.parametrize("names", [("valid_time", "nav_lat", "nav_lon"), ("a", "b", "c")])
def test_dimensions_are_found_by_name_or_by_units(names):
    assert_same(sdpd.fit(DATA.rename(dict(zip(DATA.dims, names, strict=True))), "rook"), EXPECTED)


@pytest.mark.parametrize(
    ("longitudes", "wraps"),
    [
        (np.arange(8) * 45, True),
        (np.arange(8) * 45 - 180, True),
        (np.arange(8) * 5 - 20, False),
        ((np.arange(8) * 5 - 20) % 360, False),
        ((np.arange(8) * 5 + 340) % 360 - 180, False),
    ],
)
def test_only_global_grids_wrap(longitudes, wraps):
    result = sdpd.fit(DATA.assign_coords(lon=longitudes), "rook")
    np.testing.assert_allclose(dense_weights(result), oracle.rook(6, 8, wraps))


def test_a_repeated_meridian_is_named_and_its_remedy_works():
    data = DATA.assign_coords(lon=np.linspace(0, 360, 8))
    with pytest.raises(sdpd.SdpdError, match=r"meridian '360.0'.*region=.*'0:360'"):
        sdpd.fit(data, "rook")
    result = sdpd.fit(data, "rook", region={"lon": (0, 360)})
    np.testing.assert_allclose(dense_weights(result), oracle.rook(6, 7, wrap=True))


def test_cells_across_a_jump_are_not_neighbours():
    weights = dense_weights(sdpd.fit(DATA.assign_coords(lat=[0, 1, 2, 30, 31, 32]), "rook"))
    np.testing.assert_allclose(weights, np.kron(np.eye(2), oracle.rook(3, 8)))


def test_a_curvilinear_grid_keeps_its_coordinates_and_crs(tmp_path):
    y, x = np.mgrid[:6, :8]
    data = xr.Dataset(
        {
            "t": (("time", "y", "x"), DATA.values, {"grid_mapping": "crs", "flag": True}),
            "crs": ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", "odd": {"a": 1}}),
        },
        {"time": DATA.time, "lat": (("y", "x"), 40 + y + x / 9), "lon": (("y", "x"), x - y / 9)},
    )
    sdpd.fit(data, "rook", output=tmp_path / "fit")
    result = xr.open_zarr(tmp_path / "fit")
    result.to_netcdf(tmp_path / "fit.nc")
    assert_same(result, EXPECTED)
    assert result.lambda0.lat.dims == ("y", "x")
    assert result[result.lambda0.grid_mapping].grid_mapping_name == "rotated_latitude_longitude"


def test_a_stacked_grid_and_unstructured_cells(tmp_path):
    stacked = DATA.stack(cell=("lat", "lon"))
    assert_same(sdpd.fit(stacked, "rook", output=tmp_path / "fit"), EXPECTED)
    assert xr.open_zarr(tmp_path / "fit").lat.dims == ("cell",)
    cells = stacked.reset_index("cell")
    assert_same(sdpd.fit(cells, "knn:4"), sdpd.fit(DATA, "knn:4"))


def test_a_further_dimension_is_never_taken_as_space():
    data = xr.concat([DATA**3, DATA], pd.Index([850, 500], name="level"))
    for ambiguous in data, data.isel(lon=0, drop=True):
        with pytest.raises(sdpd.SdpdError, match=r"select=.*'850'"):
            sdpd.fit(ambiguous, "rook")
    assert_same(sdpd.fit(data, "rook", select={"level": 500}), EXPECTED)


def test_a_skipped_time_is_a_gap_and_is_not_closed_up():
    with pytest.warns(sdpd.SdpdWarning, match="1 time step.* after '2000-09-01"):
        skipped = sdpd.fit(DATA.drop_isel(time=9), "rook")
    assert_same(skipped, sdpd.fit(DATA.where(DATA.time != DATA.time[9]), "rook"))
    assert flagged(skipped, "gaps").all()
    assert (skipped.n_obs == 57).all()


@pytest.mark.parametrize(("code", "dtype"), [(-9999, "f8"), (1e20, "f4"), (-999.9, "f4")])
def test_a_code_for_missing_is_named_until_it_is_declared(code, dtype):
    data = DATA.astype(dtype)
    data[5, 2, 2] = code
    with pytest.warns(sdpd.SdpdWarning, match="missing_values") as caught:
        sdpd.fit(data, "rook")
    assert float(str(caught[0].message).split("=")[-1].rstrip(")")) == code
    expected = sdpd.fit(data.where(data != data[5, 2, 2]), "rook")
    assert_same(sdpd.fit(data, "rook", missing_values=code), expected)
    assert_same(sdpd.fit(data.assign_attrs(missing_value=code), "rook"), expected)


def test_a_time_range_and_a_region():
    result = sdpd.fit(DATA, "rook", start="2001", end="2003-06", region={"lon": (21, 25)})
    assert_same(result, sdpd.fit(DATA[12:42, :, 1:6], "rook"))
    assert provenance(result)["input"]["time"]["steps"] == 30


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA[:3], "at least 4"),
        (DATA[:, :1, :1], "only one location"),
        (DATA.astype(str), "not real numbers"),
        (xr.Dataset({"a": DATA, "b": DATA}), "choose var from 'a', 'b'"),
        (DATA.isel(time=[0, 1, 2, 3, 3, 4]), "more than once .*2000-04-01"),
        (DATA * np.nan, "48 masked"),
        (flat(DATA), "need a grid"),
        ({"a": 1}, "cannot fit a dict"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        sdpd.fit(data, "rook")


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file(tmp_path, form):
    DATA.to_netcdf(path := tmp_path / "in.nc", format=form)
    path.write_bytes(path.read_bytes()[:-3000])
    with pytest.raises(sdpd.SdpdError, match=r"truncated|cannot read"):
        sdpd.fit(path, "rook")


def test_files_on_other_grids(tmp_path):
    DATA[:30].to_netcdf(tmp_path / "a.nc")
    DATA[30:, ::-1].to_netcdf(tmp_path / "b.nc")
    with pytest.raises(sdpd.SdpdError, match="differ in their coordinate 'lat'"):
        sdpd.fit(tmp_path / "*.nc", "rook")


def test_a_store_that_claims_billions_of_locations(tmp_path):
    zarr.create_array(tmp_path / "in", shape=(9, 10**5, 10**5), chunks=(1, 99, 99), dtype="f4")
    with pytest.raises(sdpd.SdpdError, match="the limit is"):
        sdpd.fit(tmp_path / "in", "rook")


@pytest.mark.parametrize("form", ["files", "dask", "memory"])
def test_ingest_stores_the_same_panel(tmp_path, form):
    data = DATA.transpose("lon", "time", "lat").isel(time=np.r_[30:60, :30]).copy()
    data[1, 2, 3] = -5
    source = data.chunk(time=7) if form == "dask" else data
    if form == "files":
        source = in_files(data.transpose("time", ...), tmp_path)
    sdpd.ingest(source, tmp_path / "panel.zarr", missing_values=-5)
    expected = data.where(data != -5).sortby("time").transpose("time", ...)
    stored = xr.open_zarr(tmp_path / "panel.zarr").t
    xr.testing.assert_equal(stored, expected)
    assert (stored.units, stored.encoding["chunks"][0]) == ("K", 60)
