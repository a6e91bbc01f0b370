"""The classic model's covariance where the errors' variance differs over locations and over time.

With σ² concentrated out, the coefficients solve Σ x_it e_it = 0, for x = (Wy − h e, Z). Here h is
the mean diagonal of H, in the notation of `likelihood`. Their covariance is A⁻¹ B A⁻¹, and B has
two estimates:

- White's (1980), from each x_it e_it. It needs no long record, but takes the errors as independent.
- That from each period's sum of scores. It allows any correlation between locations, but is noisy
  if the periods are few, or if a few turbulent ones outweigh the rest.

The larger of the two is used, direction by direction. Unequal variances also bias λ0 (Lin and Lee
2010). More times do not mend that, so the square of that bias is added.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.special import chdtrc

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.models.classic.kernels.likelihood import (
    ClassicLikelihood,
    scaled_inverse,
    shares_left,
)

#: The residuals call for robust errors if a test of equal variances rejects at this level, or if
#: weighting by e² raises a regressor's sum of squares by this factor.
LEVEL, EXCESS = 0.01, 1.2


class ResidualSums(NamedTuple):
    """Sums over the locations, of the scores (e², x e) in units of σ². x has k columns."""

    scores: np.ndarray  #: (1 + k, T): each period's sum.
    products: np.ndarray  #: (1 + k, 1 + k): the lower triangle of their sums of products.


@compiled
def add_scores(
    columns: np.ndarray,
    time_effects: np.ndarray,
    theta: np.ndarray,
    mean_diagonal: float,
    sums: ResidualSums,
) -> np.ndarray:
    """Add some locations' scores to `sums`, and give each one's sum of e² / σ².

    `columns` is (y, Wy, Z) as (1 + k, n, T), and `time_effects` (1 + k, T) is taken from it first.
    A location whose series is all zero is unusable, and is skipped.
    """
    width, size, periods = columns.shape
    squares, scores, e = np.zeros(size), np.empty((width, periods)), np.empty(periods)
    for i in range(size):
        if not columns[0, i].any() and not columns[2, i].any():
            continue
        for a in range(width):
            row, column, effect = scores[a], columns[a, i], time_effects[a]
            for t in range(periods):
                row[t] = column[t] - effect[t]
        y, lag = scores[0], scores[1]
        for t in range(periods):
            e[t] = y[t]
        for a in range(1, width):
            row, coefficient = scores[a], theta[a - 1]
            for t in range(periods):
                e[t] -= coefficient * row[t]
        precision = 1 / theta[-1]
        for t in range(periods):
            y[t] = e[t]
            lag[t] -= mean_diagonal * e[t]
        for a in range(width):
            row, by_period = scores[a], sums.scores[a]
            for t in range(periods):
                row[t] *= e[t] * precision
                by_period[t] += row[t]
            for b in range(a + 1):
                other, total = scores[b], 0.0
                for t in range(periods):
                    total += row[t] * other[t]
                sums.products[a, b] += total
        squares[i] = scores[0].sum()
    return squares


@dataclass(frozen=True)
class UnequalVariances:
    """What a fit's residuals say about their variances, and the covariance that allows for them."""

    fit: ClassicLikelihood
    theta: np.ndarray
    sums: ResidualSums
    squares: np.ndarray  #: (p,) each usable location's sum of e² / σ².

    @property
    def _values(self) -> int:
        return len(self.squares) * self.sums.scores.shape[1]

    @cached_property
    def _mean_square(self) -> float:
        """The mean of e² / σ². It is under one, since the effects take up some of the errors."""
        return float(self.squares.sum() / self._values)

    @cached_property
    def _by_location(self) -> np.ndarray:
        """Each location's variance over the mean variance."""
        return self.squares / self.squares.mean()

    @cached_property
    def _by_period(self) -> np.ndarray:
        """Each period's variance over the mean, but for any that the cycle fits exactly."""
        left = shares_left(self.fit.seasons)
        variances = self.sums.scores[0, left > 1e-6] / left[left > 1e-6]
        return variances / variances.mean()

    @cached_property
    def kurtosis(self) -> float:
        """The residuals' excess kurtosis."""
        return float(self.sums.products[0, 0] / self._values / self._mean_square**2 - 3)

    @cached_property
    def _weighted(self) -> np.ndarray:
        """Σ x x' e² / σ⁴, scaled so that equal variances would make it Σ x x' / σ²."""
        lower = self.sums.products[1:, 1:]
        return (lower + np.tril(lower, -1).T) / self._mean_square

    def are_evident(self) -> bool:
        """Whether the variance differs by location, by period, or with the size of a regressor.

        The first two are Koenker's (1981) tests, which do not assume normal errors.
        """
        spread = self.kurtosis + 2
        for variances, each in (
            (self._by_location, self.fit.periods - 1),
            (self._by_period, self.fit.locations),
        ):
            statistic = each * np.sum((variances - 1) ** 2) / max(spread, 1e-9)
            if chdtrc(len(variances) - 1, statistic) < LEVEL:
                return True
        usual = self.fit.cross.diagonal()[2:] / self.theta[-1]
        return bool(np.any(self._weighted.diagonal()[1:] > EXCESS * usual))

    @cached_property
    def _inverse(self) -> np.ndarray:
        """A⁻¹, from the observed curvature of the likelihood, in which no variance is assumed."""
        curvature = self.fit.cross[1:, 1:] / self.theta[-1]
        mean = self.fit.mean_diagonal(self.theta[0])
        curvature[0, 0] += self.fit.count * (self.fit.mean_diagonal(self.theta[0], 2) - 2 * mean**2)
        return scaled_inverse(curvature)

    def _white(self) -> np.ndarray:
        """B for independent errors.

        Neighbours' errors move each other's Wy, which adds Σ H_ij H_ji σ_i² σ_j² over i ≠ j. For
        that, a variance is taken as the location's factor times the period's.
        """
        fit, lambda0, own = self.fit, self.theta[0], self._by_location
        links = fit.weights.power(2)
        in_space = own @ (links @ own) / links.sum()
        # Pairs of different locations, so that noise in a period's variance does not count.
        pairs = np.sum(self.sums.scores[0] ** 2) - self.sums.products[0, 0]
        expected = self.squares.sum() ** 2 - self.squares @ self.squares
        in_time = self.sums.scores.shape[1] * pairs / expected
        mutual = fit.mean_diagonal(lambda0, 2) - fit.mean_diagonal(lambda0) ** 2
        white = self._weighted.copy()
        white[0, 0] += fit.count * max(mutual, 0) * in_space * in_time
        return white

    def _by_periods(self) -> np.ndarray:
        """B for errors that may be correlated within a period.

        Removing the effects gives the scores a mean (Nickell's bias). It follows the period's
        variance, and is smaller near both ends of the record. That is no noise, and is taken out.
        """
        squares, scores = self.sums.scores[0] / self.sums.scores[0].mean(), self.sums.scores[1:].T
        fading = np.clip(self.theta[1], -1, 1) ** np.arange(len(scores))
        shapes = [np.ones(len(scores)), squares, squares * (fading + fading[::-1])]
        if self.fit.seasons.terms > 1:
            shapes.append(shares_left(self.fit.seasons))
        means = np.column_stack(shapes)
        fitting = np.linalg.pinv(means, rtol=1e-8)
        # That takes some noise too, most of all from the turbulent periods, which is put back.
        leverage = np.minimum(np.vecdot(means, fitting.T), 0.5)
        scores = (scores - means @ (fitting @ scores)) / np.sqrt(1 - leverage[:, None])
        return scores.T @ scores / self._mean_square

    def _variance_of_sigma2(self) -> float:
        """That of the mean of e² / σ², about the mean variance of these locations and periods.

        A lasting change of variance is no error of that mean, but a period's passing turbulence is.
        The products of successive differences count only the latter.
        """
        periods, size = self.fit.periods, len(self.squares)
        within = self.kurtosis + 3 - self._by_location @ self._by_location / size
        independent = within / self.fit.locations / max(periods - 2, 1)
        steps = np.diff(self._by_period)
        return max(independent, -(steps[1:] @ steps[:-1]) / max(len(steps) - 1, 1) / periods)

    @cached_property
    def bias(self) -> np.ndarray:
        """The coefficients' bias, since λ0's score has the mean T Σ (H_ii − h) σ_i² / σ²."""
        diagonal = self.fit.diagonal(self.theta[0])
        return self._inverse[0] * self.fit.periods * (diagonal @ (self._by_location - 1))

    def covariance(self) -> np.ndarray:
        """That of θ. The error of σ² is its own, less 2 h σ² times that of λ0."""
        middle = _larger(self._white(), self._by_periods())
        coefficients = self._inverse @ middle @ self._inverse + np.outer(self.bias, self.bias)
        to_theta, mean = np.eye(len(self.theta)), self.fit.mean_diagonal(self.theta[0])
        to_theta[-1, [0, -1]] = -2 * mean * self.theta[-1], self.theta[-1]
        apart = scipy.linalg.block_diag(coefficients, self._variance_of_sigma2())
        return to_theta @ apart @ to_theta.T


def _larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In the basis that makes both matrices diagonal, the larger of each pair of entries."""
    scale = np.outer(*[np.sqrt(first.diagonal())] * 2)
    first = first / scale + 1e-12 * np.eye(len(first))
    ratios, basis = scipy.linalg.eigh(second / scale, first)
    back = first @ basis
    return (back * np.maximum(ratios, 1)) @ back.T * scale
