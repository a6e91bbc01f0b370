import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from zarr.storage import LocalStore

import sdpd_dask as sdpd
from sdpd_dask.engine import lazy
from sdpd_dask.results import loading
from sdpd_dask.views import census
from tests.support import field

RELEASED = Path(__file__).parents[1] / "stores/format-1.zarr"


@pytest.fixture(scope="module")
def fit():
    return sdpd.fit(field(steps=200), "rook")


def test_untrusted_estimates_do_not_move_the_percentiles(fit):
    trusted = sdpd.trusted(fit)
    assert 0.1 < trusted.mean() < 0.9
    wild = fit.assign(lambda0=fit.lambda0.where(trusted, -6e10))
    found = sdpd.summary(wild)
    expected = np.percentile(fit.lambda0.values[trusted], [5, 25, 50, 75, 95])
    np.testing.assert_allclose([*found.facts["quantiles"]["lambda0"].values()], expected)
    assert "over the trusted locations:" in found
    assert "none of which is trusted" in sdpd.summary(wild.assign(status=wild.status | 128))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_large_result_is_counted_in_pieces_and_sampled(fit, tmp_path, monkeypatch):
    """Its λ1 rises evenly from 0 to 1 along each row, so a regular sample could mislead."""
    shape = (1024, 1024)
    status = np.random.default_rng(0).choice(np.int16([1, 2, 129]), shape)
    ramp = np.broadcast_to(np.linspace(0, 1, shape[1]), shape)
    maps = {"status": status, "lambda1": ramp, "sigma2": ramp, "y_mean": ramp}
    large = xr.Dataset({name: (("y", "x"), v) for name, v in maps.items()}, attrs=fit.attrs)
    large.chunk(y=16).to_zarr(tmp_path / "large")
    monkeypatch.setattr(lazy, "CHUNK_VALUES", 1 << 14)
    monkeypatch.setattr(census, "SAMPLE", 1 << 13)
    opened = loading.open_dataset(LocalStore(tmp_path / "large"), "large")

    tracemalloc.start()
    found = sdpd.summary(opened)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < status.nbytes  # The smallest of the maps.
    assert found.facts["trusted"] == np.sum(status == 1)
    assert found.facts["status"]["weak"] == np.sum(status == 129)
    np.testing.assert_allclose(
        [*found.facts["quantiles"]["lambda1"].values()], [0.05, 0.25, 0.5, 0.75, 0.95], atol=0.03
    )
    assert "sample of 8,192 from all 1,048,576" in found
    assert found == sdpd.summary(large)


def test_masking_a_result_leaves_w_alone(fit):
    masked = fit.where(sdpd.trusted(fit))
    xr.testing.assert_identical(masked.weights_value, fit.weights_value)
    assert masked.nbytes < 1.5 * fit.nbytes


def test_a_result_of_the_first_release_is_shown(tmp_path):
    result = sdpd.open_result(RELEASED)
    assert result.where(sdpd.trusted(result)).weights_value.dims == ("link",)
    np.testing.assert_array_equal(sdpd.table(RELEASED).lambda1, result.lambda1.values.ravel())
    assert sdpd.plot(RELEASED).axes[0].get_title("left").startswith("λ0")
    sdpd.report(RELEASED, tmp_path / "page.html")
    assert "Of the 11 locations with data" in (tmp_path / "page.html").read_text("utf-8")


def test_records_that_do_not_overlap_get_advice_that_works():
    data = field(6, 6, 120)
    data[60:, ::2, ::2] = data[:60, 1::2, 1::2] = np.nan
    assert "Choose a span" in " ".join(sdpd.summary(sdpd.fit(data, "rook")).split())
    later = sdpd.summary(sdpd.fit(data, "rook", start="2005"))
    assert later.facts["status"]["too_short"] == 0
    assert "advice" not in later.facts
