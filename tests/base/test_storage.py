import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from sdpd_dask.base.storage import Place


def test_threads_share_one_client_of_an_object_store():
    pytest.importorskip("s3fs")
    place, together = Place.of("s3://bucket/fit.zarr", {"anon": True}), threading.Barrier(4)
    first = place.zarr_store()

    def client(_):
        together.wait()
        return (place / "lambda0").zarr_store().fs

    with ThreadPoolExecutor(4) as threads:
        assert all(fs is first.fs for fs in threads.map(client, range(4)))
    assert first.path == "bucket/fit.zarr"
