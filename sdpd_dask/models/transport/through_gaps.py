"""The transport model's products at locations with many gaps around them.

The basis is the step y_t − y_{t−1}, y_{t−1}, and each neighbour less y_{t−1}. In a smooth and
persistent field, the steps and the differences are small, and so is the noise that gaps add.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine.passes.gaps import Gaps, Group
from sdpd_dask.kernels.estimation.entrywise import Covariances
from sdpd_dask.kernels.estimation.entrywise_design import EntrywiseDesign
from sdpd_dask.kernels.estimation.gap_bases import differences, with_own_baselines
from sdpd_dask.kernels.estimation.regression import Column
from sdpd_dask.weights.sides import Sides

#: The differences are taken at their common times, if those are this share of the rarest one's.
_COMMON = 0.5
#: All the noise that is left in their correlations then.
_ROUNDING = 1e-9


class Entrywise(NamedTuple):
    rows: np.ndarray  #: In the tile.
    design: EntrywiseDesign
    noise: np.ndarray  #: What the use of different times adds to the differences' correlations.


def designs(rows: slice, gaps: Gaps, sides: Sides) -> Iterator[Entrywise]:
    """For those of some rows that have many gaps around them, and enough values."""
    steps = gaps.series.values.shape[1]
    columns = [Column(row) for row in range(2 + sides.count)]
    for group in gaps.groups(rows):
        basis, is_common = _basis(group, gaps)
        maps = np.zeros((len(basis), 2 + sides.count, basis.shape[1]))
        maps[:, 0, 0] = maps[:, 1, 1] = 1
        maps[:, 2:, 2:] = sides.shares[:, group.links].swapaxes(0, 1)
        found = with_own_baselines(basis, gaps.series, maps, 0)
        if (enough := found.enough).any():
            found = _from_steps(found.at(enough))
            noise = np.where(is_common[enough], _ROUNDING, np.sqrt(1 / found.pairs - 1 / steps))
            yield Entrywise(group.rows[enough], EntrywiseDesign(found, columns, steps), noise)


def _basis(group: Group, gaps: Gaps) -> tuple[np.ndarray, np.ndarray]:
    """The basis as (n, 2 + k, T), and where its differences are at common times."""
    values, y = differences(gaps.series, group.members), gaps.series.own(group.rows)
    step = np.diff(y, append=np.nan).astype(values.dtype)
    is_seen = ~np.isnan(values[:, 1:])
    are_all_seen = is_seen.all(axis=1)
    is_common = are_all_seen.sum(axis=1) >= _COMMON * is_seen.sum(axis=2).min(axis=1)
    np.copyto(values[:, 1:], np.nan, where=(is_common[:, None] & ~are_all_seen)[:, None])
    return np.concatenate([step[:, None], values], axis=1), is_common


def _from_steps(found: Covariances) -> Covariances:
    """With y_t in the place of the step. As y_t and y_{t−1} have one variance, the step's gives
    their covariance, and with much less noise than their product would."""
    for values in found.means[:, 0], found.pulls[:, 0]:
        values[:, 0, 1] = values[:, 1, 0] = -values[:, 0, 0] / 2
        values[:, 0] += values[:, 1]
        values[:, :, 0] += values[:, :, 1]
    # Chance may take the covariance to −1 times the variance or beyond, which no series can have.
    means = found.means[:, 0]
    means[:, 0, 1] = means[:, 1, 0] = np.maximum(means[:, 0, 1], -0.99 * means[:, 1, 1])
    return found
