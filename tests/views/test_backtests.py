"""A backtest's sentences, on scores that are written by hand."""

import numpy as np
import pytest
import xarray as xr

from sdpd_dask.views.backtests import comparisons


def scores(model, formula, margin=0.03):
    rows = {"model": model, "climatology": [2, 2, 1], "ar1": [1, 1, 2], "formula": formula}
    rmse = xr.DataArray([*rows.values()], {"forecaster": [*rows], "horizon": [1, 2, 3]})
    apart = rmse - rmse.sel(forecaster="model", drop=True)
    ends = {"difference_lower": apart - margin, "difference_upper": apart + margin}
    return xr.Dataset({"rmse": rmse} | ends)


def test_a_win_at_one_step_does_not_hide_a_loss_at_three():
    assert comparisons(scores([0.9, 0.99, 1.2], [0.45, 0.792, np.nan]), True, "month") == [
        "At 1 to 3 months ahead, the learnt forecast has from 10% less to 20% more error than the "
        "best simple rival at each horizon.",
        "It is clearly better at 1 month and worse at 3 months; the rest may be chance.",
        "The model's own formula has 20 to 50% less error than the learnt forecast.",
        "It is clearly better at each of those horizons.",
        "The model's own formula cannot be computed at 3 months ahead.",
    ]


@pytest.mark.parametrize("margin", [100, np.nan])
def test_wide_or_missing_intervals_leave_all_to_chance(margin):
    found = comparisons(scores([1, 1, 1], [2, 5, 30], margin), True, "day")
    assert "about the same error as" in found[0]
    assert "2 to 30 times the error of" in found[2]
    assert found[1] == found[3] == "That difference may be chance."


def test_without_the_guard_nothing_is_called_learnt():
    first, second = comparisons(scores([1.1] * 3, [1.1] * 3), False, "step")
    assert "the model's own formula has 10% more error" in first
    assert second == "It is clearly worse at each of those horizons."
