"""Pictures are read back: a colour must lie where its location does, and arrows point its way."""

import cartopy.crs as ccrs
import geopandas
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg

import sdpd_dask as sdpd
from sdpd_dask.views.maps import frames
from tests.support import field

POLE = {"grid_north_pole_latitude": 40.0, "grid_north_pole_longitude": -170.0}
POLAR = pyproj.CRS(3413)


@pytest.fixture(autouse=True)
def _few_pixels(monkeypatch):
    monkeypatch.setattr(frames, "_PIXELS", 40_000)


def colour_at(figure, *places):
    for lines in figure.findobj(lambda artist: artist.get_gid() == "graticule"):
        lines.set_visible(False)
    (canvas := FigureCanvasAgg(figure)).draw()
    image, axes = np.asarray(canvas.buffer_rgba())[::-1, :, :3], figure.axes[0]
    points = [axes.projection.transform_point(*p, ccrs.Geodetic()) for p in places]
    boxes = [
        image[y - 4 : y + 5, x - 4 : x + 5] for x, y in axes.transData.transform(points).astype(int)
    ]
    return [box.reshape(-1, 3).astype(int) for box in boxes]


def geometry(kind):
    """An array that is 1 in one part and 0 elsewhere, and a place in each."""
    lat, lon = np.arange(-85.0, 90, 10), np.arange(5.0, 360, 10)
    world = xr.DataArray((lat[:, None] > 0) * (lon > 180.0), {"lat": lat, "lon": lon}) * 1.0
    places = [(-145, 25), (165, -25)]
    if kind == "curvilinear":
        y, x = xr.broadcast(world.lat, world.lon + world.lat / 20)
        coords = {"lat": (("j", "i"), y.values), "lon": (("j", "i"), x.values)}
        return xr.DataArray(world.values, coords, ("j", "i")), places
    if kind in ("mesh", "stations"):
        world = (
            world.interp(lat=np.arange(-85, 86, 2), lon=np.arange(5, 356, 2))
            if kind == "mesh"
            else world[2::3, 1::5]
        )
        return world.stack(cell=("lat", "lon")).reset_index("cell"), [(-145, 25), (165, -35)]
    if kind == "rotated":
        axes = {"grid_latitude": np.arange(-9.0, 10), "grid_longitude": np.arange(-9.0, 10)}
        coords = {n: (n, v, {"standard_name": n, "units": "degrees"}) for n, v in axes.items()}
        coords["pole"] = ((), 0, {"grid_mapping_name": "rotated_latitude_longitude", **POLE})
        return xr.DataArray(np.tri(19), coords, list(axes)), [(4, 55), (16, 46)]
    if kind == "projected":
        steps = np.arange(-2e3, 2001, 200)
        coords = {n: (n, steps, {"units": "km"}) for n in "yx"} | {"crs": ((), 0, POLAR.to_cf())}
        return xr.DataArray(np.tri(21), coords, ("y", "x")), [(180, 80), (0, 76)]
    return world[::-1], places


@pytest.mark.parametrize(
    "kind", ["regular", "curvilinear", "rotated", "projected", "mesh", "stations"]
)
def test_values_lie_where_they_belong(kind):
    array, places = geometry(kind)
    one, zero = (np.median(box, axis=0) for box in colour_at(sdpd.plot(array), *places))
    np.testing.assert_allclose([one, zero], [[253, 231, 36], [68, 1, 84]], atol=3)  # Viridis' ends.


def test_land_sea_and_doubt_all_differ():
    data = field(steps=200).assign_coords(lat=np.arange(-5.0, 25, 5), lon=np.arange(-30.0, 10, 5))
    fit = sdpd.fit(data.where((data.lon < -5) | (data.lon > 0)), "rook")
    fit["status"].values[1, 1:3] = 1, 129
    fit["lambda1"].values[1, 1:3] = 0.5
    places = [(-25, 0), (-20, 0), (-2, 17), (-2, -2)]
    sure, doubtful, land, sea = colour_at(sdpd.plot(fit, "lambda1"), *places)
    assert np.ptp(sure, axis=0).max() == 0 < 15 < np.ptp(doubtful, axis=0).max()  # Hatched.
    assert (land == list(bytes.fromhex(frames.LAND[1:]))).all()
    assert (sea == 255).all()


@pytest.mark.parametrize("trusted", [0, 6])
def test_wild_untrusted_estimates_do_not_stretch_the_colours(outputs, trusted):
    fit = outputs["fit"].copy(deep=True)
    fit["status"].values[:], fit["lambda0"].values[-1] = 129, -6e10
    fit["status"].values[2, :trusted] = 1
    assert np.abs(sdpd.plot(fit, "lambda0").axes[0].child_axes[0].get_ylim()).max() < 20


def test_a_lambda0_near_one_is_cautioned_against(outputs):
    for value in (0.5, 0.99):
        fit = outputs["fit"].assign(lambda0=outputs["fit"].lambda0 * 0 + value)
        for text in (sdpd.plot(fit, "lambda0").get_supxlabel(), sdpd.summary(fit)):
            assert ("λ0 is near 1" in text) == (value == 0.99)


@pytest.mark.parametrize(("west", "is_on_globe"), [(-100, True), (-150, False), (1000, False)])
def test_polygons_without_a_coordinate_system_are_in_degrees_only_on_land(west, is_on_globe):
    squares = [shapely.box(west + k, 40, west + k + 1, 41) for k in range(6)]
    shapes = geopandas.GeoDataFrame({"area": list("abcdef")}, geometry=squares)
    data = xr.DataArray(field()[:, 0, :6].values, {"time": range(60), "area": list("abcdef")})
    figure = sdpd.plot(sdpd.fit(data, shapes), "lambda1")
    assert hasattr(figure.axes[0], "projection") == is_on_globe
    assert ("in degrees" in figure.get_supxlabel()) == is_on_globe


@pytest.mark.parametrize("kind", ["regular", "projected"])
def test_arrows_point_where_anomalies_go(kind):
    like, rng = geometry("projected")[0], np.random.default_rng(0)
    if kind == "regular":  # Southwards, down the array.
        like = xr.DataArray(like.values, {"lat": np.arange(10.0, -11, -1), "lon": np.arange(21.0)})
    y = rng.standard_normal((150, *like.shape))
    for t in range(1, 150):
        y[t] += 0.5 * y[t - 1] + 0.3 * np.roll(y[t - 1], 1, 0)
    axes = sdpd.plot(
        sdpd.fit(
            like.expand_dims(time=150).copy(data=y).assign_attrs(grid_mapping="crs"),
            "rook",
            model="transport",
        )
    ).axes[0]
    (lines,) = (c.get_segments() for c in axes.collections if c.get_gid() == "drift")
    start, end = np.array(lines)[:, [0, -1]].transpose(1, 2, 0)
    system = POLAR if kind == "projected" else pyproj.CRS(4326)
    back = pyproj.Transformer.from_crs(axes.projection, system, always_xy=True).transform
    dx, dy = np.subtract(back(*end), back(*start))
    assert np.mean(dy * (1 if kind == "projected" else -1) > 2 * np.abs(dx)) > 0.9


TITLES = {
    "fit": "λ0",
    "forecast": "Width of its 90% interval",
    "backtest": "Skill",
    "diagnosis": "outliers",
    "filled": "After filling",
    "residuals": "Standard deviation",
    "response": "After 4 step",
    "covariance": "covariance of",
}


@pytest.mark.parametrize("kind", TITLES)
def test_every_output_has_its_figure(outputs, kind):
    figure = sdpd.plot(outputs[kind])
    assert any(TITLES[kind] in axes.get_title("left").replace("\n", " ") for axes in figure.axes)
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_stored_backtest_is_drawn(outputs, tmp_path):
    """Its labels come back from a store as another type of text."""
    sdpd.backtest(outputs["data"], "rook", steps=2, output=tmp_path / "scores")
    assert len(sdpd.plot(tmp_path / "scores").axes[0].collections) == 1  # The best rival's band.


def test_a_fan_follows_the_observed_series(outputs, tmp_path, sdpd_command):
    place, data = {"lat": 12, "lon": 23}, outputs["data"]
    past, _, ahead = sdpd.plot(outputs["forecast"], locations=place, data=data).axes[-1].lines
    np.testing.assert_allclose(past.get_ydata(), data.sel(place)[-24:])
    np.testing.assert_allclose(ahead.get_ydata(), outputs["forecast"].forecast.sel(place))
    sdpd.export(outputs["forecast"], stored := tmp_path / "forecast.nc")
    command = ("plot", stored, "--locations", "lat=12,lon=23", "-o", tmp_path / "fan.svg")
    assert sdpd_command(*command).code == 0
    assert "12°N, 23°E" in (tmp_path / "fan.svg").read_text("utf-8")
    assert sdpd_command(*command).code == 3


def test_mistakes_are_named(outputs):
    with pytest.raises(sdpd.SdpdError, match="did you mean 'lambda1'"):
        sdpd.plot(outputs["fit"], "lambda_1")
    with pytest.raises(sdpd.SdpdError, match="this figure has none"):
        sdpd.plot(outputs["fit"], locations=3)


def test_the_demo_finds_the_westward_current(tmp_path, sdpd_command):
    assert "OSTIA" in sdpd_command("demo", "-o", tmp_path).out
    assert -0.5 < sdpd.open_result(tmp_path / "demo.zarr").drift_east.median() < -0.1
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_windows_are_shown_side_by_side(outputs):
    result = sdpd.fit(outputs["data"], "rook", window=60, stride=30)
    maps = [axes for axes in sdpd.plot(result, "lambda1").axes if axes.get_title("left")]
    assert [axes.get_title("left") for axes in maps] == [
        f"window ending {end}" for end in ("2004-12", "2007-06", "2009-12")
    ]
    np.testing.assert_array_equal(sdpd.table(result).lambda1, result.lambda1.values.ravel())
    np.testing.assert_array_equal(
        sdpd.table(result, select={"window": "2007"}).lambda1, result.lambda1[1].values.ravel()
    )
    assert "3 fits of 48 locations" in sdpd.summary(result)._repr_html_()
