"""The transport model's products at locations with many gaps around them.

The basis is the step y_t − y_{t−1}, y_{t−1}, and each neighbour less y_{t−1}. In a smooth and
persistent field, the steps and the differences are small, and so is the noise that gaps add.
"""

from collections.abc import Iterator

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.design import Column
from sdpd_dask.kernels.gaps.bases import differences, with_own_baselines
from sdpd_dask.kernels.gaps.design import EntrywiseDesign
from sdpd_dask.kernels.gaps.entrywise import EntrywiseCovariances
from sdpd_dask.kernels.gaps.locations import GappyGroup, Gaps
from sdpd_dask.kernels.series import BATCH_VALUES

#: The differences are taken at their common times only, if that keeps this share of the rarest.
_COMMON = 0.5
#: All the noise that is left in their correlations then.
_ROUNDING = 1e-9


def designs(
    gaps: Gaps, shares: np.ndarray, ratios: np.ndarray
) -> Iterator[tuple[np.ndarray, EntrywiseDesign]]:
    """Some rows at a time, of those that have enough values, with the regression's design.

    `shares` (sides, links) holds each link's weight in the mean of a side, and `ratios` the
    factor that brings its neighbour to the location's own spread.
    """
    steps, sides = gaps.series.values.shape[1], len(shares)
    columns = [Column(row) for row in range(2 + sides)]
    for group in gaps.groups(3 * BATCH_VALUES):
        basis, is_common = _basis(group, gaps)
        maps = np.zeros((len(basis), 2 + sides, basis.shape[1]))
        maps[:, 0, 0] = maps[:, 1, 1] = 1
        of_sides = shares[:, group.links].swapaxes(0, 1)
        maps[:, 2:, 2:] = of_sides * ratios[group.links][:, None]
        # ratio × neighbour − y = ratio × (neighbour − y) + (ratio − 1) × y
        maps[:, 2:, 1] = (maps[:, 2:, 2:] - of_sides).sum(axis=2)
        found = with_own_baselines(basis, gaps.series, maps, 0)
        if (enough := found.enough).any():
            found = _from_steps(found.at(enough))
            noise = np.where(is_common[enough], _ROUNDING, np.sqrt(1 / found.pairs - 1 / steps))
            yield group.rows[enough], EntrywiseDesign(found, columns, steps, noise)


def _basis(group: GappyGroup, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
    """The basis as (n, 2 + k, T), and where its differences are at common times."""
    values, y = differences(gaps.series, group.members), gaps.series.own(group.rows)
    step = np.diff(y, append=np.nan).astype(values.dtype)
    is_seen = ~np.isnan(values[:, 1:])
    are_all_seen = is_seen.all(axis=1)
    is_common = are_all_seen.sum(axis=1) >= _COMMON * is_seen.sum(axis=2).min(axis=1)
    np.copyto(values[:, 1:], np.nan, where=(is_common[:, None] & ~are_all_seen)[:, None])
    return np.concatenate([step[:, None], values], axis=1), is_common


def _from_steps(found: EntrywiseCovariances) -> EntrywiseCovariances:
    """The covariances with y_t in the place of the step.

    y_t and y_{t−1} have one variance, so the step's variance gives their covariance, and with
    much less noise than their product would.
    """
    for values in found.means[:, 0], found.influence[:, 0]:
        values[:, 0, 1] = values[:, 1, 0] = -values[:, 0, 0] / 2
        values[:, 0] += values[:, 1]
        values[:, :, 0] += values[:, :, 1]
    # Chance may take the covariance to −1 times the variance or beyond, which no series can have.
    means = found.means[:, 0]
    means[:, 0, 1] = means[:, 1, 0] = np.maximum(means[:, 0, 1], -0.99 * means[:, 1, 1])
    return found


@compiled
def common_squares(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Σa², Σb² and the number of times, over the times at which both rows are seen: (3, n)."""
    out = np.empty((3, len(a)))
    for i in range(len(a)):
        aa = bb = count = 0.0
        for t in range(a.shape[1]):
            is_seen = not np.isnan(a[i, t] + b[i, t])
            aa += a[i, t] ** 2 if is_seen else 0.0
            bb += b[i, t] ** 2 if is_seen else 0.0
            count += 1.0 if is_seen else 0.0
        out[0, i], out[1, i], out[2, i] = aa, bb, count
    return out
