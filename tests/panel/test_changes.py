"""Telling that an input is another than before, or another on a worker; and where it ends."""

import os
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from sdpd_dask.base.errors import InputError
from tests.panel.reading import MONTHS, VALUES, assert_reads, grid, opened, saved
from tests.panel.writers import write_references


def stored(dataset, path, **encoding):
    dataset.to_zarr(path, consolidated=False, encoding={"v": encoding})
    return path


def known_as(data):
    digest = opened(data).identity.digest
    assert digest is not None
    assert digest == opened(data).identity.digest
    return digest


def test_an_array_folder_that_is_a_link(tmp_path):
    store = stored(grid(), tmp_path / "in.zarr")
    (store / "v").rename(tmp_path / "elsewhere")
    (store / "v").symlink_to(tmp_path / "elsewhere")
    (store / "v/loop").symlink_to(store)
    before = known_as(store)
    zarr.open_array(tmp_path / "elsewhere")[0] = 1
    assert known_as(store) != before


def test_the_labels_beside_an_array(tmp_path):
    store = stored(grid(), tmp_path / "in.zarr")
    before = known_as(store / "v")
    zarr.open_array(store / "lat")[0] = 30
    assert known_as(store / "v") != before


def test_a_file_that_references_name(tmp_path):
    references = write_references(tmp_path / "references.json", tmp_path / "source.nc")
    before = known_as(references)
    saved(grid(-VALUES), tmp_path / "source.nc")
    assert known_as(references) != before


def test_a_store_in_memory_is_never_taken_as_unchanged():
    grid().to_zarr(store := zarr.storage.MemoryStore(), consolidated=False)
    assert opened(store).identity.digest is None


def test_every_attribute_that_decides_the_result_of_an_array_in_memory():
    attrs = [{}, {"missing_value": 1}, {"missing_value": 2}, {"valid_max": 9}, {"scale_factor": 2}]
    arrays = [grid(**some).v for some in [*attrs, {"units": "K"}]]
    arrays += [grid().v.rename("w"), grid().v.rename(lon="x")]
    arrays.append(grid().v.assign_coords(lat=grid().lat.assign_attrs(units="radian")))
    assert len({known_as(array) for array in arrays}) == len(arrays)


@pytest.mark.parametrize("form", ["nc", "zarr"])
def test_a_worker_with_another_file_or_with_a_true_copy(tmp_path, form):
    def write(values, path):
        if form == "nc":
            return saved(grid(values), path)
        return stored(grid(values), path, chunks=(12, 4, 5), compressors=None)

    changed = VALUES.copy()
    changed[20, 1, 1] += 1
    path, other = write(VALUES, tmp_path / "in"), write(changed, tmp_path / "other")
    source = opened(path).source
    sent = pickle.dumps(source.loaders([np.array([0, 12, 24]), np.array([0, 4]), np.array([0, 5])]))
    path.rename(original := tmp_path / "original")
    copy = shutil.copyfile if form == "nc" else shutil.copytree

    copy(original, path)
    for file in (path, *path.rglob("*")):
        os.utime(file, (1e9, 1e9))
    np.testing.assert_array_equal(pickle.loads(sent)[1](), VALUES[12:])

    path.rename(tmp_path / "copy")
    copy(other, path)
    with pytest.raises(InputError, match="the worker has another at that path"):
        pickle.loads(sent)[1]()


def allocated_ahead(empty):
    return grid(np.r_[VALUES, np.full((empty, 4, 5), np.nan)])


@pytest.mark.parametrize("empty", [3, 200])
@pytest.mark.parametrize("form", ["zarr", "dask", "reversed", "coded", "table"])
def test_last_counts_from_the_last_observation(tmp_path, form, empty):
    data, options = allocated_ahead(empty), {}
    if form == "zarr":
        data = stored(data, tmp_path / "in.zarr", chunks=(5, 2, 5))
    elif form == "dask":
        data = data.chunk(time=7)
    elif form == "reversed":
        data = data.isel(time=slice(None, None, -1))
    elif form == "coded":
        data, options = data.fillna(-999), {"missing_values": [-999]}
    else:
        data = pd.DataFrame(data.v.values.reshape(-1, 20), data.indexes["time"])
    expected = VALUES[-10:].reshape(10, -1) if form == "table" else VALUES[-10:]
    assert_reads(data, expected, MONTHS[-10:], last=10, **options)


def test_one_value_makes_a_time_count():
    data = allocated_ahead(6)
    data.v[26, 0, 0] = 1
    assert opened(data.chunk(lat=1), last=10).time.ordered[-1] == pd.Timestamp("2002-03")


def test_a_covariate_ends_where_the_data_do():
    data = allocated_ahead(6).assign(x=grid(np.r_[VALUES[::-1], VALUES[:6]]).v)
    settings = {"model": "classic", "exog": ["x"], "var": "v", "last": 20}
    whole, cut = (sdpd.fit(d, "rook", **settings) for d in (data, data.isel(time=slice(24))))
    xr.testing.assert_allclose(whole.beta, cut.beta)


def test_a_forecast_starts_after_the_last_observation():
    data = grid(np.random.default_rng(1).standard_normal((100, 4, 5)))
    ahead = data.reindex(time=pd.date_range("2000", periods=160, freq="MS"))
    fit = sdpd.fit(ahead, "rook", detrend=True)
    xr.testing.assert_allclose(*(sdpd.forecast(fit, d, 2).forecast for d in (ahead, data)))
