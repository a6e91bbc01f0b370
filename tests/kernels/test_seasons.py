"""The rule for a season that was never observed, against a plain transcription."""

import numpy as np
import pytest

from sdpd_dask.kernels.seasons import interpolate_unobserved, level_in_season, nearest_recorded


def transcribed(row, season):
    count = len(row)
    if np.isnan(row).all() or not np.isnan(row[season]):
        return row[season]
    back = ahead = 1
    while np.isnan(row[(season - back) % count]):
        back += 1
    while np.isnan(row[(season + ahead) % count]):
        ahead += 1
    before, after = row[(season - back) % count], row[(season + ahead) % count]
    return (ahead * before + back * after) / (back + ahead)


@pytest.mark.parametrize("count", [1, 2, 7, 12, 33])
def test_an_unobserved_season_lies_on_the_line_between_the_observed_ones(count):
    rng = np.random.default_rng(count)
    level = rng.normal(size=(60, count))
    level[rng.random(level.shape) < np.linspace(0, 1, 60)[:, None]] = np.nan
    given, everywhere = level.copy(), np.ones(60, bool)
    wanted = [[transcribed(row, season) for season in range(count)] for row in level]
    by_maps = [level_in_season(level.T.__getitem__, k, count, everywhere) for k in range(count)]
    np.testing.assert_allclose(interpolate_unobserved(level), wanted)
    np.testing.assert_allclose(np.transpose(by_maps), wanted)
    np.testing.assert_array_equal(level, given)


def test_a_season_outside_the_record_counts_as_the_nearest_in_it():
    june_to_september = np.array([6, 7, 8, 9])
    found = nearest_recorded(np.array([7, 10, 5, 1, 2, 7]), june_to_september, 12)
    assert june_to_september[found].tolist() == [7, 9, 6, 9, 6, 7]
