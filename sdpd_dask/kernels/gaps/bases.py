"""Choosing, at a location with gaps around it, the series whose covariances are estimated.

Entries from different times add noise, the more the larger their series are beside the small
remainder that a model needs: r = u − b y, with b the slope of u on y. No basis is always best.

    raw          y and each neighbour. An entry needs only two values, which suits rough fields.
    differences  y, and each neighbour less y. What a smooth field shares cancels.
    whole        y, and u less y. All that is shared cancels, but every neighbour must be seen.
                 Under clouds that loses little.
"""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from sdpd_dask.kernels.gaps.entrywise import EntrywiseCovariances
from sdpd_dask.kernels.gaps.locations import Neighbourhoods
from sdpd_dask.kernels.series import Series

#: The raw basis is cheaper, so differences are used only if they add this many times less noise.
_MARGIN = 2.0
#: Neighbours' differences are correlated, and so add about this much less noise than `_bulk` says.
_RELIEF = 4.0


def differences(series: Series, members: np.ndarray) -> np.ndarray:
    """The stored values of each location, and of its neighbours less its own: (n, 1 + k, T)."""
    values = series.values[members]
    values[:, 1:] -= values[:, :1]
    return values


def with_own_baselines(
    values: np.ndarray, like: Series, maps: np.ndarray, current: int
) -> EntrywiseCovariances:
    """The covariances of a basis (n, k, T), each series less a baseline from its own times.

    The neighbours' baselines would not do: their errors do not cancel as smooth series do.
    """
    n, k, steps = values.shape
    series = Series.fit(values.reshape(n * k, steps), like.seasons)
    return EntrywiseCovariances.of(series, np.arange(n * k).reshape(n, k), maps, current)


def best_covariances(
    series: Series, groups: Iterable[Neighbourhoods]
) -> Iterator[tuple[np.ndarray, EntrywiseCovariances]]:
    """The rows of some locations at a time, and their covariances in the basis that suits them.

    A location is left out if it has too few values, or if the whole basis is best but lacks the
    further series. The raw series cannot stand in on a smooth field: they would give only noise.
    """
    steps = series.values.shape[1]
    for _, alike in itertools.groupby(groups, lambda group: group.maps.shape[1:]):
        waiting: list[Neighbourhoods] = []  # Smooth ones, until there are enough for a batch.
        for members, maps in alike:
            raw, from_differences = EntrywiseCovariances.of(series, members, maps, 2), maps.copy()
            from_differences[:, :, 0] = maps.sum(axis=2)
            is_smooth = _gains_by_differences(
                raw, from_differences, series.observed[members], steps
            )
            if (is_raw := raw.enough & ~is_smooth).any():
                yield members[is_raw, 0], raw.at(is_raw)
            if (is_smooth := raw.enough & is_smooth).any():
                waiting.append(Neighbourhoods(members[is_smooth], from_differences[is_smooth]))
            if 4 * sum(len(some.maps) for some in waiting) > len(maps):
                yield from _from_differences(series, waiting)
                waiting = []
        if waiting:
            yield from _from_differences(series, waiting)


def _from_differences(
    series: Series, groups: list[Neighbourhoods]
) -> Iterator[tuple[np.ndarray, EntrywiseCovariances]]:
    members, maps = map(np.concatenate, zip(*groups, strict=True))
    values, rows, steps = differences(series, members), members[:, 0], series.values.shape[1]
    apart = with_own_baselines(values, series, maps, 2)
    values[:, 1] = np.einsum("nk,nkt->nt", maps[:, 1, 1:].astype(values.dtype), values[:, 1:])
    from_sum = maps[:, :2, :2].copy()
    from_sum[:, 1, 1] = 1
    whole = with_own_baselines(values[:, :2], series, from_sum, 2)
    is_whole = whole.enough & (~apart.enough | _whole_is_better(whole, apart, steps))
    if (is_apart := apart.enough & ~is_whole).any():
        yield rows[is_apart], apart.at(is_apart)
    if is_whole.any() and maps.shape[1] == 2:
        yield rows[is_whole], whole.at(is_whole)


@np.errstate(all="ignore")
def _gains_by_differences(
    raw: EntrywiseCovariances, from_differences: np.ndarray, observed: np.ndarray, steps: int
) -> np.ndarray:
    """Where the basis of differences would add less noise to r's variance than the raw one."""
    variances = raw.entries[:, 0].diagonal(0, 1, 2)
    apart = variances + variances[:, :1] - 2 * raw.entries[:, 0, 0]
    apart[:, 0] = variances[:, 0]
    slope = raw.means[:, 0, 0, 1] / raw.means[:, 0, 0, 0]
    # A product of differences needs two more values, each as likely to be seen as the second was.
    pairs = raw.pairs * (raw.pairs / observed.min(axis=1)) ** 2
    added = _bulk(raw.maps, variances, slope) ** 2 * (1 / raw.pairs - 1 / steps)
    return added > _MARGIN * _bulk(from_differences, apart, slope) ** 2 * (1 / pairs - 1 / steps)


@np.errstate(all="ignore")
def _whole_is_better(
    whole: EntrywiseCovariances, apart: EntrywiseCovariances, steps: int
) -> np.ndarray:
    """Where the whole basis adds less variance to r's autocorrelation than the differences."""
    yy, yu, uu = whole.means[:, 0, 0, 0], whole.means[:, 0, 0, 1], whole.means[:, 0, 1, 1]
    variances = apart.entries[:, 0].diagonal(0, 1, 2)
    bulk = _bulk(apart.maps, variances, yu / yy) * yy / variances[:, 0]  # In the data's units.
    cancelling = 1 + bulk / (uu - yu / yy * yu) / _RELIEF
    # A fit to a few pairs is worse than its asymptotic variance says.
    of_whole, of_apart = (
        1 / np.maximum(found.pairs - min(20, steps // 10), found.pairs / 8) - 1 / steps
        for found in (whole, apart)
    )
    return of_whole < cancelling * of_apart


def _bulk(maps: np.ndarray, variances: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The variance that r would have, if nothing cancelled among the series of a basis."""
    return np.vecdot((maps[:, 1] - slope[:, None] * maps[:, 0]) ** 2, variances)
