import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.views import export
from tests.support import field


@pytest.mark.parametrize("suffix", ["nc", "csv", "parquet"])
def test_every_format_holds_the_result(tmp_path, sdpd_command, monkeypatch, suffix):
    monkeypatch.setattr(export, "_ROWS", 20)
    result = sdpd.fit(field(), "rook", anomalies="month", output=tmp_path / "fit.zarr")
    path = tmp_path / f"fit.{suffix}"
    assert sdpd_command("export", tmp_path / "fit.zarr", "-o", path).code == 0
    if suffix == "nc":
        xr.testing.assert_equal(xr.load_dataset(path), result)
        return
    table = getattr(pd, f"read_{suffix}")(path).set_index(["lat", "lon"])
    xr.testing.assert_allclose(table.lambda0.to_xarray(), result.lambda0)
    assert (table.status_flags.str.contains("weak") == (table.status & 128 > 0)).all()


def test_a_label_stays_text_in_a_spreadsheet(tmp_path):
    labels = ["=1+1", "@x", "-2", "+3", "plain"]
    data = pd.DataFrame(np.random.default_rng(0).random((9, 5)), columns=labels)
    result = sdpd.fit(data, 1 - np.eye(5))
    sdpd.export(result, tmp_path / "fit.csv")
    assert pd.read_csv(tmp_path / "fit.csv").location.tolist() == [
        *(f"'{x}" for x in labels[:4]),
        "plain",
    ]
    with pytest.raises(sdpd.SdpdError, match="exists already"):
        sdpd.export(result, tmp_path / "fit.csv")
    with pytest.raises(sdpd.SdpdError, match="must end in"):
        sdpd.export(result, tmp_path / "fit.xls")
