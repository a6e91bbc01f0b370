"""Least squares at each location, from the products of a few lagged series.

Every residual, fitted value and score is a combination of the same columns. So it is held as a
*contrast*, the (n, d) coefficients of that combination, and only two loops here touch the times.
"""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: A column is dependent if the earlier ones leave it less than this share of its sum of squares.
_DEPENDENT = 1e-11
#: Scores are summed in so many runs of time, which allows for serially correlated errors.
RUNS = 30


class Column(NamedTuple):
    row: int  #: Which of a location's series it is.
    lag: int = 0
    #: Whether a gap in it makes the time unusable. Otherwise, as suits an instrument, it is zero.
    required: bool = True


class Design:
    """Columns made of each location's series, which are (n, rows, T)."""

    def __init__(self, series: np.ndarray, columns: list[Column]) -> None:
        self.series, self.columns = series, np.array(columns, np.int64)
        self.width, self.steps = len(columns), series.shape[2]

    def products(self) -> tuple[np.ndarray, np.ndarray]:
        """Σ_t v_t v_t' over the usable times as (n, d, d), and the number of those times."""
        return _products(self.series, self.columns, np.empty((0, 0)))

    def weighted_products(self, residual: np.ndarray) -> np.ndarray:
        """Σ_t e_t² v_t v_t', the middle of every sandwich."""
        return _products(self.series, self.columns, np.ascontiguousarray(residual))[0]

    def scores(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ e_t v_t in each of some equal runs of time as (n, runs, d), and the runs with data."""
        runs = min(RUNS, self.steps - 1)
        return _scores(self.series, self.columns, np.ascontiguousarray(residual), runs)


@compiled
def _gather(out: np.ndarray, usable: np.ndarray, series: np.ndarray, columns: np.ndarray) -> None:
    """One location's columns, with zeros at the times that are not usable."""
    times = len(usable)
    first = series.shape[1] - times
    usable[:] = 1.0
    for j in range(len(columns)):
        source = series[columns[j, 0], first - columns[j, 1] :]
        for t in range(times * columns[j, 2]):
            usable[t] = 0.0 if np.isnan(source[t]) else usable[t]
    for j in range(len(columns)):
        source, target = series[columns[j, 0], first - columns[j, 1] :], out[j]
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
    n, d, times = len(series), len(columns), max(0, series.shape[2] - columns[:, 1].max())
    out, counts = np.empty((n, d, d)), np.empty(n)
    work, usable = np.zeros((d + 3, times)), np.empty(times)
    for i in range(n):
        _gather(work, usable, series[i], columns)
        counts[i] = usable.sum()
        if len(residual):
            _weigh(work[:d], usable, residual[i])
        for a in range(d):
            for b in range(0, a + 1, 4):  # Four sums at once keep the processor's adders busy.
                x, v0, v1, v2, v3 = work[a], work[b], work[b + 1], work[b + 2], work[b + 3]
                s0 = s1 = s2 = s3 = 0.0
                for t in range(times):
                    s0, s1 = s0 + x[t] * v0[t], s1 + x[t] * v1[t]
                    s2, s3 = s2 + x[t] * v2[t], s3 + x[t] * v3[t]
                sums = (s0, s1, s2, s3)
                for k in range(min(4, a + 1 - b)):
                    out[i, a, b + k] = out[i, b + k, a] = sums[k]
    return out, counts


@compiled
def _scores(
    series: np.ndarray, columns: np.ndarray, residual: np.ndarray, runs: int
) -> tuple[np.ndarray, np.ndarray]:
    n, d, times = len(series), len(columns), series.shape[2] - columns[:, 1].max()
    out, filled = np.zeros((n, runs, d)), np.zeros(n)
    work, usable, errors = np.empty((d, times)), np.empty(times), np.empty(times)
    edges = np.arange(runs + 1) * times // runs
    for i in range(n):
        _gather(work, usable, series[i], columns)
        _weigh(work, errors, residual[i])
        for run in range(runs):
            start, stop, seen = np.uint64(edges[run]), np.uint64(edges[run + 1]), 0.0
            for t in range(start, stop):
                seen = max(seen, usable[t])
            filled[i] += seen
            for j in range(d):
                total = 0.0
                for t in range(start, stop):
                    total += work[j, t]
                out[i, run, j] = total
    return out, filled


@compiled
def inverse_within(products: np.ndarray, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of the block of columns from `start` to `stop`, and its rank.

    It is zero outside the block and at dependent columns. So ``inverse @ products`` holds each
    column's least-squares coefficients on that block.
    """
    out, ranks = np.zeros_like(products), np.zeros(len(products))
    used = np.zeros(products.shape[1], np.bool_)
    for i in range(len(products)):
        s = products[i].copy()
        for k in range(start, stop):  # The sweep operator.
            used[k] = s[k, k] > _DEPENDENT * products[i, k, k]
            if not used[k]:
                continue
            ranks[i] += 1
            pivot = 1 / s[k, k]
            for a in range(start, stop):
                for b in range(start, stop):
                    if a != k and b != k:
                        s[a, b] -= s[a, k] * pivot * s[k, b]
            for a in range(start, stop):
                s[a, k] = s[k, a] = s[a, k] * pivot
            s[k, k] = -pivot
        for a in range(start, stop):
            for b in range(start, stop):
                out[i, a, b] = -s[a, b] if used[a] and used[b] else 0.0
    return out, ranks


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each location's matrix times its vector."""
    return np.einsum("nij,nj->ni", matrices, vectors)


def quadratic_form(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.vecdot(vectors, times(matrices, vectors))


def padded(contrast: np.ndarray, width: int) -> np.ndarray:
    """A contrast of the first few columns, as one of all."""
    out = np.zeros((*contrast.shape[:-1], width))
    out[..., : contrast.shape[-1]] = contrast
    return out


def variances(influence: np.ndarray, weighted_products: np.ndarray) -> np.ndarray:
    """Of estimates whose errors are Σ_t e_t times the contrasts `influence`, (n, k, d)."""
    return np.maximum(np.vecdot(influence @ weighted_products, influence), 0)


def relative_eigenvalues(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smaller and the larger κ with |a − κ b| = 0, for symmetric 2 × 2 matrices."""
    slope = b[..., 0, 1] / b[..., 1, 1]  # In a basis that makes b the identity, nothing cancels.
    left = b[..., 0, 0] - slope * b[..., 0, 1]
    cross = a[..., 0, 1] - slope * a[..., 1, 1]
    first = (a[..., 0, 0] - slope * (a[..., 0, 1] + cross)) / left
    second = a[..., 1, 1] / b[..., 1, 1]
    half_gap = np.sqrt((first - second) ** 2 / 4 + cross / left * cross / b[..., 1, 1])
    return (first + second) / 2 - half_gap, (first + second) / 2 + half_gap
