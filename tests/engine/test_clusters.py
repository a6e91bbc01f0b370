"""Real `dask scheduler` and `dask worker` processes, on loopback."""

import contextlib
import os
import time
from unittest import mock

import fsspec
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import sdpd_dask as sdpd
from sdpd_dask.engine.cluster import ClusterRunner
from tests.processes import Cluster, free_port, paused_command, wait_until
from tests.support import assert_same, field, interrupted_after, provenance, tiles_of, to_zarr

DATA = field(8, 12)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    to_zarr(DATA, "in.zarr", (60, 2, 4))
    with contextlib.ExitStack() as stack:
        yield Cluster(stack, tmp_path)


def test_by_address_and_by_file_with_relative_paths(cluster, sdpd_command):
    cluster.workers(2)
    for name, how in ("--scheduler", cluster.address), ("--scheduler-file", "scheduler.json"):
        assert sdpd_command("fit", "in.zarr", "-w", "rook", "-o", name[2:], name, how).code == 0
        result = sdpd.open_result(name[2:])
        assert provenance(result)["cluster"]["address"] == cluster.address
        assert_same(result, sdpd.fit(DATA, "rook"))
    assert not list(cluster.home.glob("scheduler*"))

    if os.path.exists("/proc/self/cwd"):  # A path that means something else to each process.
        from sdpd_dask.base.storage import Place

        unseen = Place(fsspec.filesystem("file"), "/proc/self/cwd/in.zarr")
        with Client(cluster.address), pytest.raises(sdpd.SdpdError, match=r"cannot see .*in\.zarr"):
            sdpd.fit(unseen, "rook")


def test_a_worker_killed_in_mid_run(cluster, tmp_path):
    workers = cluster.workers(2)
    job = ("fit", "in.zarr", "-w", "rook", "-o", "fit.zarr", "--scheduler", cluster.address)
    with paused_command(tmp_path / "gate", *job) as command:
        wait_until(lambda: list(tmp_path.glob("fit.zarr/.sdpd/scratch/*/baselines/[0-9]*")))
        workers[0].kill()
        (tmp_path / "gate").unlink()
        assert command.wait(120) == 0, command.stderr.read()
    assert_same(sdpd.open_result("fit.zarr"), sdpd.fit(DATA, "rook"))


def test_a_scheduler_that_dies_in_mid_run(cluster, tmp_path):
    cluster.workers(1)
    job = ("fit", "in.zarr", "-w", "rook", "-o", "fit.zarr", "--scheduler", cluster.address)
    with paused_command(tmp_path / "gate", *job, "--cluster-timeout", 15) as command:
        wait_until((tmp_path / "gate.reached").exists)
        cluster.scheduler.kill()
        (tmp_path / "gate").unlink()
        log = command.communicate(timeout=60)[1]
    assert command.returncode == 4
    assert "Traceback" not in log
    with tiles_of(8):
        assert provenance(sdpd.fit("in.zarr", "rook", output="fit.zarr"))["plan"]["resumed_tasks"]


def test_a_run_resumes_on_another_number_of_workers(on_cluster, tmp_path):
    noise = np.random.default_rng(0).standard_normal((100, 80, 80))
    source = to_zarr(xr.DataArray(noise, dims=("time", "y", "x"), name="t"), tmp_path / "in")
    start = ClusterRunner.__init__

    def with_many(self, *arguments):
        start(self, *arguments)
        self.workers = dict.fromkeys(range(100), next(iter(self.workers.values())))

    with on_cluster():
        with interrupted_after("baselines"):
            sdpd.fit(source, "rook", output=tmp_path / "fit")
        with mock.patch.object(ClusterRunner, "__init__", with_many):
            plan = provenance(sdpd.fit(source, "rook", output=tmp_path / "fit"))["plan"]
    assert plan["resumed_tasks"] >= plan["tiles"] >= 8


def test_every_task_checks_its_worker_s_version(on_cluster):
    """The check at the start passes, as it does before an adaptive cluster has grown."""
    with (
        on_cluster(),
        mock.patch("sdpd_dask.engine.runner.__version__", "9.9"),
        pytest.raises(sdpd.SdpdError, match=r"joined later: install version 9\.9"),
    ):
        sdpd.fit(DATA, "rook")


def test_no_workers_and_then_workers_without_the_package(cluster, sdpd_command, tmp_path):
    job = ("fit", "in.zarr", "-w", "rook", "--scheduler", cluster.address, "--cluster-timeout", 2)
    assert "no workers" in sdpd_command(*job).err
    (tmp_path / "hide").mkdir()
    (tmp_path / "hide/sdpd_dask.py").write_text("raise ModuleNotFoundError('sdpd_dask')")
    cluster.workers(1, env=os.environ | {"PYTHONPATH": str(tmp_path / "hide")})
    ran = sdpd_command(*job)
    assert ran.code == 4
    assert "sdpd_dask is not installed on" in ran.err


@pytest.mark.parametrize("flag", ["--scheduler", "--scheduler-file"])
def test_an_absent_scheduler(sdpd_command, tmp_path, flag):
    where = f"tcp://127.0.0.1:{free_port()}" if flag == "--scheduler" else tmp_path / "absent"
    source, start = to_zarr(DATA, tmp_path / "in.zarr"), time.monotonic()
    ran = sdpd_command("fit", source, "-w", "rook", flag, where, "--cluster-timeout", 1)
    assert ran.code == 4
    assert "no scheduler" in ran.err
    assert time.monotonic() - start < 25  # The deadline given, and not the default's 30 s.


@pytest.mark.parametrize("chunks", [(60, 4, 6), (20, 8, 12)])
def test_s3_in_and_out_on_a_cluster(s3, on_cluster, chunks):
    url, options = s3
    to_zarr(DATA, f"{url}/in.zarr", chunks, storage_options=options)
    with on_cluster(), tiles_of(24):
        sdpd.fit(f"{url}/in.zarr", "rook", output=f"{url}/fit", storage_options=options)
    result = xr.open_zarr(f"{url}/fit", storage_options=options)
    assert_same(result, sdpd.fit(DATA, "rook"))
    assert "dummy" not in str(result.attrs)
    assert not [key for key in fsspec.filesystem("s3", **options).find(url) if ".sdpd" in key]


def test_netcdf_on_s3_from_the_command(s3, sdpd_command, tmp_path):
    url, options = s3
    for k, kind in enumerate(["NETCDF4", "NETCDF3_64BIT"]):
        DATA[30 * k : 30 * k + 30].to_netcdf(tmp_path / "part.nc", format=kind)
        fsspec.filesystem("s3", **options).put(str(tmp_path / "part.nc"), f"{url}/{k}.nc")
    flags = [f"--storage-options={key}={value}" for key, value in options.items()]
    ran = sdpd_command("fit", f"{url}/*.nc", "-w", "rook", "-o", f"{url}/fit", "--json", *flags)
    assert "dummy" not in ran.out + ran.err
    assert_same(sdpd.open_result(f"{url}/fit", storage_options=options), sdpd.fit(DATA, "rook"))
