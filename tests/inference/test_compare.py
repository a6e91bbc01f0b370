"""`compare` finds a planted change and no other, pairs fits of equal times, and refuses others."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from statsmodels.stats.multitest import multipletests

import sdpd_dask as sdpd
from sdpd_dask.inference import changes
from tests.inference.fields import shared_weather, sides
from tests.support import provenance, tiles_of


def fitted(data, **options):
    return sdpd.fit(data, "rook", **{"model": "transport", "scale": 0} | options)


@pytest.fixture(scope="module")
def record():
    """In the west, memory rises from 0.3 to 0.7 half way. One cell is land."""
    data = shared_weather(steps=1200, memory=0.3)
    data[600:, :, :4] = shared_weather(1, 600, 0.7).values[:, :, :4]
    data[:, 0, 0] = np.nan
    return data


@pytest.fixture(scope="module")
def halves(record):
    both = fitted(record, window=600, smoothing=0)
    return both.isel(window=0), both.isel(window=1)


def test_by_location_separate_spans_need_no_data(halves):
    early, late = halves
    found = sdpd.compare(early, late)
    np.testing.assert_allclose(found.memory, late.memory - early.memory)
    np.testing.assert_allclose(found.memory_se**2, early.memory_se**2 + late.memory_se**2)
    p = 2 * stats.t.sf(abs(found.memory) / found.memory_se, 29).ravel()
    np.testing.assert_allclose(found.memory_p.values.ravel(), p)
    q = multipletests(p[1:], method="fdr_bh")[1]
    np.testing.assert_allclose(found.memory_q.values.ravel(), [np.nan, *q])
    assert (found.memory_q[1:, :3] < 0.05).all()
    assert (found.memory_q[:, 5:] < 0.05).mean() < 0.15


def test_by_region_the_variances_of_separate_spans_add(halves, record):
    found = sdpd.compare(*halves, sides(record), record)
    early, late = (sdpd.average(half, sides(record), record) for half in halves)
    np.testing.assert_allclose(found.memory, late.memory - early.memory)
    np.testing.assert_allclose(found.memory_se, np.hypot(early.memory_se, late.memory_se))
    assert (found.memory_q < 0.05).to_series().to_dict() == {"east": False, "west": True}
    assert found.memory_lower[1] < 0.4 < found.memory_upper[1]
    ends = (found.memory_upper - found.memory) / found.memory_se
    np.testing.assert_allclose(2 * stats.t.sf(ends, 29), 0.05)


def test_only_what_both_fits_trust_is_tested_or_averaged(halves, record):
    early, late = halves[0].copy(deep=True), halves[1]
    early["status"][2, 2] |= 128
    found = sdpd.compare(early, late)
    assert np.isfinite(found.memory[2, 2])
    assert np.isnan(found.memory_q[2, 2])
    west = sdpd.compare(early, late, sides(record), record).sel(region="west")
    inside = found.memory.where(found.trusted)[:, :4]
    assert west.n_locations == 22
    np.testing.assert_allclose(west.memory, inside.weighted(np.cos(np.radians(inside.lat))).mean())


def test_a_trusted_minority_or_a_w_from_the_data_gives_a_warning(halves, record):
    early = halves[0].copy(deep=True)
    early["status"][1:5, :4] |= 128
    with pytest.warns(sdpd.SdpdWarning, match="under half of the estimates in 'west' are"):
        sdpd.compare(early, halves[1], sides(record), record)
    early["status"][:, 4:] |= 128
    with pytest.warns(sdpd.SdpdWarning, match="under half of the estimates are"):
        sdpd.compare(early, halves[1])
    chosen = sdpd.fit(record[:100], "correlation:4", model="transport")
    with pytest.warns(sdpd.SdpdWarning, match="W was chosen from the correlations"):
        sdpd.average(chosen, data=record)


def twins(seed):
    """Two members with the same memory, and most of their weather in common."""
    first, other = (shared_weather(2 * seed + k, rows=4, columns=4) for k in (0, 1))
    return first, first.copy(data=first + 0.25 * other)


def test_fits_of_the_same_times_are_paired():
    scores, naive = [], []
    for seed in range(8):
        data = twins(seed)
        first, second = (fitted(one, smoothing=0) for one in data)
        found = sdpd.compare(first, second, data=data)
        scores.append(found.exchange / found.exchange_se)
        naive.append(found.exchange / np.hypot(first.exchange_se, second.exchange_se))
    assert 0.8 < np.std(scores) < 1.3
    assert np.std(naive) < 0.4
    cells = xr.DataArray(np.arange(16).reshape(4, 4), dims=("lat", "lon"))
    by_region = sdpd.compare(first, second, cells, data)
    np.testing.assert_allclose(by_region.memory_se, found.memory_se.values.ravel(), 1e-4)
    assert (sdpd.compare(first, first, data=data[0]).memory_p == 1).all()


def test_paired_fits_may_have_different_tiles(monkeypatch, on_cluster):
    data = twins(0)
    fits = [fitted(one) for one in data]
    expected, sizes, plain = sdpd.compare(*fits, data=data), [2, 8], changes.influence_of

    def in_other_tiles(*arguments):
        with tiles_of(sizes.pop()):
            return plain(*arguments)

    monkeypatch.setattr(changes, "influence_of", in_other_tiles)
    with on_cluster():
        xr.testing.assert_allclose(sdpd.compare(*fits, data=data), expected, rtol=1e-3)


def test_one_input_may_cover_two_members_or_two_variables(tmp_path):
    data = twins(0)
    expected = sdpd.compare(*map(fitted, data), data=data)
    members, variables = (
        xr.concat(data, pd.Index([3, 7], name="member")),
        xr.Dataset({"a": data[0], "b": data[1]}),
    )
    members.to_netcdf(tmp_path / "members.nc")
    both = fitted(tmp_path / "members.nc", by="member")
    for found in (
        sdpd.compare(both.sel(member=3), both.sel(member=7)),
        sdpd.compare(both, both, select_first={"member": 3}, select_second={"member": 7}),
        sdpd.compare(*map(fitted, members), data=members),
        sdpd.compare(fitted(variables.a), fitted(variables.b), data=variables),
    ):
        np.testing.assert_allclose(found.memory_se, expected.memory_se, 1e-4)
    assert "b less a" in sdpd.summary(found)


def test_two_files_may_be_one_input_or_one_for_each_fit(halves, record, tmp_path):
    expected, files = (
        sdpd.compare(*halves, sides(record), record),
        [tmp_path / "a.nc", tmp_path / "b.nc"],
    )
    for cut in 600, 400:
        record[:cut].to_netcdf(files[0])
        record[cut:].to_netcdf(files[1])
        xr.testing.assert_allclose(sdpd.compare(*halves, sides(record), files), expected, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:.*too noisy to follow")
def test_unlike_fits_are_refused():
    data = shared_weather()
    early, late = fitted(data[:120]), data[120:]
    daily = late.assign_coords(time=pd.date_range("2020-01-01", periods=120))
    for second, message in (
        (fitted(data[100:]), "share only some of their times"),
        (fitted(data), "share only some of their times"),
        (sdpd.fit(late, "rook"), "fit both with one model"),
        (fitted(late[:, 1:]), "fit both on the same locations"),
        (fitted(late.assign_coords(lon=late.lon + 1)), "fit both on the same locations"),
        (fitted(daily), "different time steps"),
        (fitted(late, scale=1), "set scale"),
        (fitted(data, window=120), "the second fit: .* select_second"),
    ):
        with pytest.raises(sdpd.SdpdError, match=message):
            sdpd.compare(early, second)
    with pytest.warns(sdpd.SdpdWarning, match="differ in 'detrend'"):
        sdpd.compare(early, fitted(late, detrend=True))


@pytest.mark.parametrize(
    "times",
    [
        np.arange(240),
        xr.date_range("0995-01-01", periods=240, freq="MS", calendar="360_day", use_cftime=True),
        pd.timedelta_range(0, periods=240, freq="h"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too noisy to follow")
def test_spans_are_told_apart_whatever_their_labels(times):
    data = shared_weather(rows=3, columns=3).assign_coords(time=times)
    early, late = fitted(data[:90]), fitted(data[90:])
    assert not provenance(sdpd.compare(late, early))["paired"]
    with pytest.raises(sdpd.SdpdError, match="share only some"):
        sdpd.compare(fitted(data[:91]), late)
