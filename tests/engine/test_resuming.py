"""A fit that was cut off takes up its scratch files, but only if they are as it wrote them."""

import builtins
import os
import shutil
from unittest import mock

import pytest

import sdpd_dask as sdpd
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import scratch
from tests.support import assert_same, field, interrupted_after, provenance, tiles_of, to_zarr

DATA = field(4, 6)


def fit(source, output):
    with tiles_of(12):
        return sdpd.fit(source, "rook", output=output)


def cut_off(source, output):
    with interrupted_after("estimate"):
        fit(source, output)
    return sorted(path for path in (output / ".sdpd/scratch").rglob("*") if path.is_file())


HARMS = {
    "half is zeroed": lambda old: old[: len(old) // 2].ljust(len(old), b"\0"),
    "all is zeroed": lambda old: bytes(len(old)),
    "one bit is flipped": lambda old: old[:-5] + bytes([old[-5] ^ 64]) + old[-4:],
    "it is cut short": lambda old: old[: len(old) // 2],
    "it is empty": lambda old: b"",
}


@pytest.mark.parametrize("harm", HARMS)
def test_the_checksum_shows_each_harm(tmp_path, harm):
    place = Place.of(tmp_path / "file")
    scratch.write(place, [DATA.values[0], DATA.values[1]])
    scratch.check([(place, place.stamp().size)])
    place.write(HARMS[harm](place.read()))
    with pytest.raises(scratch.DamagedScratch):
        scratch.check([(place, place.stamp().size)])


def test_a_damaged_scratch_file_never_reaches_the_result(tmp_path):
    """The input is chunked by time, so that its staged copy is among the files."""
    source, output = to_zarr(DATA, tmp_path / "in.zarr", (30, 4, 6)), tmp_path / "fit.zarr"
    files, expected = cut_off(source, output), sdpd.fit(DATA, "rook")
    shutil.copytree(output, tmp_path / "left")
    assert provenance(fit(source, output))["plan"]["resumed_tasks"] >= 4

    one_of_each_folder = {file.parent: file for file in files}.values()
    assert len(one_of_each_folder) > 5
    for file in one_of_each_folder:
        shutil.rmtree(output)
        shutil.copytree(tmp_path / "left", output)
        file.write_bytes(HARMS["half is zeroed"](file.read_bytes()))
        assert_same(fit(source, output), expected)


def test_a_purged_scratch_file_costs_one_run_at_most(tmp_path):
    source, output = to_zarr(DATA, tmp_path / "in.zarr", (60, 2, 6)), tmp_path / "fit.zarr"
    next(f for f in cut_off(source, output) if f.parent.name == "estimate-kept").unlink()
    with pytest.raises(sdpd.SdpdError, match="estimate-kept"):
        fit(source, output)
    assert_same(fit(source, output), sdpd.fit(DATA, "rook"))


@pytest.mark.parametrize("resumed", [False, True])
def test_a_file_system_that_remembers_what_it_did_not_find(tmp_path, on_cluster, resumed):
    """As NFS does: a name stays absent for the driver, though a worker has made it since."""
    source, output = to_zarr(DATA, tmp_path / "in.zarr", (60, 2, 6)), tmp_path / "fit.zarr"
    absent, exists = set(), lambda path, look=os.access: look(path, os.F_OK)

    def looking(real):
        def call(path, *arguments, **named):
            if (text := str(path)).startswith(str(output)):
                if any(f"{text}/".startswith(f"{name}/") for name in absent):
                    raise FileNotFoundError(2, "remembered as absent", text)
                if not exists(text) and not {"w", "x"} & set(str(arguments[:1])):
                    while not exists(os.path.dirname(text)):
                        text = os.path.dirname(text)
                    absent.add(text)
            return real(path, *arguments, **named)

        return call

    def making(real, which):
        def call(*arguments, **named):
            absent.discard(str(arguments[which]))
            return real(*arguments, **named)

        return call

    changed = {name: looking(getattr(os, name)) for name in ("stat", "lstat", "listdir")}
    changed |= {name: making(getattr(os, name), 1) for name in ("replace", "link")}
    changed["mkdir"] = making(os.mkdir, 0)
    if resumed:
        with on_cluster(), interrupted_after("baselines"):
            fit(source, output)
    with (
        on_cluster(),
        mock.patch.multiple(os, **changed),
        mock.patch.object(builtins, "open", looking(open)),
    ):
        result = fit(source, output)
    assert bool(provenance(result)["plan"]["resumed_tasks"]) == resumed
    assert_same(sdpd.open_result(output), sdpd.fit(DATA, "rook"))
