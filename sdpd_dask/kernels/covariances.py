"""Submatrices of the p × p covariances Σ0 and Σ1, for methods that look at all pairs of locations.

These are `covariance`, thresholded fits, and a W made of the largest correlations. Each function
takes the series of some rows and of some columns, so the whole matrix is never held.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.series import unit_rows

_FOLDS = 5
#: How many locations the validation of a threshold looks at.
VALIDATION_SAMPLE = 600


def _filled(y: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The series with zeros for gaps, and ones where they are observed if there are gaps."""
    missing = np.isnan(y)
    return (np.where(missing, 0.0, y), 1.0 - missing) if missing.any() else (y, None)


def covariances_between(left: np.ndarray, right: np.ndarray, lag: int) -> np.ndarray:
    """Σ left_t right_{t−lag} / (n − 1), each over the n times at which both are observed."""
    (a, seen_a), (b, seen_b) = _filled(left[:, lag:]), _filled(right[:, : right.shape[1] - lag])
    if seen_a is None and seen_b is None:
        return (a / (a.shape[1] - 1)) @ b.T
    count = _ones(a, seen_a) @ _ones(b, seen_b).T
    return a @ b.T / np.where(count > 1, count - 1, np.nan)


def _ones(y: np.ndarray, seen: np.ndarray | None) -> np.ndarray:
    return np.ones_like(y) if seen is None else seen


def correlations_between(left: np.ndarray, right: np.ndarray, overlap: int) -> np.ndarray:
    """Correlations about the series' own means; zero where under `overlap` times are shared."""
    (a, seen_a), (b, seen_b) = _filled(left), _filled(right)
    if seen_a is None and seen_b is None:
        return unit_rows(a) @ unit_rows(b).T
    seen_a, seen_b = _ones(a, seen_a), _ones(b, seen_b)
    scale = np.sqrt(a**2 @ seen_b.T) * np.sqrt(seen_a @ (b**2).T)
    enough = (seen_a @ seen_b.T >= overlap) & (scale > 0)
    return np.divide(a @ b.T, scale, out=np.zeros_like(scale), where=enough)


@compiled
def keep_largest(
    values: np.ndarray, columns: np.ndarray, submatrix: np.ndarray, numbers: np.ndarray
) -> None:
    """Update each row's k largest `values`, and their `columns`, with a further submatrix.

    `numbers` are the submatrix's columns. Of equal values, the lower column wins.
    """
    k = values.shape[1]
    for i in range(len(submatrix)):
        for j in range(submatrix.shape[1]):
            size, place = abs(submatrix[i, j]), k
            while place and (
                size > abs(values[i, place - 1])
                or (size == abs(values[i, place - 1]) and numbers[j] < columns[i, place - 1])
            ):
                place -= 1
            if place < k:
                for m in range(k - 1, place, -1):
                    values[i, m], columns[i, m] = values[i, m - 1], columns[i, m - 1]
                values[i, place], columns[i, place] = submatrix[i, j], numbers[j]


def thresholded(
    submatrix: np.ndarray, level: float, rows: np.ndarray, columns: np.ndarray, lag: int
) -> np.ndarray:
    """Zero, in place, all entries under `level` but the variances. Unknown ones count as zero."""
    keep = (submatrix >= level) | (submatrix <= -level)
    if lag == 0:
        _, i, j = np.intersect1d(rows, columns, assume_unique=True, return_indices=True)
        keep[i, j] = ~np.isnan(submatrix[i, j])
    submatrix[~keep] = 0
    return submatrix


def validated_threshold(y: np.ndarray, lag: int) -> float:
    """The threshold that best predicts a held-out block's covariances (after Bickel and Levina)."""
    steps, entries = y.shape[1], ~np.eye(len(y), dtype=bool) | (lag > 0)
    largest = np.nanmax(np.abs(covariances_between(y, y, lag)[entries]), initial=0)
    levels = np.r_[0, np.geomspace(1e-3, 1.01, 100) * largest]
    loss = np.zeros(len(levels))
    for held in np.array_split(np.arange(steps), _FOLDS):
        rest, part = y.copy(), y[:, held]
        rest[:, held] = np.nan
        fitted, test = (covariances_between(v, v, lag)[entries] for v in (rest, part))
        change = np.nan_to_num((fitted - test) ** 2 - test**2)  # From keeping an entry.
        reach = np.searchsorted(levels, np.abs(np.nan_to_num(fitted)), side="right") - 1
        loss += np.cumsum(np.bincount(reach, change, len(levels))[::-1])[::-1]
    # The whole span has more data than a fold was fitted to, so less noise to cut.
    return float(levels[loss.argmin()] * np.sqrt(1 - 1 / _FOLDS))
