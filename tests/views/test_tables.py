"""The p-values and q-values of a fit's table, and the warning on a W chosen from the data."""

import json

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm

import sdpd_dask as sdpd
from tests.support import provenance

WITH_INTERVALS = {
    "generalized": {"model": "generalized"},
    "local": {"model": "generalized", "equations": "local"},
    "efficient": {"estimator": "efficient"},
}


@pytest.mark.parametrize("name", WITH_INTERVALS)
@pytest.mark.parametrize("is_older", [False, True])
def test_a_p_value_agrees_with_the_interval_beside_it(name, is_older):
    truth = sdpd.simulate("rook", (20, 25), 400, errors="independent")
    result = sdpd.fit(truth.y, "rook", **WITH_INTERVALS[name])
    rows = sdpd.table(result.drop_vars("lambda0_p") if is_older else result)
    assert rows.lambda0_p[~rows.trusted].isna().all()
    rows = rows[rows.trusted]
    leaves_out_zero = (rows.lambda0_lower > 0) | (rows.lambda0_upper < 0)
    assert 5 < leaves_out_zero.sum() < len(rows) - 5
    assert ((rows.lambda0_p < 0.05) == leaves_out_zero).all()


def test_the_efficient_p_value_is_the_normal_one_where_the_posterior_is_sharp():
    truth = sdpd.simulate("rook", (10, 10), 4000, errors="independent")
    rows = sdpd.table(sdpd.fit(truth.y, "rook", estimator="efficient"))
    z = abs(rows.lambda0 / rows.lambda0_se)[rows.trusted & (rows.lambda0_se < 0.08)]
    z = z[z < 2.5]
    assert len(z) > 5
    np.testing.assert_allclose(norm.isf(rows.lambda0_p[z.index] / 2), z, rtol=0.1)


def test_q_values_are_those_of_each_fit_s_trusted_locations():
    y = sdpd.simulate("rook", (8, 9), 600).y
    result = sdpd.fit(y, "rook", window=300)
    rows = sdpd.table(result.assign(lambda1=result.lambda1.chunk(row=3)))
    assert rows.lambda1_q[~rows.trusted].isna().all()
    for _, one in rows[rows.trusted].groupby("window"):
        p = one.lambda1_p.to_numpy()
        scaled = p * len(p) / (p[:, None] >= p).sum(axis=1)
        np.testing.assert_allclose(one.lambda1_q, [scaled[p >= x].min() for x in p])


@pytest.fixture(scope="module")
def noise():
    return xr.DataArray(
        np.random.default_rng(0).normal(size=(120, 30)),
        {"time": range(120)},
        ("time", "location"),
        "y",
    )


@pytest.mark.parametrize(
    ("weights", "options"),
    [
        ("correlation", {}),
        ("correlation:4", {"model": "classic"}),
        ("correlation:4", {"window": 60}),
    ],
)
def test_a_w_from_the_same_data_passes_strict_and_warns_with_its_errors(
    noise, tmp_path, weights, options
):
    result = sdpd.fit(noise, weights, strict=True, **options)
    assert "same data" in provenance(result)["weights"]["warning"]
    assert "Warning: W was chosen" in sdpd.summary(result)
    with pytest.warns(sdpd.SdpdWarning, match="same data"):
        sdpd.export(result, tmp_path / "fit.nc")
    older = provenance(result)
    del older["weights"]["warning"]
    with pytest.warns(sdpd.SdpdWarning, match="same data"):
        sdpd.table(result.assign_attrs(provenance=json.dumps(older)))


def test_a_stored_w_warns_only_on_the_times_that_chose_it(noise, tmp_path):
    noise.to_netcdf(data := tmp_path / "y.nc")
    sdpd.fit(data, "correlation:4", end="59", output=(chosen := tmp_path / "w.zarr"))
    again = sdpd.fit(data, chosen, start="8", model="classic")
    for result in again, sdpd.fit(data, again, model="classic"):
        with pytest.warns(sdpd.SdpdWarning, match="same data"):
            assert sdpd.table(result).z[0] > 4
    later = sdpd.fit(data, chosen, start="60", model="classic")
    assert abs(sdpd.table(later).z[0]) < 3
    assert "Warning" not in sdpd.summary(later)


def test_a_strict_job_with_such_a_w_runs_twice_and_its_report_warns(noise, tmp_path, sdpd_command):
    noise.to_netcdf(tmp_path / "y.nc")
    (tmp_path / "job.toml").write_text(
        '[[step]]\ncommand = "fit"\ndata = "y.nc"\nweights = "correlation:4"\noutput = "f.zarr"\n'
        '[[step]]\ncommand = "export"\nresult = "f.zarr"\noutput = "f.csv"\n'
        '[[step]]\ncommand = "report"\nresult = "f.zarr"\nbacktest = false\noutput = "f.html"\n'
    )
    for _ in range(2):
        assert sdpd_command("run", tmp_path / "job.toml", "--strict").code == 0
    assert "<li>The fit warned: W was chosen" in (tmp_path / "f.html").read_text("utf-8")
