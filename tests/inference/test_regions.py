"""Every way to give regions finds the right locations, and every kind of grid its areas."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.base.options import Options
from sdpd_dask.inference.regions import Regions
from sdpd_dask.panel.readers.shapes import outlines
from sdpd_dask.panel.space.areas import areas_of
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.verbs.keywords import AVERAGE
from tests.inference.fields import shared_weather

GRID = shared_weather(steps=4).isel(time=0, drop=True)
STATIONS = xr.DataArray(np.zeros(4), {"station": ["01", "02", "03", "04"]})
CORNERS = xr.where(
    GRID.lat < 20, xr.where(GRID.lon < 295, "low", ""), xr.where(GRID.lon > 345, "high", "")
)
IN_CORNERS = {"low": [0, 1, 8, 9], "high": [23, 31, 39, 47]}
BOXES = geopandas.GeoDataFrame(
    {"code": [7, 8], "name": ["low", "high"]},
    geometry=[shapely.box(-85, 0, -65, 20), shapely.box(-15, 20, -5, 60)],
    crs=4326,
)


def space_of(array):
    dataset = array if isinstance(array, xr.Dataset) else array.to_dataset(name="t")
    return Space.of(dataset, dataset.t, dataset.t.dims)


def members(given, like=GRID, **options):
    regions = Regions.open(given, space_of(like), Options(AVERAGE, options))
    inside = ((regions.members == k).any(axis=1) for k in range(regions.count))
    return dict(
        zip(regions.names.tolist(), (np.flatnonzero(x).tolist() for x in inside), strict=True)
    )


@pytest.mark.parametrize(
    "given",
    [
        CORNERS,
        CORNERS.where(CORNERS != ""),
        CORNERS.T.sortby("lat", ascending=False).roll(lon=3, roll_coords=True),
        CORNERS.assign_coords(lon=(CORNERS.lon - 360).astype("f4")).rename(lat="latitude"),
        CORNERS.expand_dims("time").to_dataset(name="basin"),
        CORNERS.values,
        BOXES,
        BOXES.to_crs(3857),
        geopandas.GeoSeries(BOXES.geometry.values, ["low", "high"]),
    ],
)
def test_labels_and_polygons_are_matched_by_coordinates(given):
    assert members(given) == IN_CORNERS


def test_labels_may_be_numbers_and_may_cover_a_part():
    numbers = xr.where(CORNERS == "low", 3.0, xr.where(CORNERS == "high", 0.0, np.nan))
    assert members(numbers) == {3: IN_CORNERS["low"], 0: IN_CORNERS["high"]}
    assert members(numbers.assign_attrs(flag_values=[0, 3], flag_meanings="high low")) == IN_CORNERS
    assert members(CORNERS.sel(lat=[5], lon=[280, 290, 300])) == {"low": [0, 1]}
    assert members(CORNERS, GRID.isel(lat=[0, 1])) == {"low": IN_CORNERS["low"], "high": []}


def test_polygons_may_overlap_or_share_a_name():
    boxes = [
        shapely.box(275, 0, 295, 10),
        shapely.box(285, 0, 305, 10),
        shapely.box(345, 50, 355, 60),
    ]
    given = geopandas.GeoDataFrame({"region": ["x", "y", "x"]}, geometry=boxes)
    assert members(given) == {"x": [0, 1, 47], "y": [1, 2]}
    assert list(members(BOXES, regions_var="code")) == [7, 8]


@pytest.mark.parametrize(
    "given",
    [
        {"04": "n", "01": "s", "02": "n"},
        {4: "n", 1: "s", 2: "n", 3: None},
        {"n": ["02", "04"], "s": ["01"]},
        pd.DataFrame({"zone": ["n", "s", "n"], "id": ["04", "01", "02"]}),
        xr.DataArray(["n", "s", "n"], {"id": ["04", "01", "02"]}),
    ],
)
def test_ids_are_matched_in_any_order(given):
    assert members(given, STATIONS) == {"n": [1, 3], "s": [0]}


def test_locations_that_are_polygons_lie_where_their_largest_part_does():
    inside, island = shapely.box(-80, 5, -70, 15), shapely.box(-11, 30, -10, 31)
    shapes = [shapely.union(inside, island), island, shapely.box(0, 0, 1, 1), inside]
    like = STATIONS.to_dataset(name="t").assign_coords(
        outlines(geopandas.GeoSeries(shapes, crs=4326))
    )
    assert members(BOXES, like) == {"low": [0, 3], "high": [1]}


def test_stations_take_the_label_of_their_cell():
    located = STATIONS.assign_coords(
        lat=("station", [8, 8, 51, 70]), lon=("station", [-72, -60, -8, -8])
    )
    assert members(CORNERS, located) == members(BOXES, located) == {"low": [0], "high": [2]}


def test_each_kind_of_file_is_read(tmp_path):
    CORNERS.to_dataset(name="basin").assign(depth=GRID).to_netcdf(tmp_path / "r.nc")
    (CORNERS == "low").astype(int).where(CORNERS != "").to_zarr(
        tmp_path / "r.zarr", consolidated=False
    )
    BOXES.to_file(tmp_path / "r.gpkg")
    (tmp_path / "r.csv").write_text("station,zone\n04,n\n01,s\n03,\n")
    assert members(tmp_path / "r.nc", regions_var="basin") == IN_CORNERS
    assert members(tmp_path / "r.zarr") == {1: IN_CORNERS["low"], 0: IN_CORNERS["high"]}
    assert members(tmp_path / "r.gpkg") == IN_CORNERS
    assert members(tmp_path / "r.csv", STATIONS) == {"n": [3], "s": [0]}
    with pytest.raises(sdpd.SdpdError, match=r"set regions_var.*'basin', 'depth'"):
        members(tmp_path / "r.nc")


@pytest.mark.parametrize(
    ("given", "like", "message"),
    [
        (CORNERS.assign_coords(lat=CORNERS.lat + 3), GRID, "another grid"),
        (CORNERS.isel(lon=slice(None, None, 2)), GRID, "another grid"),
        (CORNERS.expand_dims(level=2), GRID, "select one label"),
        (CORNERS.drop_vars("lat").isel(lat=slice(3)), GRID, "no labels to match"),
        (CORNERS.where(False), GRID, "no location of the fit"),
        (BOXES.translate(100), GRID, "no location of the fit"),
        ({"01": "n"}, GRID, "no ids"),
        ({"x": "n"}, STATIONS, "none of the fit's ids"),
        (BOXES, STATIONS, "no positions"),
        (3, GRID, "cannot be this int"),
        ("absent.nc", GRID, "do not exist"),
    ],
)
def test_what_cannot_be_matched_is_refused(given, like, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        members(given, like)


def test_an_unknown_id_gives_a_warning():
    with pytest.warns(sdpd.SdpdWarning, match="not in the fit: '09'"):
        assert members({"01": "s", "09": "n"}, STATIONS) == {"n": [], "s": [0]}


def shares(like):
    areas = areas_of(space_of(like))
    return areas / areas.sum()


def test_the_same_cells_have_the_same_areas_however_they_are_described():
    lat, lon = (GRID[name].broadcast_like(GRID).values for name in ("lat", "lon"))
    expected = np.cos(np.radians(lat)).ravel() / np.cos(np.radians(lat)).sum()
    curved = xr.DataArray(
        GRID.values, {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}, ("j", "i")
    )
    mesh = xr.Dataset({"t": ("cell", lat.ravel())})
    for name, centres, steps in ("lon", lon, [-5, 5, 5, -5]), ("lat", lat, [-5, -5, 5, 5]):
        mesh.coords[name] = "cell", centres.ravel(), {"bounds": f"{name}_bnds"}
        mesh[f"{name}_bnds"] = ("cell", "corner"), centres.reshape(-1, 1) + steps
    boxes = shapely.box(lon - 365, lat - 5, lon - 355, lat + 5).ravel()
    polygons = xr.Dataset(
        {"t": ("cell", lat.ravel())}, outlines(geopandas.GeoSeries(boxes, crs=4326))
    )
    over_the_seam = GRID.assign_coords(lon=(GRID.lon + 40) % 360)
    for like in GRID, over_the_seam, curved, mesh, polygons, GRID.stack(cell=GRID.dims):
        np.testing.assert_allclose(shares(like), expected, rtol=0.02)


def test_bounds_and_stated_areas_come_first_and_stations_have_none():
    two = xr.Dataset({"t": (("lat", "lon"), np.zeros((2, 1)))}, {"lon": [0.0]})
    two.coords["lat"] = "lat", [15.0, 40.0], {"bounds": "edges"}
    two["edges"] = ("lat", "end"), [[0.0, 30.0], [30.0, 90.0]]
    np.testing.assert_allclose(shares(two), [0.5, 0.5])
    np.testing.assert_allclose(shares(two.assign_coords(areacello=("lat", [1, 3]))), [0.25, 0.75])
    located = STATIONS.assign_coords(lat=("station", [0, 20, 40, 60]), lon=("station", [0] * 4))
    assert areas_of(space_of(located)) is None
