"""The flags that say what happened at a location, and the rules that all estimators share.

The bit values are stored with results, so they never change.
"""

import enum
from typing import Any

import numpy as np

#: Arrays with a row for each location, under the names that they have in a result.
Estimates = dict[str, np.ndarray]


class Status(enum.IntFlag):
    ESTIMATED = 1
    MASKED = 2
    CONSTANT = 4
    ISLAND = 8
    GAPS = 16
    TOO_SHORT = 32
    COMPLEX_ROOTS = 64
    WEAK = 128
    NONSTATIONARY = 256
    REJECTED = 512
    OUTSIDE_INTERVAL = 1024
    UNRESOLVED = 2048

    @property
    def word(self) -> str:
        return str(self.name).lower()

    def where(self, condition: np.ndarray) -> np.ndarray:
        """This flag where the condition holds, and zero elsewhere."""
        return condition * np.int16(self.value)


#: A test of the model flags a location as `REJECTED` below this p-value.
REJECTION_LEVEL = 0.01


def is_trusted(status: Any) -> Any:
    """Estimated, with no flag that impairs the estimate. Gaps alone do not."""
    return status & ~int(Status.GAPS) == int(Status.ESTIMATED)


def fewest_pairs(steps: int) -> int:
    """The number of usable pairs (t−1, t) below which a series with gaps is too short."""
    return min(8, max(3, steps // 2))


def status_counts(status: np.ndarray) -> dict[str, int]:
    """How many locations have each flag, by the flag's name."""
    histogram = np.bincount(status.ravel())
    values = np.arange(len(histogram))
    return {flag.word: int(histogram[values & flag.value > 0].sum()) for flag in Status}


def with_status(
    numbers: Estimates,
    further: Estimates | None = None,
    *,
    pairs: np.ndarray,
    enough: np.ndarray,
    has_gaps: np.ndarray,
    island: np.ndarray,
    flags: np.ndarray,
) -> Estimates:
    """An estimator's numbers, then `n_obs` and `status`, and then any `further` numbers.

    A location without `enough` data gets NaN, in place, and none of the estimator's own `flags`.
    An island has no spatial coefficient, so it is never weak.
    """
    further = further or {}
    for values in (numbers | further).values():
        values[~enough] = np.nan
    status = (
        np.where(enough, Status.ESTIMATED | flags & ~Status.WEAK.where(island), Status.TOO_SHORT)
        | Status.GAPS.where(has_gaps)
        | Status.ISLAND.where(island)
    )
    return numbers | {"n_obs": pairs.astype(np.int32), "status": status.astype(np.int16)} | further
