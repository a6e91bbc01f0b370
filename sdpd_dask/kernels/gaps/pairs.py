"""The covariance of a pair of series with gaps, and each time block's influence on it.

This is the innermost loop of a fit through gaps. A series is laid out with its blocks of time side
by side, one in each lane of the processor's vector registers. One sweep then gives each block's
sums, and both the covariance and the influences follow from those.
"""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled, inlined
from sdpd_dask.kernels.series import Series

#: At least `BLOCKS`, and a whole number of vectors.
_LANES = 32
#: The number of a block's steps that one turn of the loop adds up.
_STEPS = 3


class Lanes(NamedTuple):
    """Some series' anomalies, with step j of a block in slot j · _LANES + block.

    The step after a block's last is there too, so that a lag is a shift by _LANES.
    """

    values: np.ndarray  #: (series, slots), each in its own unit.
    units: np.ndarray  #: Each series' standard deviation. Dividing by it keeps squares in range.
    #: For all but the last _LANES slots: zero, or NaN if the slot is not of its lane's own block.
    padding: np.ndarray

    @classmethod
    def of(cls, series: Series, rows: np.ndarray, blocks: int) -> "Lanes":
        steps, dtype, units = series.values.shape[1], series.values.dtype, series.spread[rows]
        if len(odd := np.flatnonzero(units == 0)):
            sizes = np.fmax.reduce(np.abs(series.values[rows[odd]]), axis=1)
            units[odd] = np.where(sizes > 0, sizes, 1)
        edges = np.arange(_LANES + 1).clip(max=blocks) * steps // blocks
        depth = -(-np.diff(edges).max() // _STEPS) * _STEPS
        padding = np.where(np.arange(depth)[:, None] < np.diff(edges), 0, np.nan).astype(dtype)
        times = (edges[:-1] + np.arange(depth + 1)[:, None]).clip(max=steps)
        # The slots past the record's end take a gap from one more column.
        anomalies = np.full((len(rows), steps + 1), np.nan, dtype)
        series.scaled_into(anomalies, rows, 1 / units, gap=np.nan)
        values = anomalies.take(times.ravel(), axis=1)
        return cls(values, units, padding.ravel())


class PairCovariances(NamedTuple):
    """The covariances of some pairs of series, in the units of those two."""

    values: np.ndarray
    #: (pairs, _LANES): each block's influence on the covariance.
    #: Its sum of squares is the block-robust variance.
    influence: np.ndarray
    counts: np.ndarray  #: The number of times behind each covariance.
    blocks: np.ndarray  #: The number of equally full blocks that those times are worth.

    @classmethod
    def of(cls, lanes: Lanes, lost: np.ndarray, pairs: np.ndarray) -> "PairCovariances":
        """`pairs` has rows (lag, a, b), for series a with series b, `lag` steps earlier.

        The first rows are (0, a, a) for every a. `lost` is the share of each series' variance that
        its baseline takes.
        """
        n, dtype = len(pairs), lanes.values.dtype
        found = cls(np.empty(n), np.empty((n, _LANES), dtype), *np.empty((2, n), np.int64))
        _entries(found, np.empty(4 * _LANES, dtype), lanes, lost, pairs)
        return found


@compiled
def _entries(
    found: PairCovariances, sums: np.ndarray, lanes: Lanes, lost: np.ndarray, pairs: np.ndarray
) -> None:
    (entries, influence, counts, blocks), (values, units, padding) = found, lanes
    real = values.dtype.type
    for i in range(len(pairs)):
        lag, a, b = pairs[i, 0], pairs[i, 1], pairs[i, 2]
        if not lag and units[a] < units[b]:  # So that not even rounding depends on their numbers.
            a, b = b, a
        count, ab, aa, bb = _sweep(sums, values, padding, lag, a, b)
        if i < len(values):  # A variance.
            entries[i], counts[i], blocks[i] = aa / count / (1 - lost[a]), count, 0
            of_aa, of_count = real(1 / count / (1 - lost[a])), real(entries[i] / count)
            for block in range(influence.shape[1]):
                influence[i, block] = of_aa * sums[_LANES + block] - of_count * sums[block]
            continue
        # Baselines that were fitted at different times weaken a correlation.
        shared = count * (lost[a] / counts[b] + lost[b] / counts[a]) / 2
        both = (1 - lost[a]) * (1 - lost[b])
        gain = np.sqrt(entries[a] * entries[b] * both / (aa * bb))
        gain /= max(1 - lost[a] - lost[b] + shared, both)
        of_a, of_b, of_aa, of_bb = 1 / entries[a], 1 / entries[b], 1 / aa, 1 / bb
        if not aa * bb > 0:
            gain = of_a = of_b = of_aa = of_bb = 0.0
        half, squares = gain * ab / 2, real(0)
        for block in range(influence.shape[1]):
            # The entry scales with the root of each series' variance, and inversely with the roots
            # of their sums of squares at the common times.
            own = real(of_a) * influence[a, block] + real(of_b) * influence[b, block]
            common = real(of_aa) * sums[2 * _LANES + block] + real(of_bb) * sums[3 * _LANES + block]
            influence[i, block] = real(gain) * sums[_LANES + block] + real(half) * (own - common)
            squares += sums[block] * sums[block]
        entries[i], counts[i], blocks[i] = 2 * half, count, count * count / max(squares, 1.0) + 0.5


@inlined
def _sweep(
    sums: np.ndarray, values: np.ndarray, padding: np.ndarray, lag: int, a: int, b: int
) -> tuple[float, float, float, float]:
    """Over the times t at which b is seen, and a at t + lag: their number, Σab, Σa² and Σb².

    `sums` gets the same for each block.
    """
    zero, one, shift = sums.dtype.type(0), sums.dtype.type(1), np.uint64(lag * _LANES)
    for k in range(4 * _LANES):
        sums[k] = zero
    all_count = all_ab = all_aa = all_bb = zero
    for start in range(0, len(padding), _STEPS * _LANES):
        for block in range(_LANES):
            count = ab = aa = bb = zero
            for step in range(_STEPS):
                slot = np.uint64(start + step * _LANES + block)
                x, y = values[a, slot + shift], values[b, slot] + padding[slot]
                is_gap = np.isnan(x) | np.isnan(y)
                x, y = (zero if is_gap else x), (zero if is_gap else y)
                count, ab = count + (zero if is_gap else one), ab + x * y
                aa, bb = aa + x * x, bb + y * y
            sums[block] += count
            sums[_LANES + block] += ab
            sums[2 * _LANES + block] += aa
            sums[3 * _LANES + block] += bb
            all_count, all_ab = all_count + count, all_ab + ab
            all_aa, all_bb = all_aa + aa, all_bb + bb
    return np.float64(all_count), np.float64(all_ab), np.float64(all_aa), np.float64(all_bb)
