"""W from polygons, meshes, curvilinear grids and positions in radians."""

import astropy_healpix
import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import scipy.spatial
import shapely
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.base.errors import InputError
from sdpd_dask.results.result import Result
from sdpd_dask.weights.sphere import unit_vectors
from tests import oracle
from tests.support import dense_weights, field, flagged, flat

RNG = np.random.default_rng(0)
IDS = [f"{k:02}" for k in range(1, 13)]
BOXES = [shapely.box(x, y, x + 1, y + 1) for y in range(50, 53) for x in range(4)]
SHAPES = geopandas.GeoDataFrame({"row": range(12), "code": IDS}, geometry=BOXES, crs=4326)
SHAPES = SHAPES.sample(frac=1, random_state=0).reset_index(drop=True).assign(row=range(12))
TABLE = pd.DataFrame(flat(field(3, 4)), pd.RangeIndex(1950, 2010, name="year"), IDS)


def links(data, weights, **options):
    return dense_weights(sdpd.fit(data, weights, **options)) > 0


def lattice(kind, rows=3, columns=4):
    return libpysal.weights.lat2W(rows, columns, rook=kind == "rook").full()[0] > 0


def cells(count, **coords):
    values = {"v": (("time", "cell"), RNG.random((12, count)))}
    return xr.Dataset(values, coords)


@pytest.mark.parametrize("form", ["shp", "gpkg", "geojson", "frame"])
def test_polygons_are_matched_by_their_ids(tmp_path, form):
    shapes = SHAPES if form == "frame" else tmp_path / f"areas.{form}"
    if form != "frame":
        SHAPES.to_crs(4326 if form == "geojson" else 3035).to_file(shapes)
    sdpd.fit(TABLE, shapes, output=tmp_path / "fit")
    result, queen = sdpd.open_result(tmp_path / "fit"), lattice("queen")
    np.testing.assert_allclose(dense_weights(result), queen / queen.sum(axis=1, keepdims=True))
    assert "by id, in the column code" in sdpd.summary(result)
    rings = Result(result).space.outlines()
    assert [shapely.Polygon(xy).centroid.distance(BOXES[k].centroid) < 1e-6 for k, xy in rings] == [
        True
    ] * 12
    assert (links(TABLE, "rook", coordinates=shapes) == lattice("rook")).all()


def test_a_table_that_holds_its_own_polygons():
    long = TABLE.rename_axis(columns="code").stack().rename("v").reset_index()
    result = sdpd.fit(
        SHAPES[["code", "geometry"]].merge(long).sort_values(["year", "code"]), "rook"
    )
    assert ((dense_weights(result) > 0) == lattice("rook")).all()
    np.testing.assert_allclose(result.lat, np.repeat([50.5, 51.5, 52.5], 4))


def test_polygons_that_lack_ids_or_match_in_two_ways():
    with pytest.warns(sdpd.SdpdWarning, match="no neighbours: '05'"):
        assert flagged(sdpd.fit(TABLE, SHAPES[SHAPES.code != "05"]), "island")[4]
    with pytest.raises(sdpd.SdpdError, match=r"no column .* holds the data's ids"):
        sdpd.fit(TABLE.add_prefix("x"), SHAPES)
    with pytest.raises(sdpd.SdpdError, match=r"'row', 'code'.* different ways"):
        sdpd.fit(TABLE, SHAPES.assign(row=range(1, 13)))


def test_the_weights_command_saves_polygons_neighbours(tmp_path, sdpd_command):
    SHAPES.to_file(tmp_path / "a.gpkg")
    assert sdpd_command("weights", "-w", tmp_path / "a.gpkg", "-o", tmp_path / "w.gwt").code == 0
    assert (links(TABLE, tmp_path / "w.gwt") == lattice("queen")).all()


#: Triangles that cover the sphere, and which of them share an edge.
NODES = RNG.standard_normal((30, 3))
HULL = scipy.spatial.ConvexHull(NODES := NODES / np.linalg.norm(NODES, axis=1, keepdims=True))
TOUCHING = np.eye(56, dtype=bool)[HULL.neighbors].any(axis=1)
LAT, LON = np.arcsin(NODES[:, 2]), np.arctan2(NODES[:, 1], NODES[:, 0])


@pytest.mark.parametrize("convention", ["ugrid", "mpas", "icon", "bounds"])
def test_meshes(tmp_path, convention):
    topology = {"cf_role": "mesh_topology", "face_node_connectivity": "corners"}
    padded = np.c_[HULL.simplices + 1, np.full(56, -9)]
    variables = {
        "ugrid": {
            "mesh": ((), 0, topology),
            "corners": (("cell", "n"), padded, {"start_index": 1, "_FillValue": -9}),
        },
        "mpas": {"cellsOnCell": (("cell", "n"), np.c_[HULL.neighbors + 1, np.zeros(56, int)])},
        "icon": {"vertex_of_cell": (("n", "cell"), HULL.simplices.T + 1)},
        "bounds": {
            f"{name}{end}": variable
            for name, angles in (("clat", LAT[HULL.simplices]), ("clon", LON[HULL.simplices]))
            for end, variable in {
                "": ("cell", angles[:, 0], {"units": "radian", "bounds": f"{name}_bnds"}),
                "_bnds": (("cell", "n"), angles),
            }.items()
        },
    }[convention]
    cells(56).assign(variables).to_netcdf(path := tmp_path / "a.nc")
    assert (links(path, "rook") == TOUCHING).all()
    if convention != "bounds":
        assert (links(cells(56), path) == TOUCHING).all()


def test_values_at_a_mesh_s_nodes():
    topology = {"cf_role": "mesh_topology", "face_node_connectivity": "corners"}
    data = cells(30).assign(mesh=((), 0, topology), corners=(("face", "n"), HULL.simplices))
    expected = np.zeros((30, 30), bool)
    for a, b in (0, 1), (1, 2), (2, 0):
        expected[HULL.simplices[:, a], HULL.simplices[:, b]] = True
    assert (links(data, "rook") == expected | expected.T).all()


@pytest.mark.parametrize("order", ["nested", "ring"])
def test_healpix_cells_share_corners(order):
    crs = {"grid_mapping_name": "healpix", "refinement_level": 1, "indexing_scheme": order}
    data = cells(48, crs=((), 0, crs))
    lon, lat = astropy_healpix.boundaries_lonlat(np.arange(48), 1, 2, order)
    corners = unit_vectors(lon.degree, lat.degree)
    shared = (np.einsum("aik,bjk->abij", corners, corners) > 1 - 1e-9).sum(axis=(2, 3))
    assert (links(data, "rook") == (shared == 2)).all()
    assert (links(data, "queen") == np.isin(shared, (1, 2))).all()


@pytest.mark.parametrize(
    ("names", "attrs"), [("latCell lonCell", {}), ("lat lon", {"units": "rad"})]
)
def test_radians(names, attrs):
    angles = dict(zip(names.split(), (LAT, LON), strict=True))
    data = cells(30, **{name: ("cell", values, attrs) for name, values in angles.items()})
    twin = data.assign_coords({name: ("cell", np.degrees(v)) for name, v in angles.items()})
    for options in {}, {"region": {"lat": (0, 90)}}:
        expected = links(twin, "distance:6000km", **options)
        assert (links(data, "distance:6000km", **options) == expected).all()


def test_a_global_grid_in_radians_wraps():
    data = field().assign_coords(lon=("lon", np.arange(8) * np.pi / 4, {"units": "radians"}))
    np.testing.assert_allclose(dense_weights(sdpd.fit(data, "rook")), oracle.rook(6, 8, wrap=True))


def ocean():
    lat, lon = np.meshgrid(10.0 * np.arange(4), 73.0 + 30 * np.arange(12), indexing="ij")
    coords = {"nav_lat": (("y", "x"), lat + np.sin(lon)), "nav_lon": (("y", "x"), lon % 360)}
    return xr.DataArray(RNG.random((12, 4, 12)), coords, ("time", "y", "x"))


@pytest.mark.parametrize("labelled", [False, True])
def test_a_region_across_a_curvilinear_grid_s_seam(labelled):
    data = ocean().assign_coords(x=range(12)) if labelled else ocean()
    order = np.arange(20).reshape(4, 5)[:, [2, 3, 4, 0, 1]].ravel()
    found = links(data, "rook", region={"lon": (10, 140)})
    assert (found == lattice("rook", 4, 5)[np.ix_(order, order)]).all()


@pytest.mark.parametrize("columns", [np.r_[11, :12, 0], np.r_[:12, 0]])
def test_a_halo_is_left_out_and_the_grid_wraps(columns):
    with pytest.warns(sdpd.SdpdWarning, match="halo"):
        result = sdpd.fit(ocean().isel(x=columns), "rook")
    np.testing.assert_allclose(dense_weights(result), oracle.rook(4, 12, wrap=True))


def test_a_repeated_meridian_in_another_variable():
    data = field().rename(lon="i").drop_vars("i").assign_coords(lon=("i", np.linspace(30, 390, 8)))
    with pytest.raises(sdpd.SdpdError, match=r"meridian '390\.0'"):
        sdpd.fit(data, "rook")


def test_knn_counts_only_stations_with_data():
    data = cells(30, lat=("cell", np.degrees(LAT)), lon=("cell", np.degrees(LON)))
    has_data = np.arange(30) % 3 > 0
    found = links(data.where(xr.DataArray(has_data, dims="cell")), "knn:3")
    assert (found[np.ix_(has_data, has_data)] == links(data.isel(cell=has_data), "knn:3")).all()


@pytest.mark.parametrize("model", ["stationary", "generalized"])
def test_a_neighbour_that_holds_only_residue(model):
    data = field(2, 2, 200)
    data[:, 1], data[:, 0, 1] = np.nan, 0
    data[50:52, 0, 1] = 1e-10
    result = sdpd.fit(data, "rook", model=model)
    assert (flagged(result, "weak") == flagged(result, "estimated")).all()


def test_a_w_of_zeros_and_ones_is_kept_but_named():
    with pytest.warns(sdpd.SdpdWarning, match="only 0 and 1"):
        result = sdpd.fit(field(3, 4), lattice("rook"))
    assert (dense_weights(result) == lattice("rook")).all()
    assert "34 links, not scaled, matched by position" in sdpd.summary(result)


def test_positions_that_cannot_be_on_the_globe():
    values, (lat, lon) = np.random.default_rng(0).random((30, 9)), np.divmod(np.arange(9.0), 3)
    data = xr.DataArray(values, dims=("time", "station"))
    coded = data.assign_coords(lat=("station", np.r_[-999, 40 + lat[1:]]), lon=("station", lon))
    with pytest.warns(sdpd.SdpdWarning, match=r"1 location\(s\) have no coordinates"):
        weights = sdpd.weights_matrix(sdpd.fit(coded, "knn:2")).toarray()
    assert not weights[0].any()
    swapped = data.assign_coords(lat=("station", 120 + lon), lon=("station", lat))
    with pytest.raises(InputError, match="past a pole"):
        sdpd.fit(swapped, "knn:2")
