import csv
import json

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import rioxarray
import shapely
import xarray as xr
from scipy.stats import norm

import sdpd_dask as sdpd
from sdpd_dask.views import tables
from tests.support import dense_weights, field

LABELS = ["=1+1", "@x", "-2", "a\r=2+2", "b;=3", "plain"]


@pytest.fixture(scope="module")
def classic():
    """Six squares in a row, with awkward names and a covariate."""
    rng = np.random.default_rng(0)
    y, x = (
        xr.DataArray(v, {"time": range(40), "area": LABELS}) for v in rng.normal(size=(2, 40, 6))
    )
    squares = [shapely.box(k, 50, k + 1, 51) for k in range(6)]
    shapes = geopandas.GeoDataFrame({"area": LABELS}, geometry=squares, crs=4326)
    data = xr.Dataset({"y": y + x, "x": x})
    return data, sdpd.fit(data, shapes, var="y", model="classic", exog="x")


@pytest.mark.parametrize("reader", ["csv", "parquet", "excel"])
def test_a_fit_has_a_row_for_each_location(outputs, tmp_path, monkeypatch, reader):
    monkeypatch.setattr(tables, "ROWS", 20)
    result, path = outputs["fit"], tmp_path / f"fit.{reader.replace('excel', 'xlsx')}"
    sdpd.export(result, path)
    table = getattr(pd, f"read_{reader}")(path).set_index(["lat", "lon"])
    xr.testing.assert_allclose(table.lambda0.to_xarray(), result.lambda0)
    assert (table.status_flags.str.contains("weak") == (table.status & 128 > 0)).all()
    expected = 2 * norm.sf(abs(table.lambda1 / table.lambda1_se))
    np.testing.assert_allclose(table.lambda1_p, np.where(table.status == 1, expected, np.nan))


@pytest.mark.parametrize("kind", ["forecast", "filled"])
def test_a_lazy_panel_gives_xarray_s_own_table(outputs, kind):
    expected = outputs[kind].to_dataframe(["time", "lat", "lon"]).reset_index()
    pd.testing.assert_frame_equal(
        sdpd.table(outputs[kind].chunk(lat=4, lon=3)), expected, check_like=True
    )


def test_outputs_with_several_tables(outputs):
    scores = sdpd.table(outputs["backtest"]).set_index(["forecaster", "horizon"])
    assert scores.rmse["model", 2] == outputs["backtest"].rmse.sel(forecaster="model", horizon=2)
    assert len(sdpd.table(outputs["backtest"], part="locations")) == 48 * len(scores)
    assert sdpd.table(outputs["diagnosis"]).check.tolist() == list(outputs["diagnosis"].checks)
    with pytest.raises(sdpd.SdpdError, match="has no part"):
        sdpd.table(outputs["fit"], part="scores")


def test_the_classic_model_s_table_and_goodness_of_fit(classic):
    data, result = classic
    table = sdpd.table(result).set_index("term")
    assert table.estimate["x"] == result.beta.item()
    assert table.std_error["x, long run, total"] == result.effect_se.values[0, 1, 2]
    y, u = data.y.values, data.y.values @ dense_weights(result).T
    columns = np.array([y[1:], u[1:], y[:-1], u[:-1], data.x.values[1:]])
    columns -= columns.mean(axis=1, keepdims=True)
    errors = np.tensordot(np.r_[1, -table.estimate[:4]], columns, 1)
    assert result.r_squared == pytest.approx(1 - np.sum(errors**2) / np.sum(columns[0] ** 2))
    assert result.aic == pytest.approx(10 - 2 * result.log_likelihood.item())
    assert result.bic == pytest.approx(5 * np.log(errors.size) - 2 * result.log_likelihood.item())
    summary = sdpd.summary(result)
    assert isinstance(summary, str)
    assert f"AIC {result.aic.item():,.2f}" in summary
    assert "<th>x, short run, direct</th>" in summary._repr_html_()


def test_a_label_stays_text_in_a_spreadsheet(classic, tmp_path):
    for name in ("fit.csv", "fit.xlsx"):
        sdpd.export(classic[1], tmp_path / name)
    with open(tmp_path / "fit.csv", newline="") as file:
        first = [row[0] for row in csv.reader(file)]
    assert first == ["area", "'=1+1", "'@x", "'-2", *LABELS[3:]]
    assert '"b;=3"' in (tmp_path / "fit.csv").read_text()
    book = openpyxl.load_workbook(tmp_path / "fit.xlsx")
    assert book.sheetnames == ["coefficients", "locations", "provenance"]
    assert (book["locations"]["A2"].value, book["locations"]["A2"].data_type) == ("=1+1", "s")
    with pytest.raises(sdpd.SdpdError, match="exists already"):
        sdpd.export(classic[1], tmp_path / "fit.csv")
    with pytest.raises(sdpd.SdpdError, match="must end in"):
        sdpd.export(classic[1], tmp_path / "fit.xls")


def test_polygons_go_to_geopackage(classic, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "ROWS", 4)
    sdpd.export(classic[1], tmp_path / "fit.gpkg")
    found = geopandas.read_file(tmp_path / "fit.gpkg")
    assert (found.crs.to_epsg(), found["area"].tolist()) == (4326, LABELS)
    assert found.bounds.minx.tolist() == list(range(6))
    with pytest.raises(sdpd.SdpdError, match="regular grid"):
        sdpd.export(classic[1], tmp_path / "fit.tif")


@pytest.mark.filterwarnings("ignore:Use `@` matmul")  # rioxarray's own.
def test_a_grid_goes_to_geotiff_with_north_up(outputs, tmp_path):
    forecast = outputs["forecast"].assign_coords(lon=np.arange(22.5, 360, 45)).chunk(time=2, lat=4)
    sdpd.export(forecast, tmp_path / "forecast.tif")
    with rioxarray.open_rasterio(tmp_path / "forecast.tif") as image:
        assert (image.rio.crs.to_epsg(), image.long_name[1]) == (4326, "forecast 2010-02")
        expected = forecast.forecast.sel(lat=image.y.values, lon=image.x.values % 360)
        np.testing.assert_array_equal(image[:3], expected)
        assert (image.y[0], image.x[0]) == (15, -157.5)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # The checker's own.
def test_netcdf_is_whole_and_passes_a_cf_checker(outputs, classic, tmp_path, sdpd_command):
    from compliance_checker.runner import CheckSuite, ComplianceChecker

    data = field().to_dataset()
    data["lat_bounds"] = (data.lat + xr.DataArray([-0.5, 0.5], dims="end")).drop_attrs()
    data.lat.attrs["bounds"] = "lat_bounds"
    stored = sdpd.fit(data, "rook", model="transport", output=tmp_path / "fit.zarr")
    assert sdpd_command("export", tmp_path / "fit.zarr", "-o", tmp_path / "0.nc").code == 0
    others = [classic[1], outputs["filled"]]
    CheckSuite.load_all_available_checkers()
    for k, output in enumerate([stored, *others]):
        path, findings = tmp_path / f"{k}.nc", tmp_path / "findings.json"
        if k:
            sdpd.export(output, path)
        xr.testing.assert_equal(xr.load_dataset(path, decode_coords="all"), output)
        ComplianceChecker.run_checker(
            str(path), ["cf:1.10"], 0, "normal", output_filename=str(findings), output_format="json"
        )
        found = json.loads(findings.read_text())["cf:1.10"]
        assert found["possible_points"] > 50
        assert [
            m for x in found["high_priorities"] + found["medium_priorities"] for m in x["msgs"]
        ] == []
    assert sdpd.summary(tmp_path / "1.nc") == sdpd.summary(classic[1])
