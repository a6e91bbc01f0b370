"""Choosing between the two roots (section 3, step 3) without any p×p matrix.

The paper takes the root with the smaller ‖v‖², where v is a p-vector. With the panel Y (p × T)
and the candidate's residual series r, v is proportional to Y r. So ‖v‖² ∝ r'G r with G = Y'Y,
which is T × T and a sum over blocks of locations.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sdpd_dask.kernels.compiled import compiled, inlined
from sdpd_dask.kernels.estimation.moments import Roots
from sdpd_dask.kernels.status import fewest_pairs

SKETCH_SIZE = 128
UNDECIDED = 2
#: Scores in float32 must differ by this share of the most that they could be: 100 times its error.
ROUNDING = 1e-5


class Residuals(NamedTuple):
    """r_t = z_{t+1} − ρ z_t with z = y − λ0 u, for both candidates at some rows of y and u.

    Pairs that touch a gap give zero. The last value takes z_{T+1} = 0 for a complete series, whose
    Σ0 includes the last step, and is zero for any other. The series are made only where needed.
    """

    y: np.ndarray  #: (n, T)
    u: np.ndarray  #: (n, T)
    rows: np.ndarray
    lambda0: np.ndarray  #: (n, 2)
    rho: np.ndarray  #: (n, 2)

    def among(self, chosen: np.ndarray) -> "Residuals":
        return self._replace(rows=self.rows[chosen])

    def series(self, dtype: type = np.float64) -> np.ndarray:
        """As (len(rows), 2, T)."""
        r: np.ndarray = np.empty((len(self.rows), 2, self.y.shape[1]), dtype)
        _residuals(r, *self)
        return r


class Chooser(Protocol):
    def choices(self, residuals: Residuals) -> np.ndarray:
        """At each of their rows, the candidate that scores lower: 0 or 1, or `UNDECIDED`."""


class Selector(Chooser, Protocol):
    """One that has G, and so always decides."""

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        """x G, for rows x."""


def smaller_v(
    y: np.ndarray, u: np.ndarray, candidates: Roots, pairs: np.ndarray, chooser: Chooser
) -> tuple[np.ndarray, np.ndarray]:
    """λ0 and λ1 of the candidate with the smaller ‖v‖² at each location, or NaN if undecided."""
    (n, steps), (lambda0, lambda1) = y.shape, candidates[:2]
    two = np.flatnonzero((pairs >= fewest_pairs(steps)) & (lambda0[:, 0] != lambda0[:, 1]))
    rho = lambda1 * np.where(pairs == steps - 1, (steps - 2) / (steps - 1), 1.0)[:, None]
    choice = np.zeros(n, np.int8)
    choice[two] = chooser.choices(Residuals(y, u, two, lambda0, rho))
    chosen, known = 2 * np.arange(n) + (choice == 1), np.where(choice == UNDECIDED, np.nan, 1.0)
    return lambda0.take(chosen) * known, lambda1.take(chosen) * known


@inlined
def _residual_pair(
    r: np.ndarray, y: np.ndarray, u: np.ndarray, i: int, lambda0: np.ndarray, rho: np.ndarray
) -> None:
    """Both candidates' series at row i, in one sweep."""
    spatial, temporal = (lambda0[i, 0], lambda0[i, 1]), (rho[i, 0], rho[i, 1])
    last, one, gaps = np.uint64(y.shape[1] - 1), np.uint64(1), 0.0
    for t in range(last):
        y1, u1, y0, u0 = y[i, t + one], u[i, t + one], y[i, t], u[i, t]
        first = y1 - spatial[0] * u1 - temporal[0] * (y0 - spatial[0] * u0)
        other = y1 - spatial[1] * u1 - temporal[1] * (y0 - spatial[1] * u0)
        r[0, t], r[1, t] = first if first == first else 0.0, other if other == other else 0.0
        gaps += 0.0 if first == first else 1.0
    for j in range(2):
        r[j, last] = 0.0 if gaps else -temporal[j] * (y[i, last] - spatial[j] * u[i, last])


@compiled
def _residuals(
    r: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
    rows: np.ndarray,
    lambda0: np.ndarray,
    rho: np.ndarray,
) -> None:
    for k in range(len(rows)):
        _residual_pair(r[k], y, u, rows[k], lambda0, rho)


def as_instruments(y: np.ndarray) -> np.ndarray:
    """Zero the missing values of y in place. Only as an instrument may a gap count as zero."""
    np.copyto(y, 0.0, where=np.isnan(y))
    return y


class Bounds(NamedTuple):
    """The outer half of G's eigenpairs, in the order that narrows the range of the others fastest.

    A score is Σ value · (vector' r)². After k terms, the others add the rest of ‖r‖² times a
    number in that range. On most panels, a few terms part the two candidates' scores.
    """

    vectors: np.ndarray  #: (K, T) in float32.
    values: np.ndarray  #: (K,)
    rest: np.ndarray  #: (K + 1, 2): the lowest and the highest eigenvalue beyond the first k.

    @classmethod
    def of(cls, gram: np.ndarray) -> "Bounds":
        values, vectors = np.linalg.eigh(gram)
        values, low, high = np.maximum(values, 0.0), 0, len(gram) - 1
        order: list[int] = []
        rest = [(values[low], values[high])]
        while len(order) < len(gram) // 2:
            # Equal eigenvalues, like the zeros that a cycle leaves, narrow it only as a group.
            counts = np.arange(1, len(gram) // 2 - len(order) + 1)
            rises, falls = values[low + counts] - values[low], values[high] - values[high - counts]
            if (rises / counts).max() > (falls / counts).max():
                order.append(low)
                low += 1
            else:
                order.append(high)
                high -= 1
            rest.append((values[low], values[high]))
        return cls(vectors.T[order].astype(np.float32, order="C"), values[order], np.array(rest))

    def choices(self, residuals: Residuals, margin: float = 1.0) -> np.ndarray:
        """As a `Chooser`'s, where one score is surely over `margin` times the other."""
        found = np.full(len(residuals.rows), UNDECIDED, np.int8)
        work = np.empty((2, self.vectors.shape[1]), np.float32)
        _bound(found, work, *residuals, *self, margin)
        return found


@dataclass(frozen=True)
class GramSelector:
    """Exact selection through G. Bounds from its spectrum, if given, settle the clear cases."""

    gram: np.ndarray
    bounds: Bounds | None = None

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        return x @ self.gram

    def choices(self, residuals: Residuals) -> np.ndarray:
        found = np.full(len(residuals.rows), UNDECIDED, np.int8)
        if self.bounds is not None:
            found = self.bounds.choices(residuals)
        if len(close := np.flatnonzero(found == UNDECIDED)):
            # r1'G r1 − r2'G r2 = (r1 − r2)'G (r1 + r2): one product, not two.
            first, other = residuals.among(close).series().swapaxes(0, 1)
            found[close] = np.vecdot((first - other) @ self.gram, first + other) > 0
        return found


@compiled
def _bound(
    choices: np.ndarray,
    r: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
    rows: np.ndarray,
    lambda0: np.ndarray,
    rho: np.ndarray,
    vectors: np.ndarray,
    values: np.ndarray,
    rest: np.ndarray,
    margin: float,
) -> None:
    for row in range(len(rows)):
        _residual_pair(r, y, u, rows[row], lambda0, rho)
        first = other = np.float32(0)
        for t in range(r.shape[1]):
            first, other = first + r[0, t] * r[0, t], other + r[1, t] * r[1, t]
        # Of each candidate: its score so far, and what is left of its ‖r‖².
        known, left = (0.0, 0.0), (np.float64(first), np.float64(other))
        rounding = ROUNDING * margin**2 * rest[0, 1] * (left[0] + left[1])
        for k in range(len(values) if 1e-25 < left[0] + left[1] < 1e35 else 0):  # Float32's range.
            first = other = np.float32(0)
            for t in range(r.shape[1]):
                first, other = first + r[0, t] * vectors[k, t], other + r[1, t] * vectors[k, t]
            squares, low, high = (
                (np.float64(first) ** 2, np.float64(other) ** 2),
                rest[k + 1, 0],
                rest[k + 1, 1],
            )
            known = known[0] + values[k] * squares[0], known[1] + values[k] * squares[1]
            left = left[0] - squares[0], left[1] - squares[1]
            least = known[0] + low * left[0], known[1] + low * left[1]
            most = known[0] + high * left[0], known[1] + high * left[1]
            if least[1] > margin * most[0] + rounding or least[0] > margin * most[1] + rounding:
                choices[row] = least[0] > least[1]
                break
            if most[1] < margin * least[0] and most[0] < margin * least[1]:  # Surely close.
                break


@dataclass
class FactorSelector:
    """Selection by ‖B r‖², with B in blocks of rows: Y itself (exact), or its sketch."""

    blocks: Callable[[], Iterable[np.ndarray]]

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        return sum((x @ block.T @ block for block in self.blocks()), np.zeros_like(x))

    def choices(self, residuals: Residuals) -> np.ndarray:
        r = residuals.series()
        score = np.zeros(2 * len(r))
        for block in self.blocks():
            v = r.reshape(-1, r.shape[2]) @ block.T
            score += np.vecdot(v, v)
        return score[1::2] < score[::2]


class SketchSelector(FactorSelector):
    """With the sketch as its one block. Products in float32 settle all but near ties."""

    def __init__(self, sketch: np.ndarray) -> None:
        super().__init__(lambda: [sketch])
        self.single = sketch.T.astype(np.float32)

    def choices(self, residuals: Residuals) -> np.ndarray:
        r = residuals.series(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            v = (r.reshape(-1, r.shape[2]) @ self.single).astype(float)
            first, other = np.vecdot(v, v).reshape(-1, 2).T
            clear = (np.abs(first - other) > 1e-3 * (first + other)) & (first + other > 1e-50)
        second = other < first
        if not clear.all():
            second[~clear] = super().choices(residuals.among(~clear))
        return second


def sketch_signs(locations: np.ndarray) -> np.ndarray:
    """Rows of Ω as (n, SKETCH_SIZE) signs, hashed from location numbers so tiling cannot matter."""
    words = SKETCH_SIZE // 64
    x = locations.astype(np.uint64)[:, None] * np.uint64(words) + np.arange(words, dtype=np.uint64)
    x = (x + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)  # The SplitMix64 generator.
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return 2.0 * np.unpackbits(x.astype("<u8").view(np.uint8), axis=1) - 1.0
