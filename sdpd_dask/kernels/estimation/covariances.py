"""Blocks of Σ0 and Σ1, and the paper's estimator from such blocks in place of series."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.estimation.moments import Estimates, roots
from sdpd_dask.kernels.status import Status

_FOLDS = 5
#: How many locations the validation of a threshold looks at.
VALIDATION_SAMPLE = 600


def _filled(y: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The series with zeros for gaps, and ones where they are observed if there are gaps."""
    missing = np.isnan(y)
    return (np.where(missing, 0.0, y), 1.0 - missing) if missing.any() else (y, None)


def covariance_block(left: np.ndarray, right: np.ndarray, lag: int) -> np.ndarray:
    """Σ left_t right_{t−lag} / (n − 1), each over the n times at which both are observed."""
    (a, seen_a), (b, seen_b) = _filled(left[:, lag:]), _filled(right[:, : right.shape[1] - lag])
    if seen_a is None and seen_b is None:
        return (a / (a.shape[1] - 1)) @ b.T
    count = _ones(a, seen_a) @ _ones(b, seen_b).T
    return a @ b.T / np.where(count > 1, count - 1, np.nan)


def _ones(y: np.ndarray, seen: np.ndarray | None) -> np.ndarray:
    return np.ones_like(y) if seen is None else seen


def correlation_block(left: np.ndarray, right: np.ndarray, overlap: int) -> np.ndarray:
    """Correlations about the series' own means; zero where under `overlap` times are shared."""
    (a, seen_a), (b, seen_b) = _filled(left), _filled(right)
    if seen_a is None and seen_b is None:
        return unit_rows(a) @ unit_rows(b).T
    seen_a, seen_b = _ones(a, seen_a), _ones(b, seen_b)
    scale = np.sqrt(a**2 @ seen_b.T) * np.sqrt(seen_a @ (b**2).T)
    enough = (seen_a @ seen_b.T >= overlap) & (scale > 0)
    return np.divide(a @ b.T, scale, out=np.zeros_like(scale), where=enough)


def unit_rows(y: np.ndarray) -> np.ndarray:
    """Rows of unit length; a row of zeros stays one."""
    lengths = np.sqrt(np.vecdot(y, y))
    return y / np.where(lengths > 0, lengths, 1)[:, None]


@compiled
def keep_largest(
    values: np.ndarray, columns: np.ndarray, block: np.ndarray, numbers: np.ndarray
) -> None:
    """Merge a block into each row's k entries of largest size, which are kept in order."""
    k = values.shape[1]
    for i in range(len(block)):
        for j in range(block.shape[1]):
            size, place = abs(block[i, j]), k
            while place and (
                size > abs(values[i, place - 1])
                or (size == abs(values[i, place - 1]) and numbers[j] < columns[i, place - 1])
            ):
                place -= 1
            if place < k:
                for m in range(k - 1, place, -1):
                    values[i, m], columns[i, m] = values[i, m - 1], columns[i, m - 1]
                values[i, place], columns[i, place] = block[i, j], numbers[j]


def thresholded(
    block: np.ndarray, level: float, rows: np.ndarray, columns: np.ndarray, lag: int
) -> np.ndarray:
    """Zero, in place, all entries under `level` but the variances. Unknown ones count as zero."""
    keep = (block >= level) | (block <= -level)
    if lag == 0:
        _, i, j = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
        keep[i, j] = ~np.isnan(block[i, j])
    block[~keep] = 0
    return block


def validated_threshold(y: np.ndarray, lag: int) -> float:
    """The level at which thresholded covariances best predict those of a held-out block of time."""
    steps, entries = y.shape[1], ~np.eye(len(y), dtype=bool) | (lag > 0)
    largest = np.nanmax(np.abs(covariance_block(y, y, lag)[entries]), initial=0)
    levels = np.r_[0, np.geomspace(1e-3, 1.01, 100) * largest]
    loss = np.zeros(len(levels))
    for held in np.array_split(np.arange(steps), _FOLDS):
        rest, part = y.copy(), y[:, held]
        rest[:, held] = np.nan
        fitted, test = (covariance_block(v, v, lag)[entries] for v in (rest, part))
        change = np.nan_to_num((fitted - test) ** 2 - test**2)  # From keeping an entry.
        reach = np.searchsorted(levels, np.abs(np.nan_to_num(fitted)), side="right") - 1
        loss += np.cumsum(np.bincount(reach, change, len(levels))[::-1])[::-1]
    # The whole span has more data than a fold was fitted to, so less noise to cut.
    return float(levels[loss.argmin()] * np.sqrt(1 - 1 / _FOLDS))


def estimate(
    weights: csr_array, square: tuple[Any, Any], strips: Iterable[tuple[Any, Any]]
) -> Estimates:
    """Section 3 for n locations, from the rows of Σ0 and Σ1 = E y_t y_{t−1}' that concern them.

    `weights` is n × m, over these locations and then their other neighbours. `square` holds both
    matrices among those m. `strips` holds their m rows, in blocks that cover all p columns.
    The matrices may be dense or sparse.
    """
    n, m = weights.shape
    e = csr_array((np.ones(n), np.arange(n), np.arange(n + 1)), shape=(n, m))

    def dot(left: Any, right: Any) -> np.ndarray:
        return np.asarray((left * right).sum(axis=1))

    e0, e1, w0, w1 = (side @ matrix for side in (e, weights) for matrix in square)
    a0, b0, c0 = dot(e, e0), -2 * dot(weights, e0), dot(weights, w0)
    forward, backward = dot(weights, e1), dot(e, w1)
    sums = [a0, dot(e, e1), backward - forward, b0, -forward - backward, c0, dot(weights, w1)]
    found = roots(np.column_stack(sums))

    scores = np.zeros((n, 2))
    for s0, s1 in strips:
        for j in range(2):
            s = csr_array(e - weights * found.lambda0[:, [j]])
            v = s @ s1 - (s @ s0) * found.lambda1[:, [j]]
            scores[:, j] += dot(v, v)
    chosen = np.arange(n), (scores[:, 1] < scores[:, 0]).astype(int)
    lambda0, lambda1 = found.lambda0[chosen], found.lambda1[chosen]
    variance, island = a0 + lambda0 * (b0 + lambda0 * c0), np.diff(weights.indptr) == 0
    status = (
        Status.ESTIMATED
        | Status.ISLAND.where(island)
        | Status.COMPLEX_ROOTS.where(found.complex)
        | Status.WEAK.where(~island & (found.complex | ~found.identified | (variance <= 0)))
        | Status.NONSTATIONARY.where(np.abs(lambda1) >= 1)
    )
    sigma2 = variance * (1 - lambda1**2)
    return Estimates(
        lambda0=np.where(found.identified, lambda0, np.nan),
        lambda1=lambda1,
        lambda0_se=np.full(n, np.nan),
        lambda1_se=np.full(n, np.nan),
        sigma2=np.where(sigma2 > 0, sigma2, np.nan),
        n_obs=np.zeros(n, np.int32),
        status=status.astype(np.int16),
    )


def local_rows(weights: csr_array, rows: np.ndarray) -> tuple[csr_array, np.ndarray]:
    """Some rows of W over only the columns that they need, their own first; and those columns."""
    part = weights[rows]
    needed = np.r_[rows, np.setdiff1d(part.indices, rows)]
    order = np.argsort(needed)
    columns = order[np.searchsorted(needed, part.indices, sorter=order)]
    return csr_array((part.data, columns, part.indptr), (len(rows), len(needed))), needed
