"""The table of planted faults must follow the source as it changes."""

from benchmarks.planted import FAULTS, ROOT


def test_each_fault_has_one_place_in_the_source_and_tests_that_exist():
    for fault in FAULTS:
        source = (ROOT / "sdpd_dask" / fault.file).read_text("utf-8")
        assert source.count(fault.old) == 1, fault.name
        assert fault.files(ROOT)
