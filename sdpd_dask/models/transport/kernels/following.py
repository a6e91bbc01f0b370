"""The test of whether the transport model can follow a field's motion.

Five points can follow only what moves less than the size of the field's features in a step, and
noise makes the features small. Either way the speed comes out too low, with a small error. The sign
of both is that slopes fade faster than levels do. So the test sets the autocorrelation of the
centred difference along an axis, the *slope memory*, against the model's memory.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: A scale is taken if slope memory over memory is at least this in a sample of the grid. The speed
#: is then at most about a tenth too low.
FOLLOWS = 0.8
#: A location is flagged if its own ratio, which is noisier, is clearly under this.
_FAILS = 0.7
#: With less memory than this there is nothing to follow, and the ratio is noise.
_LEAST_MEMORY = 0.2
#: If no scale passes, a blur is taken only if it raises the ratio by this much.
_WORTHWHILE = 0.2
#: A finer scale is as good if its ratio is within this of the best. On a field that has several
#: time scales the ratio hardly rises with the blur, and chance would choose among the scales.
_AS_GOOD = 0.06
#: Near an edge, more inflow than this takes over about a twentieth off the memory.
_MOST_INFLOW = 0.15

#: Gives each of some series a baseline of its own, as differences need where there are gaps.
Recentred = Callable[[np.ndarray], np.ndarray]


class Following(NamedTuple):
    """The medians over a sample of cells, at one scale."""

    memory: float
    slope_memory: float

    @property
    def ratio(self) -> float:
        """Minus infinity if there is nothing to follow."""
        return self.slope_memory / self.memory if self.memory > _LEAST_MEMORY else -np.inf

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, stencils: np.ndarray, recentred: Recentred | None = None) -> "Following":
        """From standardised anomalies (5, cells, T): each cell, then lower and higher x, and y."""
        own, near = stencils[0], stencils[1:]
        slopes = [_slope_memories(near[k], near[k + 1], recentred) for k in (0, 2)]
        # The drift hardly changes the memory, so the neighbours' mean can stand for the four sides.
        difference = np.nansum(near, axis=0) / np.sum(~np.isnan(near), axis=0) - own
        columns = np.stack([own[:, 1:], own[:, :-1], difference[:, :-1]], axis=1)
        columns = np.where(np.isnan(columns.sum(axis=1, keepdims=True)), 0, columns)
        (_, y1y, y1d), (_, yy, yd), (_, _, dd) = (columns @ columns.mT).transpose(1, 2, 0)
        memory = (y1y * dd - y1d * yd) / (yy * dd - yd**2)
        is_known = np.isfinite(memory) & (slopes[0][1] >= 4) & (slopes[1][1] >= 4)
        if is_known.sum() < 4:
            return cls(np.nan, np.nan)
        slope_memory = min(np.median(found[is_known]) for found, _ in slopes)
        return cls(float(np.median(memory[is_known])), float(slope_memory))


class ScaleChoice(NamedTuple):
    """What the sample says about the scales, in cells."""

    finest: float = 0.0  #: The finest at which the model can follow the motion.
    too_fine: float = -1.0  #: The coarsest below that at which it clearly cannot, if any.

    @classmethod
    def among(cls, ratios: dict[float, float]) -> "ScaleChoice":
        """From the ratios at rising scales, of which only the last can have passed."""
        best = max(ratios.values(), default=-np.inf)
        if best < FOLLOWS and best < max(ratios.get(0, 0), 0.3) + _WORTHWHILE:
            return cls()
        finest = min(scale for scale, ratio in ratios.items() if ratio >= best - _AS_GOOD)
        failed = (scale for scale, ratio in ratios.items() if scale < finest and ratio < _FAILS)
        return cls(finest, max(failed, default=-1.0))


def _slope_memories(
    lower: np.ndarray, higher: np.ndarray, recentred: Recentred | None
) -> tuple[np.ndarray, np.ndarray]:
    if recentred is not None:
        lower, higher = np.zeros_like(lower), recentred(higher - lower)
    return _autocorrelations(lower, higher)


@compiled
def _autocorrelations(lower: np.ndarray, higher: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row of higher − lower: its slope on its last value, and the pairs behind that."""
    slopes, pairs = np.empty(len(lower)), np.empty(len(lower))
    for i in range(len(lower)):
        low, high, cross, squares, count = lower[i], higher[i], 0.0, 0.0, 0.0
        for t in range(len(low) - 1):
            now, before = high[t + 1] - low[t + 1], high[t] - low[t]
            is_seen = not np.isnan(now + before)
            cross += now * before if is_seen else 0.0
            squares += before * before if is_seen else 0.0
            count += 1.0 if is_seen else 0.0
        slopes[i], pairs[i] = cross / squares, count if squares > 0 else 0.0
    return slopes, pairs


def evidence(
    differences: np.ndarray, memory: np.ndarray, recentred: Recentred | None
) -> np.ndarray:
    """What locations pool for the test, from their differences (4, n, T): (n, 2 axes, 3).

    The last axis has the number of pairs, and that times the slope memory and times the memory.
    """
    found = np.zeros((len(memory), 2, 3), np.float32)
    for axis in range(2):
        slopes, pairs = _slope_memories(differences[2 * axis], differences[2 * axis + 1], recentred)
        is_known = (pairs >= 4) & np.isfinite(memory)
        weighted = pairs * [np.ones(len(pairs)), np.clip(slopes, -1, 1), np.clip(memory, -1, 1)]
        found[is_known, axis] = weighted.T[is_known]
    return found


@np.errstate(all="ignore")
def is_unresolved(pooled: np.ndarray, is_too_fine: bool) -> np.ndarray:
    """Where the pooled `evidence` shows that the model cannot follow the motion.

    If the sample has shown that this scale `is_too_fine`, the burden of proof is the other way
    round: a flow that is much too fast leaves no memory at all, just as white noise does.
    """
    pairs, (slope_memory, memory) = pooled[..., 0], (pooled[..., 1:] / pooled[..., :1]).T.mT
    error = np.sqrt((1 - slope_memory**2) / pairs)
    has_memory = memory > np.maximum(_LEAST_MEMORY, 2 / np.sqrt(pairs))
    if is_too_fine:
        return ((pairs > 0) & ~(has_memory & (slope_memory - error > FOLLOWS * memory))).any(axis=1)
    least = memory - np.sqrt((1 - memory**2) / pairs)
    return (has_memory & (slope_memory + error < _FAILS * least)).any(axis=1)


def is_fed_from_outside(drift: np.ndarray, memory: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Where much of a blurred value has just flowed in over an edge, and so cannot be predicted.

    `drift` is (n, 2) in cells, and `edges` points inwards, with the size of the blur's cut there.
    """
    return np.vecdot(np.nan_to_num(drift), edges) > _MOST_INFLOW * np.maximum(memory, _LEAST_MEMORY)
