import json

import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from tests import oracle
from tests.support import assert_same, flagged, flat


def test_global_sst_is_the_same_on_threads_and_on_a_cluster(real_data, on_cluster):
    files = str(real_data / "sst_global/*.nc")
    result = sdpd.fit(files, "rook", anomalies="month")
    with on_cluster():
        assert_same(sdpd.fit(files, "rook", anomalies="month"), result)
    assert 43_000 < flagged(result, "estimated").sum() < 44_000
    weights, equator = sdpd.weights_matrix(result), 90 * 360
    assert weights[equator, equator + 359] == 0.25


def test_atlantic_sst_equals_the_dense_transcription(real_data):
    (file,) = (real_data / "sst_north_atlantic").glob("*.nc")
    sst = xr.load_dataset(file).sst[:, :12, 30:60]
    result = sdpd.fit(sst, "rook", anomalies="month")
    keep = np.flatnonzero(flagged(result, "estimated"))
    anomalies = oracle.anomalies(flat(sst)[:, keep].astype(float), sst.time.dt.month)
    lambda0 = oracle.fit(anomalies, oracle.rook(12, 30, keep=keep))[0]
    np.testing.assert_allclose(result.lambda0.values.ravel()[keep], lambda0, rtol=1e-6)


def test_us_incomes_with_their_polygons(real_data):
    """The polygons stand in another order than the table, so matching by position gives −0.07."""
    data, shapes = real_data / "us_income/usjoin.csv", real_data / "us_income_shapes/us48.shp"
    result = sdpd.fit(data, shapes, model="classic", transform="logdiff", effects="twoways")
    assert float(result.lambda0.mean()) == pytest.approx(0.565, abs=5e-4)


#: One command for each data set, and the locations and time steps that it must find.
COMMANDS = {
    "sst_north_atlantic/sst.mon.mean.nc -w rook --anomalies month": (3000, 360),
    "era5_packed/*.nc -w queen --anomalies hour": (141 * 173, 168),
    "traffic/los_speed.csv -w traffic/los_adj.csv --normalize l1": (207, 2016),
    "traffic/los_speed.csv -w knn:4 --coordinates traffic/graph_sensor_locations.csv": (207, 2016),
    "us_income/usjoin.csv -w us_income/states48.gal --normalize l1 --detrend": (48, 81),
    "covid_italy/*.csv --var totale_casi --location-dim codice_provincia -w knn:5": (149, 312),
    "pm10_germany/pm10.csv --coordinates pm10_germany/stations.csv -w knn:3": (70, 4383),
    "cigarettes/panel.csv --var logc -w cigarettes/contiguity.csv --normalize l1": (46, 30),
    "us_income/usjoin.csv -w us_income_shapes/us48.shp --detrend": (48, 81),
    "us_income_shapes/spi_download.csv -w us_income_shapes/us48.shp --detrend": (60, 40),
    "gfdl_sea_ice/*.nc -w rook --anomalies month": (48, 1980),
    "hadgem_overlap/*.nc -w rook --anomalies month --duplicates last": (4, 3529),
    "era5_grib/*.grib -w rook --anomalies hour": (33 * 49, 744),
    "wrf_mercator/*.nc --var T2 -w rook": (48 * 48, 4),
    "hetsar_demo/data*.csv --var y -w hetsar_demo/weight_matrix_N025.csv --normalize l1": (25, 201),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_data_set_fits_with_one_command(real_data, sdpd_command, monkeypatch, command):
    monkeypatch.chdir(real_data)
    facts = json.loads(sdpd_command("fit", *command.split(), "--json").out)
    assert (facts.get("locations"), facts.get("steps")) == COMMANDS[command], facts
    assert not [text for text in facts["warnings"] if "far out of line" in text]
    assert facts["status"]["estimated"] > 0.5 * (
        facts["locations"] - facts["status"]["masked"] - facts["status"]["constant"]
    )
