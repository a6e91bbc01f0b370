import numpy as np
import pytest
import xarray as xr

import sdpd_dask as sdpd
from benchmarks import filling, real
from benchmarks.bench import Bench
from sdpd_dask.kernels.prediction.filling import filled
from tests.support import field, tiles_of, to_zarr


@pytest.fixture
def gappy():
    data = field(steps=120, dtype="float32") + 280
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.1)
    data[:, 0, 0] = data[17] = np.nan
    data[:, 5, 5] = data[:, 5, 5] * 0 + 4
    return data


def test_only_gaps_change_and_they_are_marked(gappy):
    found = sdpd.fill_gaps(sdpd.fit(gappy, "rook", anomalies="month"), gappy)
    xr.testing.assert_identical(found.t.where(~found.filled).drop_attrs(), gappy.drop_attrs())
    assert found.t.notnull().sum() == 120 * 47
    assert (found.t[:, 5, 5] == 4).all()
    assert (found.t.dtype, found.t.units) == (np.float32, "K")


def test_the_command_on_many_tiles_and_in_reverse_time(gappy, tmp_path, sdpd_command):
    result = sdpd.fit(gappy, "queen", detrend=True, output=tmp_path / "fit")
    source = to_zarr(gappy[::-1], tmp_path / "in", (7, 6, 8))
    with tiles_of(5):
        assert sdpd_command("fill", tmp_path / "fit", source, "-o", tmp_path / "full").code == 0
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "full"), sdpd.fill_gaps(result, gappy))
    assert sdpd.fit(tmp_path / "full", "rook").n_obs.max() == 119


def test_without_neighbours_a_gap_is_the_conditional_mean_of_an_ar1():
    z = np.random.default_rng(0).standard_normal(60).cumsum()
    z[[0, 1, 20, 21, 22, 40, 59]] = np.nan
    gap, nothing = np.isnan(z), np.empty(0, int)
    rho = np.nansum(z[1:] * z[:-1]) / np.nansum((z[1:] ** 2 + z[:-1] ** 2) / 2)
    covariance = rho ** np.abs(np.subtract.outer(np.arange(60), np.arange(60)))
    wanted = covariance[gap][:, ~gap] @ np.linalg.solve(covariance[~gap][:, ~gap], z[~gap])
    found = filled(z[None], np.arange(1), np.zeros(2, int), nothing, nothing * 1.0)
    np.testing.assert_allclose(found[0, gap], wanted)


def test_it_needs_a_sparse_w():
    with pytest.raises(sdpd.SdpdError, match="correlation:20"):
        sdpd.fill_gaps(sdpd.fit(field(), "correlation"), field())


@pytest.mark.filterwarnings("ignore:a cycle of about")
def test_it_beats_both_simple_ways_on_real_data(real_data):
    for case in real.cases(Bench(real_data, data=real_data)):
        if case.name != "global SST":
            row = filling.compare(case)
            assert row["fill_gaps"] < min(row["in time"], row["neighbours' mean"]), row
