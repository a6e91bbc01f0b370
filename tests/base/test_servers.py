import fsspec
import pytest

from tests.servers import Fault


def test_the_proxy_counts_and_fails_requests(watched_s3):
    bucket, options, proxy = watched_s3
    fs = fsspec.filesystem("s3", **options)
    fs.pipe_file(f"{bucket}/a b", bytes(1000))
    assert fs.cat_file(f"{bucket}/a b", start=10, end=30) == bytes(20)
    assert [request.method for request in proxy.requests] == ["PUT", "GET"]
    assert (proxy.uploaded, proxy.downloaded) == (1000, 20)

    proxy.fault = lambda request: Fault(403, carried_out=True)
    with pytest.raises(PermissionError):
        fs.pipe_file(f"{bucket}/late", b"kept")
    proxy.fault = lambda request: None
    assert fs.cat_file(f"{bucket}/late") == b"kept"
