import json

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import sdpd_dask as sdpd
from sdpd_dask.engine.passes.gram import PanelGram
from sdpd_dask.engine.planner import PROCESS_BYTES, Budget, Geometry, Needs, plan
from tests.support import contents, field, provenance, to_zarr

NEEDS, WORKERS = Needs(("baselines", "estimate")), Budget(1 << 30, 1, 2, is_driver=False)


def geometry(shape, chunks):
    edges = tuple(np.r_[0:size:chunk, size] for size, chunk in zip(shape, chunks, strict=True))
    return Geometry(shape[0], edges, 4)


@given(st.integers(1, 500), st.integers(1, 300), st.integers(1, 400), st.integers(600, 4000))
def test_tiles_cover_every_location_once(steps, rows, columns, mebibytes):
    budget = Budget(mebibytes << 20, 1, 2, is_driver=False)
    chunks = (min(steps, 2_000_000 // (rows * columns)), rows, columns)
    found = plan(geometry((500, 300, 400), chunks), None, NEEDS, budget)
    assert (np.sort(found.tiling.order) == np.arange(300 * 400)).all()


@pytest.mark.parametrize("threads", [1, 4, 16])
@pytest.mark.parametrize("mebibytes", [700, 900, 1200])
def test_a_worker_with_all_threads_busy_stays_under_the_memory_at_which_dask_pauses_it(
    threads, mebibytes
):
    """Tiles shrink for that, but not much further than they must."""
    budget = Budget(mebibytes << 20, threads, threads, is_driver=False)
    needs = NEEDS.plus(bytes_per_location=100_000)
    found = plan(geometry((500, 300, 400), (500, 10, 10)), None, needs, budget)
    room = 0.8 * budget.process_bytes - PROCESS_BYTES
    assert room / 4 < threads * 100_000 * found.tiling.sizes.max() < room


@pytest.mark.parametrize(("chunks", "staged"), [((1000, 40, 50), False), ((1, 1000, 2000), True)])
def test_only_whole_maps_are_staged(chunks, staged):
    found = plan(geometry((1000, 1000, 2000), chunks), None, NEEDS, WORKERS)
    assert found.staged == staged


def test_shuffled_neighbours_are_brought_together():
    chain = np.random.default_rng(0).permutation(200_000)
    links = scipy.sparse.csr_array((np.ones(199_999), (chain[1:], chain[:-1])), (200_000,) * 2)
    found = plan(geometry((1000, 200_000), (1000, 2000)), links + links.T, NEEDS, WORKERS)
    assert found.halo_locations < 1000


@given(st.integers(8, 64), st.integers(100, 600), st.integers(2000, 9000))
def test_a_short_panel_with_much_work_for_each_location_fits(steps, side, work):
    needs = NEEDS.plus(bytes_per_location=work)
    found = plan(geometry((steps, 1000, 1000), (steps, side, side)), None, needs, WORKERS)
    assert work * found.tiling.sizes.max() < WORKERS.process_bytes - PROCESS_BYTES


def test_a_job_that_cannot_fit_is_refused_with_what_to_change():
    with pytest.raises(
        sdpd.SdpdError, match=r"needs a memory limit of .* smaller than its 1\.49 GiB"
    ):
        plan(geometry((400, 1000, 1000), (400, 1000, 1000)), None, NEEDS, WORKERS)


def test_a_gram_matrix_that_is_larger_than_the_worker_is_refused_in_favour_of_the_sketch():
    """Of 20,000 steps it takes 3.2 GB, which is too much to measure."""
    panel, budget = geometry((20_000, 200, 200), (20_000, 5, 5)), Budget(3 << 30, 1, 2, False)
    exact, sketch = (PanelGram.choose(how, 40_000, 20_000) for how in ("exact", "sketch"))
    plan(panel, None, sketch.needs(seasons=1, arrays=8), budget)
    with pytest.raises(sdpd.SdpdError, match="root_selection='sketch'"):
        plan(panel, None, exact.needs(seasons=1, arrays=8), budget)


def test_a_dry_run_prints_the_plan_that_a_run_follows(tmp_path, sdpd_command):
    job = ("fit", to_zarr(field(), tmp_path / "in"), "-w", "rook", "-o", tmp_path / "fit")
    before = contents(tmp_path)
    assert "projected peak" in sdpd_command(*job, "--dry-run").out
    planned = json.loads(sdpd_command(*job, "--dry-run", "--json").out)["plan"]
    assert contents(tmp_path) == before
    sdpd_command(*job)
    assert provenance(sdpd.open_result(tmp_path / "fit"))["plan"].items() >= planned.items()
