import shutil
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from scipy.stats import gmean

import sdpd_dask as sdpd
from pipelines import examples, reproduce_paper

CONFIGS = Path(__file__).parents[2] / "configs"


def test_the_simulation_job_files(tmp_path, sdpd_command):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    for name in ("simulate", "fit"):
        assert sdpd_command("run", tmp_path / f"configs/{name}.toml").code == 0
    assert sdpd.open_result(tmp_path / "out/simulated-fit.zarr").lambda0.shape == (30, 60)


@pytest.fixture
def project(tmp_path):
    shutil.copytree(CONFIGS, tmp_path / "configs")
    examples.main(tmp_path / "out/examples")
    return tmp_path


def test_the_climate_job_ends_in_a_report(project, sdpd_command):
    assert sdpd_command("run", project / "configs/climate.toml").code == 0
    assert sdpd_command("run", project / "configs/climate.toml").out.count("is up to date") == 3
    assert 'id="backtest"' in (project / "out/climate.html").read_text("utf-8")
    assert "overid_p" in xr.load_dataset(project / "out/climate.nc")


def test_the_rolling_job_moves_on_only_with_new_data(project, sdpd_command):
    job, latest = project / "configs/rolling.toml", project / "out/examples/sst/2020.nc"
    latest.rename(project / "late")
    for year, unchanged in (2020, 0), (2020, 2), (2021, 0):
        if year == 2021:
            (project / "late").rename(latest)
        assert sdpd_command("run", job).out.count("is up to date") == unchanged
        assert xr.open_zarr(project / "out/rolling-forecast.zarr").time.dt.year[0] == year


def test_a_quick_run_of_the_paper_s_study(tmp_path, monkeypatch):
    monkeypatch.setattr(reproduce_paper, "DESIGNS", ("W1", "W2"))
    cells = pd.MultiIndex.from_product([("W1", "W2"), reproduce_paper.LENGTHS, (10, 50, 100)])
    paper = cells.to_frame(name=["W", "T", "p"]).assign(ase_lambda0=1, ase_lambda1=0.01)
    paper.to_csv(tmp_path / "paper.csv", index=False)
    flags = ["--errors", "banded", "--errors", "correlated", "--paper", str(tmp_path / "paper.csv")]
    reproduce_paper.main([str(tmp_path), "--quick", *flags], standalone_mode=False)
    table = pd.read_csv(tmp_path / "table1.csv")
    assert len(table) == 48
    ratios = pd.read_csv(tmp_path / "ratios.csv").set_index(["errors", "W"])
    some = table.query("errors == 'banded' and W == 'W2' and p >= 50").ase_lambda1
    assert ratios.lambda1["banded", "W2"] == pytest.approx(gmean(some) / 0.01, abs=0.01)
    assert table.groupby("errors").ase_lambda0.mean().is_unique
    longest = pd.read_csv(tmp_path / "rivals.csv").query("rows == 'all' and T == 1000").iloc[0]
    assert longest["known W"] < longest["separate AR(1)s"] < longest["all zeros"] < longest["VAR"]
    assert table.groupby("T").ase_lambda1.mean().is_monotonic_decreasing
    assert len(list(tmp_path.glob("paper-*.png"))) == 4
