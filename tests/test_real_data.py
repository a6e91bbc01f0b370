import numpy as np
import xarray as xr

import sdpd_dask as sdpd
from tests import oracle
from tests.support import assert_same, flagged, flat


def test_global_sst_is_the_same_on_threads_and_on_a_cluster(real_data, on_cluster):
    files = str(real_data / "sst_global/*.nc")
    result = sdpd.fit(files, "rook", anomalies="month")
    with on_cluster():
        assert_same(sdpd.fit(files, "rook", anomalies="month"), result)
    assert 43_000 < flagged(result, "estimated").sum() < 44_000
    weights, equator = sdpd.weights_matrix(result), 90 * 360
    assert weights[equator, equator + 359] == 0.25


def test_atlantic_sst_equals_the_dense_transcription(real_data):
    (file,) = (real_data / "sst_north_atlantic").glob("*.nc")
    sst = xr.load_dataset(file).sst[:, :12, 30:60]
    result = sdpd.fit(sst, "rook", anomalies="month")
    keep = np.flatnonzero(flagged(result, "estimated"))
    anomalies = oracle.anomalies(flat(sst)[:, keep].astype(float), sst.time.dt.month)
    lambda0 = oracle.fit(anomalies, oracle.rook(12, 30, keep=keep))[0]
    np.testing.assert_allclose(result.lambda0.values.ravel()[keep], lambda0, rtol=1e-6)
