"""Only what the user typed as a pattern is one."""

import json

import fsspec
import pytest

import sdpd_dask as sdpd
from tests.support import assert_same, field


@pytest.mark.parametrize("name", ["run[2].zarr", "run*.zarr", "run?.zarr"])
def test_replacing_an_output_on_s3_touches_no_other_object(s3, name):
    bucket, options = s3
    small = {"weights": "rook", "storage_options": options}
    neighbour = sdpd.fit(field(3, 3), output=f"{bucket}/run2.zarr", **small)
    sdpd.fit(field(3, 3, seed=1), output=f"{bucket}/{name}", **small)
    new = sdpd.fit(field(3, 3, seed=2), output=f"{bucket}/{name}", overwrite=True, **small)

    assert_same(sdpd.open_result(f"{bucket}/run2.zarr", storage_options=options), neighbour)
    assert_same(sdpd.open_result(f"{bucket}/{name}", storage_options=options), new)
    left = fsspec.filesystem("s3", use_listings_cache=False, **options).find(bucket)
    assert not [key for key in left if "/.sdpd/" in key]


@pytest.fixture
def twins(tmp_path):
    """The folder run[1] with a panel in two files, and run1 with another panel."""
    for seed, folder in enumerate(["run[1]", "run1"]):
        (tmp_path / folder / "sst").mkdir(parents=True)
        data = field(seed=seed)
        data[:30].to_netcdf(tmp_path / folder / "sst/a.nc")
        data[30:].to_netcdf(tmp_path / folder / "sst/b.nc")
    return tmp_path / "run[1]"


def test_the_working_folder_and_a_link_s_target_are_no_pattern(twins, monkeypatch):
    expected = sdpd.fit(field(seed=0), "rook")
    (twins.parent / "link").symlink_to(twins)
    monkeypatch.chdir(twins)
    for pattern in ("sst/*.nc", "s?t/[ab].nc", "../link/sst/*.nc", f"{twins}/sst/*.nc"):
        assert_same(sdpd.fit(pattern, "rook"), expected)
    (twins / "sst/a.nc").unlink()
    with pytest.raises(sdpd.SdpdError, match="there is no file"):
        sdpd.fit("sst/a.nc", "rook")


def test_a_job_file_s_folder_is_no_pattern(twins, sdpd_command):
    (twins / "job.toml").write_text("data = 'sst/*.nc'\nweights = 'rook'\noutput = 'fit.zarr'")
    output = json.loads(sdpd_command("run", twins / "job.toml", "--json").out)["output"]
    assert_same(sdpd.open_result(output), sdpd.fit(field(seed=0), "rook"))
