"""A plan's memory and scratch space, against what a fit is measured to use."""

import tracemalloc
from unittest import mock

import dask
import numpy as np
import pytest
import scipy.sparse
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.engine.engine import Engine
from sdpd_dask.engine.runner import Runner
from sdpd_dask.kernels.design import Column, SeriesDesign
from tests.support import provenance, tiles_of, to_zarr

GENERALIZED, TRANSPORT = {"model": "generalized"}, {"model": "transport"}
LOCAL = GENERALIZED | {"equations": "local"}
#: Rows, columns and steps.
LONG, SQUARE, WIDE, BRIEF = (20, 20, 1000), (36, 36, 200), (70, 70, 54), (110, 110, 12)


def noise(rows, columns, steps, gaps=0.0):
    rng, dims = np.random.default_rng(0), ("time", "row", "column")
    y, x = rng.standard_normal((2, steps, rows, columns))
    y[rng.random(y.shape) < gaps] = np.nan
    return xr.Dataset({"y": (dims, y), "x": (dims, x)})


def peak_of(function, *arguments):
    tracemalloc.start()
    try:
        function(*arguments)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def planned_over_measured(data, weights="rook", **options):
    """The planned bytes of one task, over the most that any task of the fit allocates at once."""
    peaks, plans, run, plan = [], [], Runner.run, Engine.plan

    def measured(task):
        return task._replace(function=lambda *given: peaks.append(peak_of(task.function, *given)))

    def measuring(self, label, tasks, **named):
        run(self, label, [*map(measured, tasks)], **named)

    def recording(*arguments):
        plans.append(plan(*arguments))
        return plans[-1]

    with dask.config.set(scheduler="synchronous"):
        sdpd.fit(data, weights, var="y", **options)  # Compiling and importing take memory too.
        with (
            mock.patch.object(Runner, "run", measuring),
            mock.patch.object(Engine, "plan", recording),
        ):
            sdpd.fit(data, weights, var="y", **options)
    return plans[-1].task_bytes / max(peaks)


def test_the_measure_sees_what_compiled_loops_allocate():
    design = SeriesDesign(np.ones((1, 1, 100_000)), [Column(0)])
    design.products()  # Its work space is several copies of the series, and its result is tiny.
    assert peak_of(design.products) > 2 * design.series.nbytes


@pytest.mark.parametrize(
    ("options", "shape", "gaps"),
    [
        pytest.param({}, (36, 36, 1200), 0, id="quadratic"),
        pytest.param({}, WIDE, 0.2, id="quadratic with gaps"),
        pytest.param({"weights": "correlation"}, (40, 40, 800), 0, id="latent W"),
        pytest.param({"threshold": 0.1}, (46, 46, 50), 0, id="thresholded"),
        pytest.param({"estimator": "efficient"}, LONG, 0, id="efficient"),
        pytest.param({"exog": "x"}, SQUARE, 0, id="stationary with a covariate"),
        pytest.param(GENERALIZED, SQUARE, 0, id="all equations"),
        pytest.param(LOCAL, LONG, 0, id="local"),
        pytest.param(LOCAL, WIDE, 0.2, id="local with gaps"),
        pytest.param(LOCAL | {"exog": "x"}, SQUARE, 0, id="local with a covariate"),
        pytest.param(GENERALIZED | {"estimator": "likelihood"}, LONG, 0, id="likelihood"),
        pytest.param(TRANSPORT, LONG, 0, id="transport"),
        pytest.param(TRANSPORT, WIDE, 0, id="transport, wide"),
        pytest.param({"model": "classic"}, (15, 15, 4000), 0, id="classic"),
        pytest.param({"model": "var"}, (24, 24, 600), 0, id="var"),
        pytest.param(TRANSPORT, SQUARE, 0.2, id="transport with gaps"),
        pytest.param(TRANSPORT | {"scale": 3}, SQUARE, 0, id="transport with a blur"),
        pytest.param(LOCAL | {"exog": "x"}, BRIEF, 0, id="short series"),
    ],
)
@pytest.mark.filterwarnings("ignore:the likelihood has no proper maximum")
def test_a_task_stays_within_its_plan_and_uses_a_fair_part_of_it(options, shape, gaps):
    most = 8 if "threshold" in options else 4  # Its plan allows for a W with hardly any links.
    assert 1 <= planned_over_measured(noise(*shape, gaps), **options) < most


def test_so_does_a_task_whose_halo_is_far_larger_than_its_tile():
    links = scipy.sparse.csr_array(np.random.default_rng(0).random((3000, 3000)) < 0.003) * 0.1
    weights = scipy.sparse.triu(links, 1) + scipy.sparse.tril(links, -1)
    data = xr.Dataset({"y": (("time", "location"), noise(1, 3000, 1000).y.values[:, 0])})
    with tiles_of(500):
        assert 1 <= planned_over_measured(data, weights, root_selection="sketch") < 4


@pytest.mark.parametrize("chunks", [(100, 15, 15), (10, 60, 60)], ids=["series", "maps"])
def test_the_scratch_files_take_about_the_space_that_was_planned(tmp_path, chunks):
    source, sizes, run = to_zarr(noise(60, 60, 100).y, tmp_path / "in", chunks), [], Runner.run

    def measuring(*arguments, **named):
        run(*arguments, **named)
        files = (path for path in (tmp_path / "work").rglob("*") if path.is_file())
        sizes.append(sum(path.stat().st_size for path in files))

    with tiles_of(225), mock.patch.object(Runner, "run", measuring):
        result = sdpd.fit(source, "rook", scratch=tmp_path / "work", **LOCAL)
    # The plan leaves out a small sample of the series, whose size does not grow with the panel.
    assert 0.9 < provenance(result)["plan"]["scratch_bytes"] / max(sizes) < 1.5
