"""Files that declare far more than they hold, and reading no more of a file than is needed."""

import tracemalloc

import netCDF4
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.sources import read_in_boxes
from tests.panel.reading import VALUES, assert_reads, grid, opened, saved


def declaring(path, sizes, labels):
    """`labels` gives each one's dimensions, and its values or None for a hollow one."""
    with netCDF4.Dataset(path, "w") as file:
        for dim, size in sizes.items():
            file.createDimension(dim, size)
        for name, (dims, values) in {"v": (tuple(sizes), None), **labels}.items():
            chunks = [min(sizes[dim], 100) for dim in dims]
            variable = file.createVariable(name, "f4", dims, chunksizes=chunks)
            if values is not None:
                variable[:] = values
    return path


@pytest.fixture
def in_little_memory(tmp_path):
    opened(saved(grid(), tmp_path / "small.nc"))  # For the imports.
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


@pytest.mark.parametrize(
    ("sizes", "labels", "message"),
    [
        ({"time": 2 * 10**9, "y": 2, "x": 2}, {}, "2,000,000,000 times"),
        ({"time": 2 * 10**9, "y": 2, "x": 2}, {"time": ["time"]}, "2,000,000,000 times"),
        ({"t": 2 * 10**9, "y": 2, "x": 2}, {"date": ["t"]}, "never written"),
        ({"time": 9, "y": 20_000, "x": 20_000}, {"lat": "yx", "lon": "yx"}, "never written"),
        ({"time": 9, "y": 30_000, "x": 20_000}, {}, "600,000,000 locations"),
        ({"time": 9, "level": 2 * 10**9, "y": 2, "x": 2}, {}, "neither time nor space"),
    ],
)
def test_claims_are_refused(tmp_path, in_little_memory, sizes, labels, message):
    hollow = {name: (tuple(dims), None) for name, dims in labels.items()}
    with pytest.raises(InputError, match=message):
        opened(declaring(tmp_path / "in.nc", sizes, hollow))


def test_a_store_that_claims_billions_of_times(tmp_path, in_little_memory):
    group = zarr.open_group(tmp_path / "in.zarr")
    for name, dims in ("v", ("time", "cell")), ("time", ("time",)):
        shape = (2 * 10**9, 4)[: len(dims)]
        group.create_array(name, shape=shape, dtype="f4", dimension_names=dims)
    with pytest.raises(InputError, match="2,000,000,000 times"):
        opened(tmp_path / "in.zarr")


def test_opening_takes_no_memory_for_each_location(tmp_path, in_little_memory):
    axis = np.arange(20_000) / 250
    sizes = {"time": 9, "lat": 20_000, "lon": 20_000}
    path = declaring(tmp_path / "grid.nc", sizes, {n: ((n,), axis) for n in ("lat", "lon")})
    assert opened(path).space.size == 4 * 10**8
    assert opened(path, region={"lat": (0, 40), "lon": (0, 40)}).space.shape == (10_001, 10_001)
    path = declaring(tmp_path / "list.nc", {"time": 9, "cell": 10**8}, {})
    assert opened(path).space.size == 10**8


@given(st.sets(st.integers(0, 23), min_size=1), st.sets(st.integers(0, 4), min_size=1))
def test_listed_positions_touch_each_chunk_once(times, columns):
    times, columns, touched = np.array(sorted(times)), np.array(sorted(columns)), []

    def read(box):
        touched.extend({(t // 5, x // 2) for t in range(24)[box[0]] for x in range(5)[box[2]]})
        return VALUES[tuple(box)]

    sizes, chunks = {"t": 24, "y": 4, "x": 5}, {"t": 5, "y": 4, "x": 2}
    found = read_in_boxes(read, {"t": times, "y": 2, "x": columns}, sizes, chunks)
    np.testing.assert_array_equal(found, VALUES[times, 2][:, columns])
    assert len(touched) == len(set(touched))


def test_files_that_are_chunked_differently_have_no_chunk_cut(tmp_path):
    for k, chunks in enumerate([(12, 1, 2), (12, 2, 4)]):
        part = grid().isel(time=slice(12 * k, 12 * k + 12))
        saved(part, tmp_path / f"{k}.nc", encoding={"v": {"chunksizes": chunks}})
    edges = assert_reads(str(tmp_path / "*.nc")).source.edges
    assert [one.tolist() for one in edges] == [[0, 12, 24], [0, 2, 4], [0, 4, 5]]
