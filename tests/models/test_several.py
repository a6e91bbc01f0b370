"""Each member and each window equals its separate fit, and so does what is done with it."""

import json

import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.models.protocol import several
from sdpd_dask.panel.sources import ArraySource
from sdpd_dask.results.stacks import single
from tests.support import field, provenance, tiles_of, to_zarr

pytestmark = pytest.mark.filterwarnings("ignore::sdpd_dask.SdpdWarning")

ENSEMBLE = xr.concat(
    [field(4, 5, 80, seed) for seed in (1, 2)], xr.Variable("member", np.array(["a", "b"], object))
)
ENSEMBLE[1, :, 0, 0] = ENSEMBLE[0, :45, 2, 2] = np.nan  # So the fits differ in their W.
ONE = ENSEMBLE[0].drop_vars("member")


def assert_alone(chosen, alone):
    found = single(chosen)
    assert set(found.variables) | {"member"} == set(alone.variables) | {"member"}
    for name in set(alone.variables) - {"member"}:
        xr.testing.assert_allclose(found[name].variable, alone[name].variable, 1e-6, 1e-8)
    assert provenance(found)["weights"] == provenance(alone)["weights"]
    assert provenance(found)["input"]["time"] == provenance(alone)["input"]["time"]


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ("rook", {"anomalies": "month", "detrend": True}),
        ("correlation", {"transform": "diff"}),
        ("rook", {"model": "transport", "anomalies": 7}),
        ("queen", {"model": "generalized", "exog": ["x", "W*x(t-1)"]}),
    ],
    ids=["cycle", "latent", "transport", "covariates"],
)
def test_each_window_equals_its_separate_fit(weights, options):
    data = xr.Dataset({"t": ONE, "x": field(4, 5, 80, 3)})
    data = data.fillna(0) if weights == "correlation" else data.drop_isel(time=50)
    with tiles_of(10):
        result = sdpd.fit(data[{"time": slice(None, None, -1)}], weights, var="t", window=40,
                          stride=35, **options)  # fmt: skip
    np.testing.assert_array_equal(result.window, ONE.time[[39, 74]])
    for k, start in enumerate((0, 35)):
        span = data.sel(time=slice(*ONE.time.values[[start, start + 39]]))
        assert_alone(result.isel(window=k), sdpd.fit(span, weights, var="t", **options))


@pytest.mark.parametrize("form", ["array", "store", "files", "table"])
def test_each_member_equals_its_separate_fit(form, tmp_path):
    data, options = ENSEMBLE, {"weights": "rook"}
    if form == "store":
        data = to_zarr(ENSEMBLE.assign_coords(member=[7, 3]), tmp_path / "in.zarr")
    elif form == "files":
        for member in ENSEMBLE:
            member.to_netcdf(tmp_path / f"{member.member.item()}.nc")
        data = tmp_path / "*.nc"
    elif form == "table":
        long = ENSEMBLE.stack(site=["lat", "lon"], create_index=False).assign_coords(site=range(20))
        long.to_dataframe().to_csv(data := tmp_path / "in.csv")
        options = {"weights": "knn:3", "var": "t", "location_dim": "site"}
    result = sdpd.fit(data, by="member", **options)
    assert result.member.values.tolist() == ([7, 3] if form == "store" else ["a", "b"])
    for label in result.member.values:
        alone = sdpd.fit(data, select={"member": label}, **options)
        assert_alone(result.sel(member=label, drop=True), alone)


def test_windows_read_the_input_once(monkeypatch):
    read, count = ArraySource._read, []
    monkeypatch.setattr(ArraySource, "_read", lambda *a: count.append((v := read(*a)).size) or v)
    assert sdpd.fit(ONE, "rook", window=60, stride=10).sizes["window"] == 3
    assert sum(count) == ONE.size


def test_later_steps_take_one_fit_of_a_store(tmp_path, sdpd_command, monkeypatch):
    monkeypatch.setattr(several, "_HELD_VALUES", 0)  # As for a large panel.
    source, store = tmp_path / "in.nc", tmp_path / "fit.zarr"
    ENSEMBLE.to_netcdf(source)
    command = ("fit", source, "-w", "rook", "--by", "member", "--window", 40, "-o", store, "--json")
    facts = json.loads(sdpd_command(*command).out)
    assert json.loads(sdpd_command(*command).out)["state"] == "unchanged"
    result, alone = sdpd.open_result(store), sdpd.fit(ENSEMBLE[1, 40:], "rook")
    assert result.lambda1.dims == ("member", "window", "lat", "lon")
    assert facts["fits"][3]["medians"]["lambda1"] == pytest.approx(float(alone.lambda1.median()))
    assert_alone(chosen := result.sel(member="b", window="2006-08"), alone)

    expected = sdpd.forecast(alone, ENSEMBLE[1], 2).forecast.values
    np.testing.assert_allclose(sdpd.forecast(chosen, ENSEMBLE, 2).forecast, expected, 1e-5)
    found = sdpd.forecast(store, source, 2, select={"member": "b", "window": "2006-08"})
    np.testing.assert_allclose(found.forecast, expected, 1e-5)

    with pytest.raises(sdpd.SdpdError, match=r"holds 4 fits, along member and window.*\.sel"):
        sdpd.forecast(result, ENSEMBLE, 2)
    ran = sdpd_command("diagnose", store, "--select", "member=a")
    assert ran.code == 2
    assert "holds 2 fits, along window" in ran.err


def test_a_warning_names_its_fit_and_stays_with_it():
    odd = ENSEMBLE.copy()
    odd[1, 3, 1, 1] = np.inf
    with pytest.warns(sdpd.SdpdWarning, match="member b: 1 infinite"):
        result = sdpd.fit(odd, "rook", by="member")
    counts = [str(provenance(single(result.sel(member=m)))).count("infinite") for m in "ab"]
    assert counts == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "membr"}, "did you mean 'member'"),
        ({"by": "member", "select": {"member": "a"}}, "both name"),
        ({"by": "member", "stride": 3}, "set window too"),
        ({"by": "member", "window": 81}, "longer than the 80"),
        ({"by": "member", "window": 20, "anomalies": "month"}, "member a, the window to 2001-08"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(sdpd.SdpdError, match=message):
        sdpd.fit(ENSEMBLE, "rook", **options)
