"""The Gram matrix G = Y'Y of the whole panel Y (p × T), in the forms that fit in memory.

Some estimators use every lagged series of the panel as an instrument. They need the instruments
only through G, which is T × T and a sum over locations. It serves the stationary model's choice
between two roots, and the generalized model with all equations.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

#: The number of rows of a sketch Ω'Y, where Ω holds random signs.
SKETCH_SIZE = 128


class Eigenpairs(NamedTuple):
    """Half of G's eigenpairs, from which a quadratic form r'G r is bounded without computing it.

    r'G r = Σ value · (vector' r)². After k terms, the others add what is left of ‖r‖², times a
    number between the lowest and the highest eigenvalue that remain. The pairs are in the order
    that narrows this range fastest.
    """

    vectors: np.ndarray  #: (K, T) in float32.
    values: np.ndarray  #: (K,)
    rest: np.ndarray  #: (K + 1, 2): the lowest and the highest eigenvalue beyond the first k.

    @classmethod
    def of(cls, gram: np.ndarray) -> "Eigenpairs":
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


class GramMatrix(NamedTuple):
    """G itself."""

    matrix: np.ndarray
    eigenpairs: Eigenpairs | None = None

    def times(self, x: np.ndarray) -> np.ndarray:
        """x G, for rows x."""
        return x @ self.matrix


class GramFactor(NamedTuple):
    """G as B'B. The factor B is the panel itself, which is exact, or its sketch."""

    #: Gives B, some rows at a time.
    strips: Callable[[], Iterable[np.ndarray]]
    is_sketch: bool = False

    def times(self, x: np.ndarray) -> np.ndarray:
        """x G, for rows x."""
        return sum((x @ strip.T @ strip for strip in self.strips()), np.zeros_like(x))


Gram = GramMatrix | GramFactor


def sketch_signs(locations: np.ndarray) -> np.ndarray:
    """Rows of Ω as (n, SKETCH_SIZE) signs, hashed from location numbers so tiling cannot matter."""
    words = SKETCH_SIZE // 64
    x = locations.astype(np.uint64)[:, None] * np.uint64(words) + np.arange(words, dtype=np.uint64)
    x = (x + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)  # The SplitMix64 generator.
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return 2.0 * np.unpackbits(x.astype("<u8").view(np.uint8), axis=1) - 1.0
