import contextlib
import os
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from sdpd_dask.cli import main
from tests import servers

# No test may look for real credentials, or ask a cloud's metadata service for some.
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": servers.KEY,
    "AWS_SECRET_ACCESS_KEY": servers.SECRET,
    "AWS_DEFAULT_REGION": "us-east-1",
}

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("SDPD_TEST_DATA")) or not Path(folder).is_dir():
        pytest.skip("SDPD_TEST_DATA does not name the folder of real data sets")
    return Path(folder).resolve()


class Ran(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture
def sdpd_command(capsys):
    """Run the command in this process."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Ran(ended.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def _two_workers():
    from distributed import LocalCluster

    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit="1GiB",
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster


@pytest.fixture
def on_cluster(_two_workers):
    """A context in which two worker processes do the work."""
    from distributed import Client

    @contextlib.contextmanager
    def active():
        with Client(_two_workers.scheduler_address) as client:
            yield client

    return active


@pytest.fixture(scope="session")
def _minio(tmp_path_factory):
    if servers.find_minio() is None:
        pytest.skip(servers.NO_MINIO)
    with servers.minio(tmp_path_factory.mktemp("minio")) as options:
        yield options


@pytest.fixture
def s3(_minio):
    """A new bucket's URL on a real S3 server, and the storage options that reach it."""
    return servers.new_bucket(_minio), _minio


@pytest.fixture
def watched_s3(s3):
    """As `s3`, and the `servers.Proxy` that all requests go through, to count or to fail them."""
    bucket, options = s3
    with servers.proxy(options["endpoint_url"]) as proxy:
        yield bucket, options | {"endpoint_url": proxy.url}, proxy
