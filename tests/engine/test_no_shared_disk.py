"""Every function, on workers that share no folder with the driver or with each other.

Each worker has a mount namespace of its own, in which an empty file system covers the folder where
all processes work and keep their temporary files. Only the S3 server is common to them.
"""

import contextlib
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import sdpd_dask as sdpd
from sdpd_dask.base.storage import Place
from sdpd_dask.models.protocol import several
from sdpd_dask.models.registry import MODELS
from tests import servers
from tests.processes import Cluster
from tests.support import field, provenance, tiles_of, to_zarr

pytestmark = pytest.mark.filterwarnings("ignore::sdpd_dask.SdpdWarning")

WHOLE = field(4, 6, 100)
GAPPY = WHOLE.copy()
GAPPY[:, 0, 0] = GAPPY[40:43, 2, 2:4] = np.nan


def covering(folder):
    """The start of a command that sees an empty folder there, and works in it."""
    script = 'mount -t tmpfs tmpfs "$0" && cd "$0" && TMPDIR="$0" exec "$@"'
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", script, str(folder)]


class Apart:
    """Runs a function on this process's threads and then on the cluster."""

    def __init__(self, address, bucket, options):
        self.address, self.bucket, self.options = address, bucket, options
        # The one is read in place, and the other is staged.
        self.gappy = to_zarr(GAPPY, f"{bucket}/gappy", (100, 2, 6), storage_options=options)
        self.whole = to_zarr(WHOLE, f"{bucket}/whole", (50, 4, 6), storage_options=options)
        self.fit = sdpd.fit(GAPPY, "rook")

    def __call__(self, function, *arguments, **named):
        with Client(self.address), tiles_of(12):
            return function(*arguments, storage_options=self.options, **named)

    def assert_as_alone(self, name, function, *arguments, **named):
        """With nothing but an output on S3, the stored result is that of one process."""
        output = f"{self.bucket}/{name}"
        self(function, *arguments, output=output, **named)
        found = xr.open_zarr(output, storage_options=self.options)
        expected = function(*arguments, storage_options=self.options, **named)
        expected = getattr(expected, "maps", expected)
        expected = expected.to_dataset() if isinstance(expected, xr.DataArray) else expected
        for key, values in expected.data_vars.items():
            xr.testing.assert_allclose(found[key].variable, values.variable, 1e-4, 1e-6)
        assert provenance(found)["cluster"]["workers"] == 2


@pytest.fixture(scope="module")
def apart(tmp_path_factory, _minio):
    folder = tmp_path_factory.mktemp("apart")
    (own := folder / "own").mkdir()
    trial = [*covering(own), "true"]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("this machine does not allow a mount namespace (unshare --mount)")
    with contextlib.ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.chdir(own)
        patch.setattr(tempfile, "tempdir", str(own))
        patch.setenv("DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED", "False")  # It is never idle.
        cluster = Cluster(stack, folder)
        cluster.workers(2, under=covering(own))
        yield Apart(cluster.address, servers.new_bucket(_minio), _minio)


@pytest.fixture(autouse=True)
def _no_scratch_stays(apart):
    yield
    assert not [key for key in Place.of(apart.bucket, apart.options).files() if "sdpd-" in key]


def test_they_really_share_nothing(apart):
    with Client(apart.address) as client:
        Path("driver").touch()
        client.run(lambda: Path(f"worker-{os.getpid()}").touch())
        for names in client.run(os.listdir, os.getcwd()).values():
            assert "driver" not in names
            assert len([name for name in names if name.startswith("worker-")]) == 1
    with pytest.raises(sdpd.SdpdError, match=r"cannot see .*: put scratch and output"):
        apart(sdpd.fit, apart.gappy, "rook")


@pytest.mark.parametrize("model", MODELS)
def test_each_model(apart, model):
    data = apart.whole if model in ("classic", "var") else apart.gappy
    apart.assert_as_alone(model, sdpd.fit, data, "rook", model=model)


def test_windows_that_wait_in_scratch(apart, monkeypatch):
    monkeypatch.setattr(several, "_HELD_VALUES", 0)
    apart.assert_as_alone("windows", sdpd.fit, apart.gappy, "rook", window=50)


@pytest.mark.parametrize("name", ["forecast", "fill_gaps", "diagnose", "residuals"])
def test_what_takes_a_fit_and_its_data(apart, name):
    apart.assert_as_alone(name, getattr(sdpd, name), apart.fit, apart.gappy)


def test_a_backtest(apart):
    apart.assert_as_alone("backtest", sdpd.backtest, apart.gappy, "rook", 1, origins=4)


def test_a_covariance_matrix(apart):
    apart.assert_as_alone("covariance", sdpd.covariance, apart.whole)


def test_data_and_output_that_only_the_driver_has(apart):
    apart(sdpd.fit, GAPPY, "rook", output="here.zarr", scratch=f"{apart.bucket}/scratch")
    xr.testing.assert_allclose(sdpd.open_result("here.zarr"), apart.fit)


def test_a_shock_s_footprint(apart):
    scratch = f"{apart.bucket}/scratch"
    found = apart(sdpd.impulse_response, apart.fit, 8, 2, data=apart.gappy, scratch=scratch)
    xr.testing.assert_allclose(found, sdpd.impulse_response(apart.fit, 8, 2, data=GAPPY))


def test_a_report_and_a_picture(apart):
    apart(sdpd.report, apart.fit, apart.gappy, page := f"{apart.bucket}/report.html")
    assert b"persistence" in Place.of(page, apart.options).read().lower()
    ahead = sdpd.forecast(apart.fit, GAPPY, guard=False)
    apart(sdpd.plot, ahead, data=apart.gappy, output=(picture := f"{apart.bucket}/ahead.png"))
    assert Place.of(picture, apart.options).read().startswith(b"\x89PNG")


def test_simulate_ingest_and_export(apart):
    drawn, stored, file = (f"{apart.bucket}/{name}" for name in ("drawn", "stored", "stored.nc"))
    apart(sdpd.simulate, "rook", (3, 4), 20, output=drawn)
    apart(sdpd.ingest, drawn, stored, var="y")
    apart(sdpd.export, stored, file)
    Path("stored.nc").write_bytes(Place.of(file, apart.options).read())
    np.testing.assert_array_equal(
        xr.load_dataset("stored.nc").y, sdpd.simulate("rook", (3, 4), 20).y
    )
