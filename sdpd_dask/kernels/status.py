"""What happened at a location. The bit values are part of the result format."""

import enum
from typing import Any

import numpy as np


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
    histogram = np.bincount(status.ravel())
    values = np.arange(len(histogram))
    return {flag.word: int(histogram[values & flag.value > 0].sum()) for flag in Status}


def estimated_where(enough: np.ndarray, gaps: np.ndarray, island: np.ndarray) -> np.ndarray:
    """The flags that every estimator sets alike."""
    return (
        Status.ESTIMATED.where(enough)
        | Status.TOO_SHORT.where(~enough)
        | Status.GAPS.where(gaps)
        | Status.ISLAND.where(island)
    )
