"""Storage that fails. `python -m benchmarks faults` fails every call, and these tests a few."""

import pytest

import sdpd_dask as sdpd
from benchmarks import faults
from sdpd_dask.base.storage import Place
from tests.servers import Fault


def last(sweep, *words):
    return max(k for k, call in enumerate(sweep.calls) if all(word in call for word in words))


def test_faults_on_a_disk(tmp_path):
    sweep = faults.Sweep(faults.disk(str(tmp_path)))
    starts = [last(sweep, "open", ".sdpd/current"), *sweep.one_of_each_kind()[20::60]]
    rows = list(sweep.rows("disk", starts))
    assert all(row["old result opens"] and row["new result opens"] for row in rows)


def test_an_outage_of_s3_as_the_pointer_goes(watched_s3):
    sweep = faults.Sweep(faults.s3(*watched_s3))
    assert sweep.trial(last(sweep, "DELETE", ".sdpd/current"), faults.ONCE) == "new"


def test_could_not_ask_never_means_absent(watched_s3):
    storage, proxy = faults.s3(*watched_s3), watched_s3[2]
    folder = Place.of(f"{storage.url}/a", storage.options)
    on_web = Place.of(f"{proxy.url}/{folder.path}/1")
    for name in "123":
        (folder / name).write(b"x")
    proxy.fault = lambda request: Fault(503)
    file = folder / "1"
    asks = [file.exists, file.is_file, file.read_if_there, file.remove, folder.children]
    for ask in *asks, folder.files, on_web.exists, on_web.is_file:
        with pytest.raises(OSError, match=r"injected|503|Unavailable"):
            ask()

    proxy.fault = lambda request: Fault(403) if request.path.endswith("/a/2") else None
    with pytest.raises(PermissionError):  # One key of many.
        folder.remove()
    assert "2" in folder.children()


def test_each_url_may_have_its_own_options(s3, sdpd_command):
    bucket, options = s3
    given = {"anon": "True", "s3://private": {"anon": "False", "key": "k", "secret": "s"}}
    given["s3://private/open/"] = {"anon": True}
    for url, anonymous in ("s3://private/a", False), ("s3://private2", True):
        assert Place.of(url, given).fs.anon is anonymous
    assert Place.of("s3://private/open/a", given).fs.key is None
    assert Place.of("http://127.0.0.1/a", options | given).fs.kwargs == {}

    flags = [f"--storage-options={k}={v}" for k, v in (options | {"anon": False}).items()]
    Place.of(f"{bucket}/w.csv", options).write(b"id,x,y\na,0,0\nb,0,1\nc,1,0\n")
    ran = sdpd_command("weights", "--coordinates", f"{bucket}/w.csv", "-w", "knn:1", *flags)
    assert ran.code == 0


@pytest.mark.parametrize(
    "start", ["s3://AKIA:hun/ter+2@", "s3://AKIA:hunter@", "http://me:hun/ter@"]
)
def test_a_login_is_never_printed(start):
    with pytest.raises(sdpd.SdpdError, match=r"127\.0\.0\.1/a\.zarr") as raised:
        sdpd.open_result(f"{start}127.0.0.1/a.zarr")
    assert not any(secret in str(raised.value) for secret in ("hun", "ter@", "AKIA"))
    for url in "http://127.0.0.1:8000/a@2/b", "s3://bucket/a@2/b":
        assert str(Place.of(url)) == url
