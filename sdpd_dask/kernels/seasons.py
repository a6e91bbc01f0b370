"""The baseline's level in a season that was never observed.

A fit gives each location a mean for every season (month, hour, day of the year) that occurs in the
record, and NaN for a season in which that location has no value. Forecasts, backtests and gap
filling need a level at every time, and all get it by this rule:

- A season that one location lacks is interpolated linearly between the last season before it and
  the first after it that the location has. The record's seasons count as evenly spaced round a
  circle, so December lies next to January.
- A season that does not occur in the record at all, such as day 366, counts as the nearest that
  does.
"""

from collections.abc import Callable

import numpy as np


def nearest_recorded(seasons: np.ndarray, recorded: np.ndarray, period: int) -> np.ndarray:
    """For each of `seasons`, the index of the nearest in `recorded`; in a tie, the lower index."""
    distinct, inverse = np.unique(seasons, return_inverse=True)
    apart = (distinct[:, None] - recorded) % period
    return np.minimum(apart, period - apart).argmin(axis=1)[inverse]


def interpolate_unobserved(level: np.ndarray) -> np.ndarray:
    """A copy of `level` (locations, seasons) with its NaNs interpolated. An empty row stays NaN."""
    level, lacking, count = level.copy(), np.isnan(level), level.shape[1]
    rows, season = np.flatnonzero(lacking.any(axis=1) & ~lacking.all(axis=1)), np.arange(count)
    before = np.maximum.accumulate(np.where(lacking[rows], -1, season), axis=1)
    after = np.minimum.accumulate(np.where(lacking[rows], count, season)[:, ::-1], axis=1)[:, ::-1]
    # Past either end, the observed season is that of the previous or the next cycle.
    before = np.where(before < 0, before[:, -1:] - count, before)
    after = np.where(after == count, after[:, :1] + count, after)
    first, last = level[rows[:, None], before % count], level[rows[:, None], after % count]
    level[rows] = first + (last - first) * (season - before) / np.maximum(after - before, 1)
    return level


def level_in_season(
    read: Callable[[int], np.ndarray], season: int, count: int, wanted: np.ndarray
) -> np.ndarray:
    """One column of `interpolate_unobserved`, for a table that is too large to load whole.

    `read(k)` gives the map of season k of `count`. Maps are read ever further to both sides of
    `season`, until each `wanted` location has a value on both.
    """
    level, reach = np.array(read(season)), 1
    lacking = np.flatnonzero(np.isnan(level) & wanted)
    while len(lacking) and reach < 2 * count:
        around = range(season - reach, season + reach + 1)
        near = np.column_stack([read(k % count)[lacking] for k in around])
        done = ~np.isnan(near[:, :reach]).all(axis=1) & ~np.isnan(near[:, reach:]).all(axis=1)
        level[lacking[done]] = interpolate_unobserved(near[done])[:, reach]
        lacking, reach = lacking[~done], 2 * reach
    return level
