import shutil
from pathlib import Path

import sdpd_dask as sdpd
from pipelines import demo

CONFIGS = Path(__file__).parents[2] / "configs"


def test_the_demo_leaves_a_result_and_a_map(tmp_path):
    demo.main(tmp_path)
    assert sdpd.open_result(tmp_path / "demo.zarr").lambda0.notnull().sum() == 37 * 49
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_the_simulation_job_files(tmp_path, sdpd_command):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    for name in ("simulate", "fit"):
        assert sdpd_command("run", tmp_path / f"configs/{name}.toml").code == 0
    assert sdpd.open_result(tmp_path / "out/simulated-fit.zarr").lambda0.shape == (30, 60)
