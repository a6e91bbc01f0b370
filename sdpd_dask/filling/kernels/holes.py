"""Holes: observed values that are hidden for a trial, in the shape of the panel's own gaps."""

import math
from typing import NamedTuple

import numpy as np

#: The share of the observed values that one trial hides.
_SHARE = 0.08
#: Rare gaps are copied to this many other times at most, and then runs are added at random.
_MOST_COPIES, _ENOUGH_HOLES = 24, 1000
#: A small panel is tried several times with other holes, until about so many values were used.
_ENOUGH_VALUES, _MOST_TRIALS = 100_000, 6
#: Holes at one time err alike. If the gaps are whole times, a few trials hide about so many.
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
        """Whether the starts vary from step to step twice as much as they would by chance."""
        later = self.starts[1:].astype(float)
        return bool(np.mean(np.diff(later) ** 2) / 2 > 2 * later.mean())


class Holes(NamedTuple):
    """One trial. Where a series gets its holes depends on nothing but that series."""

    #: (copies, T): a value is hidden if its series has a gap at that other time.
    donors: np.ndarray
    #: The last copy is made only in a share of some windows of time: those of the lowest `ranks`.
    ranks: np.ndarray
    share: float
    #: Whether all series use the same windows, which keeps the shape of clouds. If they need
    #: not, the holes are spread out, and so are hardly harder to fill than the gaps.
    together: bool
    #: Further runs: their length, and the chance that one starts at a value.
    run: int
    chance: float
    seed: int

    @classmethod
    def trials(cls, counts: GapCounts) -> tuple["Holes", ...]:
        """The trials for series that have these counts, among them at least one gap."""
        observed, missing = int(counts.observed.sum()), int(counts.missing.sum())
        steps = len(counts.starts)
        longest = max(1, steps // 8)
        run = min(round(missing / int(counts.starts.sum())), longest)
        # A window's ends cut gaps short. For whole times, nothing else makes up for that.
        window = np.arange(steps) // min(run * (5 if counts.are_whole_times else 1), longest)
        windows = int(window[-1]) + 1
        copies = min(_SHARE * (observed + missing) / missing, _MOST_COPIES)
        lacking = max(min(_SHARE * observed, _ENOUGH_HOLES) - _MOST_COPIES * missing, 0)

        def trial(seed: int) -> Holes:
            rng = np.random.default_rng(seed)
            shifts = rng.integers(longest, steps - longest, (math.ceil(copies), windows))
            donors = (np.arange(steps) + shifts[:, window]) % steps
            ranks, share = (rng.permutation(windows) / windows)[window], copies + 1 - len(donors)
            return cls(
                donors, ranks, share, counts.come_together, run, lacking / run / observed, seed
            )

        count = max(1, round(_ENOUGH_VALUES / (observed + missing)))
        if counts.are_whole_times:
            count = max(count, min(round(_ENOUGH_TIMES / (_SHARE * steps)), _MOST_TRIALS_FOR_TIMES))
        return tuple(map(trial, range(min(count, _MOST_TRIALS))))

    def among(self, seen: np.ndarray, gaps: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Where the series with these `numbers` have holes, at most a third of their values."""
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
            add(rows, (np.arange(steps) >= starts) & (np.arange(steps) < starts + self.run))
        return holes


def _uniform(numbers: np.ndarray, *key: int) -> np.ndarray:
    """A random fraction for each location, the same whichever others are asked for with it."""
    mixed = numbers.astype(np.uint64)
    for odd in np.random.default_rng(key).integers(1 << 64, size=3, dtype=np.uint64) | np.uint64(1):
        mixed = (mixed + odd) * odd
        mixed ^= mixed >> np.uint64(32)
    return mixed / 2.0**64
