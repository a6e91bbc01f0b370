"""No fit looks better than it is: the placebo, the advice, and warnings that stay with a result."""

import json
import shlex
import warnings

import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.fields import drifting_grid, sdpd_grid
from tests.support import field, flagged, provenance


def test_on_a_smooth_field_the_advice_leads_to_the_transport_model_and_ends(
    tmp_path, monkeypatch, sdpd_command
):
    monkeypatch.chdir(tmp_path)
    data = field(14, 14, 240).copy(data=drifting_grid(14, 240, 40, seed=0).y.values)
    (data + 4 * np.sin(data.time.dt.month * np.pi / 6)).rename("t").to_netcdf("my data.nc")
    command = shlex.split(
        "fit 'my data.nc' -w rook --model generalized --region lon=-5:32 -o a.zarr"
    )
    seen = []
    while command[0] == "fit":
        assert sdpd_command(*command).code == 0
        found = json.loads(sdpd_command("diagnose", command[-1], "--json").out)
        assert found["checks"]["choice"]["text"].endswith(found["command"])
        assert found["command"] not in seen
        seen.append(found["command"])
        command = shlex.split(found["command"])[1:]
    assert "--anomalies month" in seen[0]
    assert "--model transport" in seen[1]
    assert len(seen) == 3
    assert sdpd_command(*command).code == 0
    final = sdpd.open_result("transport.zarr")
    assert (final.sizes["lon"], provenance(final)["options"]["anomalies"]) == (13, "month")
    placebo = sdpd.diagnose("month.zarr").checks["placebo"]
    assert placebo.verdict == "problem"
    assert "λ0 cannot be told from shared shocks" in placebo.text


def test_true_spillover_passes_the_placebo_and_the_advice_is_python_for_data_in_memory():
    data = sdpd_grid(10, 500, "paper's", seed=0).y
    found = sdpd.diagnose(sdpd.fit(data, "rook"), data)
    assert found.checks["placebo"].verdict == "ok"
    assert found.command == "sdpd.fit(data, 'rook', model='stationary', estimator='efficient')"
    again = sdpd.diagnose(sdpd.fit(data, "rook", estimator="efficient"), data)
    assert again.command.startswith("sdpd.report(")


def test_warnings_are_stored_and_shown_everywhere(tmp_path, sdpd_command):
    field().to_netcdf(file := tmp_path / "data.nc")
    with warnings.catch_warnings(action="ignore"):
        sdpd.fit(file, "rook", model="classic", output=(store := tmp_path / "fit.zarr"))
    (warning,) = provenance(sdpd.open_result(store))["warnings"]
    assert warning.startswith("the residuals move together")
    again = ("fit", file, "-w", "rook", "--model", "classic", "-o", store)
    for arguments in ("info", store), ("diagnose", store), again:
        assert "residuals move together" in sdpd_command(*arguments).out
        assert json.loads(sdpd_command(*arguments, "--json").out)["warnings"] == [warning]
    assert sdpd.report(store, tmp_path / "fit.html").startswith("Use this fit with care")
    assert "residuals move together" in (tmp_path / "fit.html").read_text()


def test_a_warning_from_opening_the_input_is_stored_too():
    with pytest.warns(sdpd.SdpdWarning, match="skipped"):
        result = sdpd.fit(field().drop_isel(time=7), "rook")
    assert "skipped" in provenance(result)["warnings"][0]
    assert provenance(sdpd.fit(field(), "rook"))["warnings"] == []


@pytest.mark.parametrize(
    ("period", "remedy"), [(12, "anomalies='month'"), (7.3, "cycle of about 7.")]
)
def test_a_cycle_left_in_the_data_gives_a_warning(period, remedy):
    cycle = xr.DataArray(1.5 * np.sin(2 * np.pi * np.arange(120) / period), dims="time")
    with pytest.warns(sdpd.SdpdWarning, match=remedy):
        sdpd.fit(field(steps=120) + cycle, "rook")


@pytest.mark.parametrize("slope", [0, 0.9, 1])
def test_persistent_noise_that_all_locations_share_is_no_cycle(slope):
    for seed in range(10):
        y = np.random.default_rng(seed).standard_normal((150, 4, 4))
        y += 5 * y[:, :1, :1]
        for t in range(1, 150):
            y[t] += slope * y[t - 1]
        assert provenance(sdpd.fit(y, "rook"))["cycle_left"] is None


def test_responses_and_the_transition_matrix_warn_past_a_spectral_radius_of_one():
    result = sdpd.fit(field(steps=2000), "rook", estimator="efficient")
    assert np.isfinite(sdpd.transition_matrix(result)).all()
    result.lambda0[:] = 1.3
    with pytest.warns(sdpd.SdpdWarning, match=r"spectral radius of D\(λ0\)W is 1.300"):
        sdpd.transition_matrix(result, 0)
    with pytest.warns(sdpd.SdpdWarning) as caught:
        sdpd.impulse_response(result, 0)
    assert "spectral radius" in str(caught[0].message)


def test_where_the_efficient_estimator_s_model_is_widely_rejected_nothing_is_trusted():
    data = field(10, 10, 3000, model="generalized").values
    with pytest.warns(sdpd.SdpdWarning, match="no efficient λ0 is trusted"):
        result = sdpd.fit(data, "rook", estimator="efficient")
    assert flagged(result, "rejected").all()
