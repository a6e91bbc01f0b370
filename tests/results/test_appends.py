"""An archive that grows: new times beyond the fitted span concern neither a run nor its result."""

import json
import os
from unittest import mock

import pytest
import xarray as xr
import zarr

import sdpd_dask as sdpd
from sdpd_dask.verbs import skeleton
from sdpd_dask.verbs.fit import FitJob
from tests.support import assert_same, field, provenance, to_zarr

DATA, END = field(3, 4, 72), "2003-12"


class Maps:
    """A Zarr store with one map in each chunk."""

    def __init__(self, folder):
        self.source = to_zarr(DATA[:48], folder / "in.zarr", (1, 3, 4))

    def append(self):
        DATA[48:].to_dataset().to_zarr(self.source, append_dim="time", consolidated=False)

    def rewrite(self):
        zarr.open_array(f"{self.source}/t")[30] = 1
        os.utime(f"{self.source}/t/c/30/0/0", (0, 0))


class Years:
    def __init__(self, folder):
        self.folder, self.source = folder, str(folder / "*.nc")
        for year in range(4):
            self.write(year)

    def write(self, year, factor=1):
        (factor * DATA[12 * year : 12 * year + 12]).to_netcdf(self.folder / f"{year}.nc")

    def append(self):
        self.write(4)

    def rewrite(self):
        self.write(2, factor=2)
        os.utime(self.folder / "2.nc", (0, 0))


@pytest.fixture(params=[Maps, Years])
def archive(request, tmp_path):
    return request.param(tmp_path)


def test_an_append_leaves_a_result_up_to_date_and_a_rewrite_does_not(archive, tmp_path):
    job = {"end": END, "output": tmp_path / "fit.zarr"}
    first = provenance(sdpd.fit(archive.source, "rook", **job))
    archive.append()
    assert provenance(sdpd.fit(archive.source, "rook", **job)) == first
    assert sdpd.diagnose(job["output"]).checks["serial"].verdict != "skipped"
    archive.rewrite()
    assert sdpd.diagnose(job["output"]).checks["serial"].verdict == "skipped"
    with pytest.raises(sdpd.SdpdError, match="of other input"):
        sdpd.fit(archive.source, "rook", **job)


def test_without_an_end_the_new_times_are_wanted(archive, tmp_path):
    sdpd.fit(archive.source, "rook", output=tmp_path / "fit.zarr")
    archive.append()
    with pytest.raises(sdpd.SdpdError, match="of other input"):
        sdpd.fit(archive.source, "rook", output=tmp_path / "fit.zarr")


def test_an_append_during_a_run_does_not_fail_it_and_a_rewrite_does(archive):
    def fit_during(change):
        work = FitJob.work
        with mock.patch.object(FitJob, "work", lambda *given: change() or work(*given)):
            return sdpd.fit(archive.source, "rook")

    assert_same(fit_during(archive.append), sdpd.fit(DATA[:48], "rook"))
    with pytest.raises(sdpd.SdpdError, match="changed during the run"):
        fit_during(archive.rewrite)


@pytest.mark.parametrize("change", ["lat", "scale_factor"])
def test_new_labels_or_packing_are_a_change(tmp_path, change):
    source, job = Maps(tmp_path).source, {"end": END, "output": tmp_path / "fit.zarr"}
    sdpd.fit(source, "rook", **job)
    if change == "lat":
        zarr.open_array(f"{source}/lat")[:] = [0, 1, 2]
    else:
        zarr.open_array(f"{source}/t").attrs["scale_factor"] = 2.0
    with pytest.raises(sdpd.SdpdError, match="of other input"):
        sdpd.fit(source, "rook", **job)


def test_each_member_s_chunks_count(tmp_path):
    both = xr.concat([DATA, 2 * DATA], "member").rename("t").assign_coords(member=[1, 2])
    source = to_zarr(both, tmp_path / "in.zarr", (1, 12, 3, 4))
    job = {"by": "member", "end": END, "output": tmp_path / "fit.zarr"}
    for member in 0, 1:
        sdpd.fit(source, "rook", overwrite=True, **job)
        os.utime(f"{source}/t/c/{member}/0/0/0", (0, 0))
        with pytest.raises(sdpd.SdpdError, match="of other input"):
            sdpd.fit(source, "rook", **job)


def test_a_result_that_records_the_whole_input_is_still_up_to_date(archive, tmp_path):
    """As earlier releases did."""
    job, found = {"end": END, "output": tmp_path / "fit.zarr"}, []
    real = skeleton._fingerprint
    with mock.patch.object(skeleton, "_fingerprint", lambda *a: found.append(real(*a)) or found[0]):
        first = sdpd.fit(archive.source, "rook", **job)
    assert json.loads(first.attrs["provenance"])["fingerprint"] == found[0] != found[1]
    assert provenance(sdpd.fit(archive.source, "rook", **job)) == provenance(first)
