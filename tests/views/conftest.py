import pytest

import sdpd_dask as sdpd
from tests.support import field


@pytest.fixture(scope="package")
def outputs():
    """One of each kind, on a small grid with a corner of land and a few gaps."""
    data = field(steps=120)
    data[:, 0, 0] = float("nan")
    fit = sdpd.fit(data, "rook", anomalies="month")
    gappy = data.copy()
    gappy[40:45, 2, 3] = float("nan")
    return {
        "data": data,
        "fit": fit,
        "forecast": sdpd.forecast(fit, data, 3),
        "backtest": sdpd.backtest(data, "rook", steps=2),
        "diagnosis": sdpd.diagnose(fit, data),
        "filled": sdpd.fill_gaps(fit, gappy),
        "residuals": sdpd.residuals(fit, data),
        "response": sdpd.impulse_response(fit, 20, 4),
        "covariance": sdpd.covariance(data),
    }
