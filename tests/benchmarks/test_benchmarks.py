import json

import pytest

from benchmarks.__main__ import SUITES, main
from tests.support import common_shock


@pytest.mark.parametrize("suite", SUITES)
@common_shock
def test_a_tiny_run_prints_a_table_and_writes_json(suite, tmp_path, capsys):
    main([suite, "--tiny", "--folder", str(tmp_path)], standalone_mode=False)
    rows = json.loads((tmp_path / f"{suite}.json").read_text())["rows"]
    assert rows
    printed = capsys.readouterr().out
    assert printed.count("\n| ") == len(rows) + 2 * printed.count("\n| ---")
