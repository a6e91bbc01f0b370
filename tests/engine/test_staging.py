"""An input that is chunked by time gives the same fit, whichever columns its copy leaves out."""

import numpy as np
import pytest
import scipy.sparse

import sdpd_dask as sdpd
from sdpd_dask.engine import staging
from tests.support import assert_same, field, interrupted_after, tiles_of, to_zarr

DATA = field(8, 12, 150)


def coast():
    data = DATA.copy()
    data[:, :4, :7] = data[:, 6, 3::2] = np.nan  # Whole tiles, and single cells.
    return data


def moving_ice():
    """Each slab of time lacks other cells, and one lacks all."""
    data = coast()
    data[:50, 5:, 8:] = data[60:100, 4, 9] = data[100:125] = np.nan
    data[30, 0, 0] = 1.0
    return data


def shuffled_chain():
    chain = np.random.default_rng(0).permutation(96)
    links = scipy.sparse.csr_array((np.ones(95), (chain[1:], chain[:-1])), (96, 96))
    return 0.5 * (links + links.T)


@pytest.mark.parametrize("data", [coast(), moving_ice()], ids=["coast", "moving ice"])
@pytest.mark.parametrize("weights", ["rook", shuffled_chain()], ids=["boxes", "listed"])
def test_the_fit_equals_that_of_the_data_in_memory(tmp_path, monkeypatch, data, weights):
    monkeypatch.setattr(staging, "_STEPS_AT_ONCE", 40)
    with tiles_of(12):
        result = sdpd.fit(to_zarr(data, tmp_path / "in", (25, 8, 12)), weights)
    assert_same(result, sdpd.fit(data, weights))


def test_land_takes_no_room_in_the_copy(tmp_path):
    data, output = coast(), tmp_path / "fit"
    with tiles_of(12), interrupted_after("stage"):
        sdpd.fit(to_zarr(data, tmp_path / "in", (25, 8, 12)), "rook", output=output)
    size = sum(file.stat().st_size for file in output.glob(".sdpd/scratch/*/stage-0/*"))
    assert 1 < size / (8 * int(data.count())) < 1.05
