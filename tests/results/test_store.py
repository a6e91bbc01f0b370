import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from sdpd_dask.results.provenance import FORMAT_VERSION
from tests.support import assert_same, contents, field, provenance, to_zarr

DATA = field()
STORES = Path(__file__).parents[1] / "stores"


@pytest.fixture
def stored(tmp_path):
    sdpd.fit(DATA, "rook", anomalies="month", output=tmp_path / "fit.zarr")
    return tmp_path / "fit.zarr"


def test_plain_xarray_opens_it_and_writes_it_to_netcdf(stored, tmp_path):
    expected = sdpd.fit(DATA, "rook", anomalies="month")
    for k, result in enumerate([xr.open_zarr(stored), sdpd.open_result(stored), expected]):
        result.to_netcdf(tmp_path / f"{k}.nc")
        xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{k}.nc"), expected)
    assert [path.name for path in stored.iterdir() if path.name.startswith(".")] == []


def test_status_is_a_cf_bit_field(stored):
    attrs = sdpd.open_result(stored).status.attrs
    assert dict(zip(attrs["flag_meanings"].split(), attrs["flag_masks"], strict=True)) == {
        "estimated": 1,
        "masked": 2,
        "constant": 4,
        "island": 8,
        "gaps": 16,
        "too_short": 32,
        "complex_roots": 64,
        "weak": 128,
        "nonstationary": 256,
        "rejected": 512,
        "outside_interval": 1024,
        "unresolved": 2048,
    }


def test_provenance(tmp_path):
    source = to_zarr(DATA, tmp_path / "in.zarr")
    result = sdpd.fit(source, "rook", last=48, storage_options={"secret": "hunter2"})
    record = provenance(result)
    assert record["format_version"] == FORMAT_VERSION
    assert record["versions"]["numpy"] == np.__version__
    assert record["versions"]["sdpd_dask"] == sdpd.__version__
    resolved = {"var": "t", "time_dim": "time", "normalize": "l1", "root_selection": "exact"}
    assert record["options"].items() >= (resolved | {"last": 48, "detrend": False}).items()
    assert record["input"]["source"] == source
    assert record["input"]["time"]["first"] == "2001-01-01T00:00:00"
    assert record["started"] <= record["finished"]
    assert record["finished"].endswith("Z")
    assert record["cluster"]["scheduler"] == "threads"
    assert record["weights"]["sha256"] != provenance(sdpd.fit(source, "queen"))["weights"]["sha256"]
    assert result.attrs["history"].startswith(record["finished"])
    assert "hunter2" not in str(result.attrs)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_stores_of_every_released_format_open_whole(version):
    result = sdpd.open_result(STORES / f"format-{version}.zarr")
    expected = json.loads((STORES / f"format-{version}.json").read_text())
    assert provenance(result)["format_version"] == version
    assert set(result.variables) >= set(expected)
    assert_same(result, {k: np.array(v, float) for k, v in expected.items()}, expected, 0)
    assert sdpd.weights_matrix(result).shape == (12, 12)


def test_a_newer_format_is_refused_and_never_replaced(stored):
    root = json.loads((stored / "zarr.json").read_text())
    record = json.loads(root["attributes"]["provenance"]) | {"format_version": 99}
    root["attributes"]["provenance"] = json.dumps(record)
    (stored / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(sdpd.SdpdError, match="upgrade"):
        sdpd.open_result(stored)
    with pytest.raises(sdpd.SdpdError, match="newer release"):
        sdpd.fit(DATA, "rook", output=stored, overwrite=True)


@pytest.mark.parametrize("harm", ["lost chunk", "flipped bit", "lost root"])
def test_a_damaged_store_does_not_open(stored, harm):
    chunk = stored / "lambda0/c/0/0"
    if harm == "flipped bit":
        content = bytearray(chunk.read_bytes())
        content[len(content) // 2] ^= 1
        chunk.write_bytes(content)
    else:
        (chunk if harm == "lost chunk" else stored / "zarr.json").unlink()
    with pytest.raises(sdpd.SdpdError, match=r"damaged|not a finished"):
        sdpd.open_result(stored)


def test_a_foreign_store_does_not_open(tmp_path):
    with pytest.raises(sdpd.SdpdError, match="not a finished"):
        sdpd.open_result(to_zarr(DATA, tmp_path / "in.zarr"))
    with pytest.raises(sdpd.SdpdError, match="no result at"):
        sdpd.open_result(tmp_path / "absent")


def test_a_copied_store_opens(stored, tmp_path):
    shutil.copytree(stored, tmp_path / "copy")
    assert sdpd.open_result(tmp_path / "copy").identical(sdpd.open_result(stored))


@pytest.mark.parametrize("output", ["in/a.zarr", "in", "in/a.zarr/t/fit", "other", "other/notes"])
def test_outputs_that_would_destroy_something_are_refused(tmp_path, output):
    source = to_zarr(DATA, tmp_path / "in/a.zarr")
    (tmp_path / "other").mkdir()
    (tmp_path / "other/notes").write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(sdpd.SdpdError, match="choose a"):
        sdpd.fit(source, "rook", output=tmp_path / output, overwrite=True)
    assert contents(tmp_path) == before


def test_an_opened_dataset_protects_its_store_too(tmp_path):
    source = to_zarr(DATA, tmp_path / "in.zarr")
    with pytest.raises(sdpd.SdpdError, match="overlap"):
        sdpd.fit(xr.open_zarr(source, consolidated=False), "rook", output=f"{source}/fit")


@pytest.mark.parametrize("kind", ["memory store", "local store", "file url", "memory url"])
def test_other_kinds_of_output(tmp_path, kind):
    output = {
        "memory store": zarr.storage.MemoryStore(),
        "local store": zarr.storage.LocalStore(tmp_path / "fit"),
        "file url": (tmp_path / "fit").as_uri(),
        "memory url": f"memory://{tmp_path.name}/fit",
    }[kind]
    sdpd.fit(DATA, "queen", output=output, anomalies="month")
    expected = sdpd.fit(DATA, "rook", output=output, overwrite=True)
    xr.testing.assert_equal(sdpd.open_result(output), expected)
    xr.testing.assert_equal(xr.open_zarr(output), expected)
