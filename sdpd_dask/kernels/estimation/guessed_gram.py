"""Choosing roots before G is whole, by a guess at it that is checked afterwards.

Say that every score under G is between a and b times that under the guess. A choice that the guess
makes by a factor of b/a or more is then G's choice too.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from sdpd_dask.kernels.estimation.root_choice import ROUNDING, Bounds, Residuals

#: With a wider margin, too many choices would be left open for a guess to pay.
WIDEST_MARGIN = 2.5
_NARROWEST_MARGIN = 1.25


class Guess(NamedTuple):
    gram: np.ndarray
    bounds: Bounds
    #: A root is chosen only if the other scores so many times as much.
    margin: float

    @classmethod
    def of(cls, first: np.ndarray, second: np.ndarray) -> "Guess | None":
        """From the Gram matrices of two parts of the panel, unless they are too unlike.

        If the parts differ only by chance, their sum differs from the whole by about the square
        root of their mismatch. The margin allows for somewhat more.
        """
        margin = max(mismatch(first, second) ** 0.65, _NARROWEST_MARGIN)
        if margin > WIDEST_MARGIN:
            return None
        gram = (first + second) / np.trace(first + second)
        return cls(gram, Bounds.of(gram), margin)

    def choices(self, residuals: Residuals) -> np.ndarray:
        return self.bounds.choices(residuals, self.margin)

    def holds_for(self, gram: np.ndarray) -> bool:
        """Whether each choice that it makes is that of this G."""
        return mismatch(self.gram, gram) <= self.margin


def mismatch(guess: np.ndarray, gram: np.ndarray) -> float:
    """The factor b/a, or infinity if either matrix is empty.

    Both are singular, so a little of the identity is added to each. `Bounds` allows for as much.
    """
    if not (0 < np.trace(guess) < np.inf and 0 < np.trace(gram) < np.inf):
        return np.inf
    guess, gram = guess / np.trace(guess), gram / np.trace(gram)
    ridge = ROUNDING * np.linalg.eigvalsh(guess)[-1] * np.eye(len(gram))
    try:
        ratios = scipy.linalg.eigvalsh(gram + ridge, guess + ridge)
    except np.linalg.LinAlgError:
        return np.inf
    return ratios[-1] / ratios[0] if ratios[0] > 0 else np.inf
