import json
import os
import subprocess
import sys
from unittest import mock

import pytest

import sdpd_dask as sdpd
from sdpd_dask.base.machine import cgroup_limits, machine_memory
from sdpd_dask.base.storage import Place
from tests.panel.test_sizes import declaring
from tests.support import field

EXPORTS = ("nc", "csv", "parquet", "xlsx", "gpkg", "tif")


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::", "", "memory.max"), ("7:memory:", "memory", "memory.limit_in_bytes")],
)
def test_the_memory_limit_of_an_enclosing_group_counts(tmp_path, line, folder, name):
    Place.of(tmp_path / "proc/self/cgroup").write(f"3:cpu:/other\n{line}/slurm/job/step\n".encode())
    for group, limit in {"slurm/job/step": b"max", "slurm/job": b"2000\n", "other": b"1"}.items():
        Place.of(tmp_path / "sys/fs/cgroup" / folder / group / name).write(limit)
    assert list(cgroup_limits(tmp_path)) == [2000]


@pytest.mark.parametrize(
    ("granted", "mebibytes"),
    [
        ({"SLURM_MEM_PER_NODE": "700"}, 700),
        ({"SLURM_MEM_PER_CPU": "300", "SLURM_CPUS_ON_NODE": "2"}, 600),
        ({"SLURM_MEM_PER_NODE": "0"}, None),  # All of the node.
    ],
)
def test_slurm_s_grant_counts_on_its_node(granted, mebibytes):
    with mock.patch.dict(os.environ, granted, clear=True):
        elsewhere = machine_memory()
        os.environ["SLURMD_NODENAME"] = "node1"
        assert elsewhere > 700 << 20
        assert machine_memory() == (mebibytes << 20 if mebibytes else elsewhere)


@pytest.mark.skipif(sys.platform != "linux", reason="needs resource limits")
def test_what_cannot_fit_under_a_cap_gets_one_error(tmp_path):
    """A cap on the size of files stands for a full disk."""
    sdpd.fit(field(), "rook", output=tmp_path / "fit.zarr")
    declaring(tmp_path / "long.nc", {"time": 2 * 10**9, "y": 2, "x": 2}, {})
    declaring(tmp_path / "wide.nc", {"time": 9, "y": 20_000, "x": 20_000}, {})
    (tmp_path / "deep.toml").write_text("data = " + "[" * 5000 + "]" * 5000)
    before = sorted(tmp_path.iterdir())
    script = """if True:
        import contextlib, resource, sys
        from sdpd_dask.cli import actions, main
        resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (90, 90))
        resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
        for command in sys.argv[1:]:
            with contextlib.suppress(SystemExit):
                main([*command.split(), "--json"])
    """
    expected = {
        "fit long.nc -w rook": "2,000,000,000 times",
        "fit wide.nc -w rook --dry-run": "the job cannot fit",
        "run deep.toml": "nested over 16 deep",
        "simulate --locations 3x3 --steps 1000000000 -o a": "less than or equal to 100000000",
        "simulate --locations 3x3 --steps 100000000 -o a": "use fewer steps",
        "simulate --design W2 --locations 10000000000 --steps 9 -o a": "use fewer locations",
        **{f"export fit.zarr -o a.{kind}": "no space left" for kind in EXPORTS},
    }
    command = [sys.executable, "-B", "-c", script, *expected]
    ran = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=600)
    assert "Traceback" not in ran.stderr
    for line, message in zip(ran.stdout.splitlines(), expected.values(), strict=True):
        assert message in json.loads(line)["error"]
    assert sorted(tmp_path.iterdir()) == before
