"""Choosing between the two roots (section 3, step 3) without any p×p matrix.

The paper takes the root with the smaller ‖v‖², where v is a p-vector. With the panel Y (p × T)
and the candidate's residual series r, v is proportional to Y r. So ‖v‖² ∝ r'G r with G = Y'Y,
which is T × T and a sum over blocks of locations.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.estimation.moments import Roots
from sdpd_dask.kernels.status import fewest_pairs

SKETCH_SIZE = 128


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


class Selector(Protocol):
    def prefers_second(self, residuals: Residuals) -> np.ndarray:
        """At each of their rows, whether the second candidate scores lower."""

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        """x G, for rows x."""


def smaller_v(
    y: np.ndarray, u: np.ndarray, candidates: Roots, pairs: np.ndarray, selector: Selector
) -> tuple[np.ndarray, np.ndarray]:
    """λ0 and λ1 of the candidate with the smaller ‖v‖², at each location."""
    (n, steps), (lambda0, lambda1) = y.shape, candidates[:2]
    two = np.flatnonzero((pairs >= fewest_pairs(steps)) & (lambda0[:, 0] != lambda0[:, 1]))
    rho = lambda1 * np.where(pairs == steps - 1, (steps - 2) / (steps - 1), 1.0)[:, None]
    choice = np.zeros(n, np.intp)
    choice[two] = selector.prefers_second(Residuals(y, u, two, lambda0, rho))
    return lambda0[np.arange(n), choice], lambda1[np.arange(n), choice]


@compiled
def _residual(out: np.ndarray, y: np.ndarray, u: np.ndarray, lambda0: float, rho: float) -> None:
    y_next, y_now, u_next, u_now, gaps = y[1:], y[:-1], u[1:], u[:-1], 0
    for t in range(len(y_now)):
        value = y_next[t] - lambda0 * u_next[t] - rho * (y_now[t] - lambda0 * u_now[t])
        gaps += value != value
        out[t] = value if value == value else 0.0
    out[-1] = 0.0 if gaps else -rho * (y[-1] - lambda0 * u[-1])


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
        i = rows[k]
        for j in range(2):
            _residual(r[k, j], y[i], u[i], lambda0[i, j], rho[i, j])


def as_instruments(y: np.ndarray) -> np.ndarray:
    """Zero the missing values of y in place. Only as an instrument may a gap count as zero."""
    np.copyto(y, 0.0, where=np.isnan(y))
    return y


class Bounds(NamedTuple):
    """G's outlying eigenpairs, and the range of its other eigenvalues."""

    vectors: np.ndarray  #: (k, T)
    values: np.ndarray  #: (k,)
    rest: np.ndarray  #: (2,) lowest and highest

    @classmethod
    def of(cls, gram: np.ndarray) -> "Bounds":
        """Split off the eigenpairs, from either end, that leave the narrowest range.

        Each costs time, so as few are taken as leave it within a quarter of what T/16 would.
        """
        values, vectors = np.linalg.eigh(gram)
        steps, choices = len(values), []
        for k in range(1, max(2, steps // 16) + 1):
            lows, highs = np.maximum(values[: k + 1], 0.0), values[steps - k - 1 :]
            ratios = lows / np.maximum(highs, np.finfo(float).tiny)
            choices.append((ratios.max(), k, int(ratios.argmax())))
        _, k, bottom = next(choice for choice in choices if choice[0] >= 0.8 * choices[-1][0])
        outlying = np.r_[:bottom, steps - k + bottom : steps]
        rest = np.array([max(values[bottom], 0.0), values[steps - k - 1 + bottom]])
        return cls(np.ascontiguousarray(vectors.T[outlying]), values[outlying], rest)


@dataclass(frozen=True)
class GramSelector:
    """Exact selection through G. Bounds from its spectrum, if given, settle the clear cases."""

    gram: np.ndarray
    bounds: Bounds | None = None

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        return x @ self.gram

    def prefers_second(self, residuals: Residuals) -> np.ndarray:
        verdict = np.zeros(len(residuals.rows), np.int8)
        if self.bounds is not None:
            rounding = 1e-10 * max(self.bounds.values.max(), self.bounds.rest[1])
            _bound(verdict, np.empty(len(self.gram)), *residuals, *self.bounds, rounding)
        second, close = verdict > 0, np.flatnonzero(verdict == 0)
        # r1'G r1 − r2'G r2 = (r1 − r2)'G (r1 + r2): one product, not two.
        first, other = residuals.among(close).series().swapaxes(0, 1)
        second[close] = np.vecdot((first - other) @ self.gram, first + other) > 0
        return second


@compiled
def _bound(
    verdict: np.ndarray,
    r: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
    rows: np.ndarray,
    lambda0: np.ndarray,
    rho: np.ndarray,
    vectors: np.ndarray,
    values: np.ndarray,
    rest: np.ndarray,
    rounding: float,
) -> None:
    """1 where the second score is surely the lower, −1 where the first is, and else 0."""
    for row in range(len(rows)):
        i, low, high = rows[row], 0.0, 0.0
        for j in range(2):
            _residual(r, y[i], u[i], lambda0[i, j], rho[i, j])
            length = known = covered = 0.0
            for t in range(len(r)):
                length += r[t] * r[t]
            for k in range(len(values)):
                vector, along = vectors[k], 0.0
                for t in range(len(r)):
                    along += r[t] * vector[t]
                known += values[k] * along * along
                covered += along * along
            first_low, first_high = low, high
            low = known + rest[0] * (length - covered) - rounding * length
            high = known + rest[1] * (length - covered) + rounding * length
        verdict[row] = 1 if high < first_low else -1 if first_high < low else 0


@dataclass
class FactorSelector:
    """Selection by ‖B r‖², with B in blocks of rows: Y itself (exact), or its sketch."""

    blocks: Callable[[], Iterable[np.ndarray]]

    def times_gram(self, x: np.ndarray) -> np.ndarray:
        return sum((x @ block.T @ block for block in self.blocks()), np.zeros_like(x))

    def prefers_second(self, residuals: Residuals) -> np.ndarray:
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

    def prefers_second(self, residuals: Residuals) -> np.ndarray:
        r = residuals.series(np.float32)
        with np.errstate(over="ignore", invalid="ignore"):
            v = (r.reshape(-1, r.shape[2]) @ self.single).astype(float)
            first, other = np.vecdot(v, v).reshape(-1, 2).T
            clear = (np.abs(first - other) > 1e-3 * (first + other)) & (first + other > 1e-50)
        second = other < first
        if not clear.all():
            second[~clear] = super().prefers_second(residuals.among(~clear))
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
