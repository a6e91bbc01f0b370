"""Stores that something else has touched, moved or damaged."""

import functools
import json
import os
import shutil
from http.server import SimpleHTTPRequestHandler
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.base import disk
from sdpd_dask.base.storage import Place
from tests.servers import serving
from tests.support import contents, field, flat, provenance, to_zarr

DATA = field(3, 4)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    store = tmp_path_factory.mktemp("original") / "fit.zarr"
    return store, sdpd.fit(DATA, "rook", output=store)


@pytest.fixture
def stored(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "fit.zarr")


def test_stray_files_do_no_harm(stored, original, tmp_path):
    for name in ".DS_Store", "lambda0/c/.DS_Store", "lambda0/c/0/._0", "../new/.DS_Store":
        Place.of(stored / name).write(b"stray")
    assert sdpd.fit(DATA, "rook", output=stored).identical(original[1])
    sdpd.fit(DATA, "rook", output=tmp_path / "new")


def test_folder_markers_on_s3_do_no_harm(s3, original):
    bucket, options = s3
    place = Place.of(f"{bucket}/fit.zarr", options)
    place.fs.put(str(original[0]), place.path, recursive=True)
    for marker in "", "lambda0/c/", "lambda0/c/0/", "lambda0/c_$folder$":
        place.fs.call_s3("put_object", Bucket=bucket[5:], Key=f"fit.zarr/{marker}")
    again = sdpd.fit(DATA, "rook", output=str(place), storage_options=options)
    assert again.identical(original[1])


@pytest.mark.parametrize("hidden", [403, 404])
def test_a_result_on_a_web_server_without_listings(stored, original, hidden):
    class Handler(SimpleHTTPRequestHandler):
        def send_head(self):
            if os.path.isfile(self.translate_path(self.path)):
                return super().send_head()
            return self.send_error(hidden)

        def log_message(self, *_):
            pass

    with serving(functools.partial(Handler, directory=stored.parent)) as url:
        assert sdpd.open_result(f"{url}/fit.zarr").identical(original[1])
        with pytest.raises(sdpd.SdpdError, match="takes no output"):
            sdpd.fit(DATA, "rook", output=f"{url}/fit.zarr")
        (stored / "lambda0/c/0/0").unlink()
        with pytest.raises(sdpd.SdpdError, match=r"damaged|403"):
            sdpd.open_result(f"{url}/fit.zarr")


@pytest.mark.parametrize(
    "harm",
    [
        {"zarr.json": b""},
        {"lambda0/c/0/0": b""},
        {"lambda0/c/0/0": None},
        {".sdpd/current": b""},
        {".sdpd/current": b"", "zarr.json": b""},
        {".sdpd/current": b'{"result": "draft-gone", "replaces": ["lambda0"]}'},
    ],
    ids=range(6),
)
def test_overwrite_mends_a_store_of_ours(stored, original, harm):
    for name, content in harm.items():
        file = Place.of(stored / name)
        file.write(bytes(file.stamp().size) if content is None else content)
    if set(harm) != {".sdpd/current"}:
        with pytest.raises(sdpd.SdpdError, match="damaged: allow overwrite"):
            sdpd.fit(DATA, "rook", output=stored)
    sdpd.fit(DATA, "rook", output=stored, overwrite=True)
    xr.testing.assert_equal(sdpd.open_result(stored), original[1])
    assert sorted(os.listdir(stored)) == sorted(os.listdir(original[0]))


def test_another_s_store_with_an_empty_root_is_not_ours(tmp_path):
    (Path(to_zarr(DATA, tmp_path / "theirs")) / "zarr.json").write_bytes(b"")
    before = contents(tmp_path)
    with pytest.raises(sdpd.SdpdError, match="never replaced"):
        sdpd.fit(DATA, "rook", output=tmp_path / "theirs", overwrite=True)
    assert contents(tmp_path) == before


def test_a_result_of_a_release_with_a_mended_fault_is_not_up_to_date(stored, original):
    root, record = json.loads((stored / "zarr.json").read_text()), provenance(original[1])
    record["versions"]["sdpd_dask"] = "0.1.1"
    root["attributes"]["provenance"] = json.dumps(record)
    (stored / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(sdpd.SdpdError, match=r"0\.1\.1, which had faults.*allow overwrite"):
        sdpd.fit(DATA, "rook", output=stored)
    again = sdpd.fit(DATA, "rook", output=stored, overwrite=True)
    assert provenance(again)["versions"]["sdpd_dask"] == sdpd.__version__


@pytest.mark.parametrize("model", ["stationary", "transport", "classic"])
@pytest.mark.filterwarnings("ignore:at the scale of")
def test_only_the_fits_of_0_2_1_that_were_corrected_are_out_of_date(model, tmp_path):
    record = provenance(sdpd.fit(DATA, "rook", model=model, output=(store := tmp_path / "fit")))
    record["versions"]["sdpd_dask"] = "0.2.1"
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["provenance"] = json.dumps(record)
    (store / "zarr.json").write_text(json.dumps(root))
    if model == "stationary":
        assert provenance(sdpd.fit(DATA, "rook", output=store)) == record
    else:
        with pytest.raises(sdpd.SdpdError, match=r"0\.2\.1, which had faults"):
            sdpd.fit(DATA, "rook", model=model, output=store)


def test_all_is_synced_before_the_record_that_calls_it_whole(tmp_path, monkeypatch):
    store, synced, sync, checked = tmp_path / "fit.zarr", set(), disk._sync, []

    def checking(place):
        def put(source, target):
            folder, name = Path(target).parent, Path(target).name
            if name == "current" or (name == "zarr.json" and folder == store):
                whole = next(folder.glob("draft-*")) if name == "current" else store
                paths = [p for p in whole.rglob("*") if ".sdpd" not in p.relative_to(whole).parts]
                checked.append({os.stat(path).st_ino for path in [source, *paths]} - synced)
            return place(source, target)

        return put

    monkeypatch.setattr(disk, "_sync", lambda path: sync(path) or synced.add(os.stat(path).st_ino))
    for name in "replace", "link":
        monkeypatch.setattr(os, name, checking(getattr(os, name)))
    sdpd.fit(DATA, "rook", output=store)
    assert checked == [set(), set()]


def test_names_with_a_slash(tmp_path):
    ids = pd.Index([f"s{k}" for k in range(12)], name="site/id")
    wide = pd.DataFrame(flat(DATA), DATA.indexes["time"], ids)
    wide.melt(value_name="rain mm/day", ignore_index=False).to_csv(file := tmp_path / "rain.csv")
    panel = sdpd.ingest(file, tmp_path / "panel.zarr", location_dim="site/id")
    assert panel["rain mm_day"].long_name == "rain mm/day"
    data = DATA.rename("rain mm/day").rename(time="month/year")
    result = sdpd.fit(data, "rook")
    ahead = sdpd.forecast(result, data, 2, output=tmp_path / "ahead.zarr")
    assert "month/year" in ahead.dims
    assert sdpd.forecast(result, data, 2, output=tmp_path / "ahead.zarr").identical(ahead)
