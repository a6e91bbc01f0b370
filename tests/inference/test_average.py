"""`average` against xarray's weighted mean, and its errors against the spread of repeated draws."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import sdpd_dask as sdpd
from pipelines import examples
from tests.inference.fields import shared_weather, sides
from tests.support import provenance, tiles_of


@pytest.mark.parametrize("model", ["stationary", "generalized", "transport"])
@pytest.mark.filterwarnings("ignore:under half of the estimates")
def test_a_mean_is_over_the_trusted_locations_by_area(model):
    truth = sdpd.simulate("rook", (6, 8), 600, errors="independent").y.values
    data = shared_weather(steps=600).copy(data=truth).to_dataset().assign(x=shared_weather(1, 600))
    data["t"][:, :2, :2] = np.nan
    result = sdpd.fit(data, "rook", var="t", model=model, exog=["x", "W*x"])
    labels = xr.where((data.lat < 20) & (data.lon < 295), "land", sides(data))
    labels[5, 0] = "lone"
    found = sdpd.average(result, labels, data)
    for region in "west", "east":
        inside = sdpd.trusted(result) & (labels == region)
        assert found.n_locations.sel(region=region) == inside.sum() > 0
        for name in (name[:-3] for name in result if name.endswith("_se")):
            weighted = result[name].where(inside).weighted(np.cos(np.radians(data.lat)))
            np.testing.assert_allclose(
                found[name].sel(region=region), weighted.mean(labels.dims), 1e-6
            )
    assert ("biased the same way" in " ".join(sdpd.summary(found).split())) == (
        model != "transport"
    )
    land, lone = found.sel(region="land"), found.sel(region="lone")
    assert land.n_locations == 0
    assert land.beta.isnull().all()
    assert land.beta_se.isnull().all()
    own = result.beta_se.where(sdpd.trusted(result))[:, 5, 0]
    np.testing.assert_allclose(lone.beta_se, own, 1e-5)
    np.testing.assert_allclose(
        found.beta_upper - found.beta, stats.t.ppf(0.975, 29) * found.beta_se
    )


def test_the_error_is_the_spread_of_the_mean_though_the_locations_err_together():
    means, errors, naive = [], [], []
    for seed in range(30):
        data = shared_weather(seed, rows=4, columns=4)
        result = sdpd.fit(data, "rook", model="transport", smoothing=0)
        found = sdpd.average(result, data=data)
        means.append(found.memory.item())
        errors.append(found.memory_se.item())
        naive.append(np.sqrt((result.memory_se**2).sum()) / 16)
    assert not found.dims
    assert 0.72 < np.std(means) / np.mean(errors) < 1.3
    assert np.std(means) / np.mean(naive) > 2


def test_neither_tiles_nor_workers_change_it(on_cluster):
    data = shared_weather()
    result = sdpd.fit(data, "rook", model="transport")
    expected = sdpd.average(result, sides(data), data)
    with tiles_of(12), on_cluster():
        xr.testing.assert_allclose(sdpd.average(result, sides(data), data), expected, rtol=1e-4)


@pytest.mark.parametrize("transform", [None, "diff"])
def test_a_window_finds_its_own_data(transform, tmp_path):
    data, options = shared_weather(), {"model": "transport", "transform": transform}
    data.to_netcdf(tmp_path / "t.nc")
    late = data.isel(time=slice(120, None))
    alone = sdpd.fit(late, "rook", **options)
    expected = sdpd.average(alone, data=late)
    window = sdpd.fit(tmp_path / "t.nc", "rook", window=120, **options).isel(window=1)
    for result, given in (window, None), (window, data), (alone, data):
        xr.testing.assert_allclose(sdpd.average(result, data=given), expected, rtol=1e-4)


def test_stations_with_gaps_and_a_table_of_coordinates(tmp_path):
    examples.write_tables(tmp_path)
    options = {"model": "transport", "coordinates": tmp_path / "stations.csv"}
    result = sdpd.fit(tmp_path / "long.csv", "knn:4", **options)
    three = result.isel(location=np.flatnonzero(sdpd.trusted(result))[:3])
    ids = three.location.values
    found = sdpd.average(result, {"three": ids, "one": ids[1:2]})
    np.testing.assert_allclose(found.drift_east, [three.drift_east[1], three.drift_east.mean()])
    np.testing.assert_allclose(found.drift_east_se[0], three.drift_east_se[1], 1e-5)


def test_it_needs_the_very_data_and_a_model_with_maps():
    data = shared_weather()
    result = sdpd.fit(data, "rook", model="transport")
    for given, message in (
        (None, "give the data too"),
        (data[:200], "give data that cover the fit"),
        (shared_weather(1), "do not give this fit"),
    ):
        with pytest.raises(sdpd.SdpdError, match=message):
            sdpd.average(result, data=given)
    with pytest.raises(sdpd.SdpdError, match="no maps with standard errors"):
        sdpd.average(sdpd.fit(data, model="var"), data=data)


def test_the_fit_s_warnings_and_cautions_stay_with_it():
    data = shared_weather().drop_isel(time=50)
    with pytest.warns(sdpd.SdpdWarning, match="skipped"):
        result = sdpd.fit(data, "rook", model="transport", smoothing=40)
    with pytest.warns(sdpd.SdpdWarning, match="skipped"):
        found = sdpd.average(result, data=data)
    assert any("skipped" in warning for warning in provenance(found)["warnings"])
    assert "leave out the blur" in " ".join(sdpd.summary(found).split())
