"""A design: the columns of each location's own regression, and the sums over time that it needs.

Write v_t for the d columns at time t. Every residual or fitted value is a linear combination of
them, and is held as its *contrast*: the (n, d) coefficients of that combination. An estimator then
needs only the three sums that a `Design` offers, and never sees the times themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: The record is cut into this many blocks of consecutive times. Scores are summed within a block
#: before they are squared, so standard errors allow for errors that are correlated over time.
BLOCKS = 30
#: The ending of the name under which an estimator gives the blocks' influence on an estimate.
INFLUENCE = "_influence"


def named_influence(influence: np.ndarray, lambdas: int) -> dict[str, np.ndarray]:
    """From (n, k, blocks) for λ0, λ1 and so on, and then any β, to arrays by name."""
    named = {f"lambda{j}": influence[:, j] for j in range(lambdas)}
    named |= {"beta": influence[:, lambdas:]} if influence.shape[1] > lambdas else {}
    return {name + INFLUENCE: values for name, values in named.items()}


class Column(NamedTuple):
    """One column of a design: one of a location's series, `lag` steps earlier."""

    series: int
    lag: int = 0
    #: Whether a gap in this column makes the time unusable. If not, the gap counts as zero, which
    #: is harmless in an instrument.
    required: bool = True


class Design(ABC):
    """The regression columns of n locations."""

    width: int  #: The number of columns, d.
    steps: int  #: The length of the record, T.
    #: The error that gaps add to the columns' correlations, if each has times of its own.
    noise: np.ndarray | float = 0.0

    @abstractmethod
    def products(self) -> tuple[np.ndarray, np.ndarray]:
        """Σ_t v_t v_t' over the usable times as (n, d, d), and the number of those times."""

    @abstractmethod
    def weighted_products(self, residual: np.ndarray) -> np.ndarray:
        """Σ_t e_t² v_t v_t' for the contrast `residual`: the middle of a sandwich variance."""

    @abstractmethod
    def scores(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ_t e_t v_t within each block as (n, blocks, d), and the number of blocks with data."""

    def influence(self, residual: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """Each block's influence on k estimates, as (n, k, blocks).

        The influence of time t on an estimate is e_t times its row of `contrasts`, (n, k, d).
        """
        return contrasts @ self.scores(residual)[0].mT


class SeriesDesign(Design):
    """A design from the series themselves, at the times when all required columns are seen."""

    def __init__(self, series: np.ndarray, columns: Sequence[Column]) -> None:
        """`series` is (series, n, T), with NaN for gaps."""
        self.series, self._columns = np.ascontiguousarray(series), np.array(columns, np.int64)
        self.width, self.steps = len(columns), series.shape[2]

    def products(self) -> tuple[np.ndarray, np.ndarray]:
        return _products(self.series, self._columns, np.empty((0, 0)))

    def weighted_products(self, residual: np.ndarray) -> np.ndarray:
        return _products(self.series, self._columns, np.ascontiguousarray(residual))[0]

    def scores(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = min(BLOCKS, self.steps - 1)
        return _scores(self.series, self._columns, np.ascontiguousarray(residual), blocks)


@compiled
def _gather(
    out: np.ndarray, usable: np.ndarray, series: np.ndarray, i: int, columns: np.ndarray
) -> None:
    """Copy location i's columns into `out`, with zeros at the times that are not usable."""
    times = len(usable)
    first = series.shape[2] - times
    usable[:] = 1.0
    total = 0.0
    for k in range(len(series)):
        source = series[k, i]
        for t in range(len(source)):
            total += source[t]
    if not np.isnan(total):  # No gaps, as is usual.
        for j in range(len(columns)):
            source, target = series[columns[j, 0], i, first - columns[j, 1] :], out[j]
            for t in range(times):
                target[t] = source[t]
        return
    for j in range(len(columns)):
        source = series[columns[j, 0], i, first - columns[j, 1] :]
        for t in range(times if columns[j, 2] else 0):
            usable[t] = 0.0 if np.isnan(source[t]) else usable[t]
    for j in range(len(columns)):
        source, target = series[columns[j, 0], i, first - columns[j, 1] :], out[j]
        for t in range(times):
            target[t] = 0.0 if np.isnan(source[t]) else source[t] * usable[t]


@compiled
def _weigh(work: np.ndarray, errors: np.ndarray, contrast: np.ndarray) -> None:
    """Multiply each column by the residual."""
    errors[:] = 0.0
    for j in range(len(work)):
        column, weight = work[j], contrast[j]
        for t in range(len(errors)):
            errors[t] += weight * column[t]
    for j in range(len(work)):
        column = work[j]
        for t in range(len(errors)):
            column[t] *= errors[t]


@compiled
def _products(
    series: np.ndarray, columns: np.ndarray, residual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    n, d, times = series.shape[1], len(columns), max(0, series.shape[2] - columns[:, 1].max())
    out, counts = np.empty((n, d, d)), np.empty(n)
    work, usable = np.zeros((d + 2, times)), np.empty(times)
    for i in range(n):
        _gather(work, usable, series, i, columns)
        counts[i] = usable.sum()
        if len(residual):
            _weigh(work[:d], usable, residual[i])
        # Two columns by three at once: five loads feed six sums, which keeps the adders busy.
        for a in range(0, d, 2):
            for b in range(0, min(a + 2, d), 3):
                x, y, v0, v1, v2 = work[a], work[a + 1], work[b], work[b + 1], work[b + 2]
                x0 = x1 = x2 = y0 = y1 = y2 = 0.0
                for t in range(times):
                    x0, x1, x2 = x0 + x[t] * v0[t], x1 + x[t] * v1[t], x2 + x[t] * v2[t]
                    y0, y1, y2 = y0 + y[t] * v0[t], y1 + y[t] * v1[t], y2 + y[t] * v2[t]
                sums = (x0, x1, x2, y0, y1, y2)
                for k in range(6):
                    row, column = a + k // 3, b + k % 3
                    if column <= row < d:
                        out[i, row, column] = out[i, column, row] = sums[k]
    return out, counts


@compiled
def _scores(
    series: np.ndarray, columns: np.ndarray, residual: np.ndarray, blocks: int
) -> tuple[np.ndarray, np.ndarray]:
    n, d, times = series.shape[1], len(columns), series.shape[2] - columns[:, 1].max()
    out, filled = np.zeros((n, blocks, d)), np.zeros(n)
    work, usable, errors = np.empty((d, times)), np.empty(times), np.empty(times)
    edges = np.arange(blocks + 1) * times // blocks
    for i in range(n):
        _gather(work, usable, series, i, columns)
        _weigh(work, errors, residual[i])
        for block in range(blocks):
            start, stop, seen = np.uint64(edges[block]), np.uint64(edges[block + 1]), 0.0
            for t in range(start, stop):
                seen = max(seen, usable[t])
            filled[i] += seen
            for j in range(d):
                total = 0.0
                for t in range(start, stop):
                    total += work[j, t]
                out[i, block, j] = total
    return out, filled
