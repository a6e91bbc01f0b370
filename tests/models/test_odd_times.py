"""A time whose values are far out of line is named, and an ordinary extreme is not."""

import numpy as np
import pytest

import sdpd_dask as sdpd
from sdpd_dask.kernels.oddities import odd_times
from tests.support import contents, few_cycles, field, provenance, tiles_of

CELSIUS = field(steps=120) + 12


def in_kelvin(*steps):
    data = CELSIUS.copy()
    data[list(steps)] += 273.15
    return data


@few_cycles
@pytest.mark.parametrize(
    "options",
    [{}, {"anomalies": "month", "detrend": True}, {"last": 60}],
    ids=str,
)
def test_a_month_in_kelvin_is_named(options):
    data = in_kelvin(-1).drop_isel(time=70)
    with pytest.warns(sdpd.SdpdWarning) as heard, tiles_of(16):
        result = sdpd.fit(data[::-1], "rook", **options)
    named = "the values at '2009-12-01T00:00:00' are far out of line"
    assert any(named in str(warning.message) for warning in heard)
    assert any(named in text for text in provenance(result)["warnings"])


def test_strict_keeps_the_result_of_the_month_before(tmp_path):
    settings = {"output": tmp_path / "fit.zarr", "overwrite": True, "strict": True}
    sdpd.fit(CELSIUS[:-1], "rook", **settings)
    before = contents(tmp_path)
    with pytest.raises(sdpd.SdpdError, match=r"2009-12-01.*far out of line.*nothing was replaced"):
        sdpd.fit(in_kelvin(-1), "rook", **settings)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("steps", [[0], [50, 90], list(range(108, 120))], ids=len)
def test_every_odd_time_is_found_among_gaps(steps):
    y = in_kelvin(*steps).values.reshape(120, -1).T
    y[np.random.default_rng(0).random(y.shape) < 0.2] = np.nan
    assert sorted(odd_times(y)) == steps


@pytest.mark.parametrize("kind", ["normal", "common shocks", "rain", "growth", "one station"])
def test_ordinary_extremes_raise_no_alarm(kind):
    rng, shape = np.random.default_rng(0), (30, 200)
    draw = {
        "normal": lambda: rng.standard_normal(shape),
        "common shocks": lambda: rng.standard_t(3, 200) * (1 + 0.3 * rng.standard_normal(shape)),
        "rain": lambda: rng.gamma(0.5, 1, shape) * rng.gamma(0.5, 1, 200) * (rng.random(200) < 0.5),
        "growth": lambda: np.exp(0.05 * np.arange(200) + 0.1 * rng.standard_normal(shape)),
        "one station": lambda: rng.standard_normal(shape) + 1e4 * np.eye(*shape, 170),
    }[kind]
    assert sum(len(odd_times(draw())) > 0 for _ in range(100)) <= 1
