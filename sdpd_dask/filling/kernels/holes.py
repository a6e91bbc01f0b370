"""Choosing holes: observed values that are hidden in order to measure a filling method's errors.

Scattered values are far easier to fill than a cloud or a long outage, so holes must resemble the
real gaps. They are made by copying each series' pattern of gaps to other times. Both filling
methods use them to calibrate their intervals and to report a held-out error.
"""

import math
from typing import NamedTuple

import numpy as np

#: The share of the observed values that one trial hides.
_SHARE = 0.08
#: Rare gaps are copied at most this many times. Random stretches then make up enough holes.
_MOST_COPIES, _ENOUGH_HOLES = 24, 1000
#: A small panel gets several trials with different holes, until they total this many values.
_ENOUGH_VALUES, _MOST_TRIALS = 100_000, 6
#: Holes at one time err alike. So if the gaps are whole times, trials are repeated until about this
#: many times have been hidden.
_ENOUGH_TIMES, _MOST_TRIALS_FOR_TIMES = 120, 3
#: A time is empty if under this share of the locations is observed.
EMPTY = 0.02


class GapCounts(NamedTuple):
    """For each time, how many values are observed and missing, and how many gaps begin."""

    observed: np.ndarray
    missing: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, seen: np.ndarray, gaps: np.ndarray) -> "GapCounts":
        starts = np.r_[gaps[:, 0].sum(), np.sum(gaps[:, 1:] > gaps[:, :-1], axis=0)]
        return cls(np.count_nonzero(seen, axis=0), np.count_nonzero(gaps, axis=0), starts)

    @property
    def are_whole_times(self) -> bool:
        """Whether most of the missing values lie at empty times."""
        empty = self.observed < EMPTY * (self.observed + self.missing)
        return bool(2 * self.missing[empty].sum() > self.missing.sum())

    @property
    def come_together(self) -> bool:
        """Whether gaps tend to start at the same times: twice the variance of a Poisson count."""
        later = self.starts[1:].astype(float)
        return bool(np.mean(np.diff(later) ** 2) / 2 > 2 * later.mean())


class Holes(NamedTuple):
    """The recipe for one trial's holes.

    A series' holes depend only on its own gaps and its number, so every tiling gives the same.
    """

    #: (copies, T): the value at time t is hidden if its series has a gap at time donors[k, t].
    donors: np.ndarray
    #: The last copy is made only in a `share` of the blocks of time. (T,): each step's block's
    #: random rank, from 0 to 1.
    ranks: np.ndarray
    share: float
    #: Whether all series use the same blocks, which keeps the shape of clouds. Otherwise the holes
    #: are spread over all times, and so are hardly harder to fill than the gaps.
    together: bool
    #: Extra stretches at random: their length, and the chance that one starts at a given value.
    length: int
    chance: float
    seed: int

    @classmethod
    def trials(cls, counts: GapCounts) -> tuple["Holes", ...]:
        """The trials for series that have these counts, among them at least one gap."""
        observed, missing = int(counts.observed.sum()), int(counts.missing.sum())
        steps = len(counts.starts)
        longest = max(1, steps // 8)
        length = min(round(missing / int(counts.starts.sum())), longest)
        # A block's ends cut gaps short. For whole times, longer blocks must make up for that.
        block = np.arange(steps) // min(length * (5 if counts.are_whole_times else 1), longest)
        blocks = int(block[-1]) + 1
        copies = min(_SHARE * (observed + missing) / missing, _MOST_COPIES)
        lacking = max(min(_SHARE * observed, _ENOUGH_HOLES) - _MOST_COPIES * missing, 0)

        def trial(seed: int) -> Holes:
            rng = np.random.default_rng(seed)
            shifts = rng.integers(longest, steps - longest, (math.ceil(copies), blocks))
            donors = (np.arange(steps) + shifts[:, block]) % steps
            ranks, share = (rng.permutation(blocks) / blocks)[block], copies + 1 - len(donors)
            chance = lacking / length / observed
            return cls(donors, ranks, share, counts.come_together, length, chance, seed)

        count = max(1, round(_ENOUGH_VALUES / (observed + missing)))
        if counts.are_whole_times:
            count = max(count, min(round(_ENOUGH_TIMES / (_SHARE * steps)), _MOST_TRIALS_FOR_TIMES))
        return tuple(map(trial, range(min(count, _MOST_TRIALS))))

    def among(self, seen: np.ndarray, gaps: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """The holes (n, T) of the locations `numbers`: at most a third of each one's values."""
        holes, room = np.zeros_like(seen), np.count_nonzero(seen, axis=1) // 3
        rows = np.flatnonzero(gaps.any(axis=1))

        def add(rows: np.ndarray, wanted: np.ndarray) -> None:
            wanted &= seen[rows] & ~holes[rows]
            over = np.flatnonzero(np.count_nonzero(wanted, axis=1) > room[rows])
            wanted[over] &= wanted[over].cumsum(axis=1) <= room[rows[over], None]
            holes[rows] |= wanted
            room[rows] -= np.count_nonzero(wanted, axis=1)

        for donors in self.donors[:-1]:
            add(rows, gaps[rows].take(donors, axis=1))
        first = 0 if self.together else _uniform(numbers[rows], self.seed, 0)[:, None]
        chosen = (self.ranks >= first) & (self.ranks < first + self.share)
        chosen |= self.ranks < first + self.share - 1
        add(rows, gaps[rows].take(self.donors[-1], axis=1) & chosen)
        steps = seen.shape[1]
        expected = self.chance * steps
        for k in range(math.ceil(expected)):
            rows = np.flatnonzero(_uniform(numbers, self.seed, 1, k) < expected - k)
            starts = (_uniform(numbers[rows], self.seed, 2, k) * steps).astype(int)[:, None]
            add(rows, (np.arange(steps) >= starts) & (np.arange(steps) < starts + self.length))
        return holes


def _uniform(numbers: np.ndarray, *key: int) -> np.ndarray:
    """A uniform random number for each location, hashed from its number and `key` alone."""
    mixed = numbers.astype(np.uint64)
    for odd in np.random.default_rng(key).integers(1 << 64, size=3, dtype=np.uint64) | np.uint64(1):
        mixed = (mixed + odd) * odd
        mixed ^= mixed >> np.uint64(32)
    return mixed / 2.0**64
