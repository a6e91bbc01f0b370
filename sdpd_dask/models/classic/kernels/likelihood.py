"""The classic SDPD model by quasi-maximum likelihood (Yu, de Jong and Lee 2008).

    y_t = λ0 W y_t + λ1 y_{t−1} + λ2 W y_{t−1} + X_t β + c (+ a_t) + v_t

Columns are always in the order y, Wy, then Z = (y_{t−1}, W y_{t−1}, X). Parameters are in the
order θ = (λ0, λ1, λ2, β, σ²). S = I − λ0 W and H = W S⁻¹. The time effects a_t are removed as by
Lee and Yu (2010).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.optimize import brentq
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, SolveError
from sdpd_dask.kernels.dynamics.solvers import Pencil
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.models.classic.kernels.spectrum import EXACT_LIMIT, Spectrum

#: Beyond these shares of their range, λ0 and `long_run` need more than the traces of W's powers.
EDGE, LONG_RUN_EDGE = 0.9, 0.97


@dataclass(frozen=True)
class ClassicLikelihood:
    cross: np.ndarray  #: The cross products of the columns, with the effects removed.
    weights: csr_array
    spectrum: Spectrum
    seasons: Seasons  #: What is removed at each location, over the T periods after the lag.
    twoways: bool
    #: The columns Z themselves as (k, p, T), for the exact information. Without them, the
    #: observed (Wy)'(Wy) and Z'Wy stand for their expectations, which needs no solve.
    regressors: np.ndarray | None = None

    @property
    def locations(self) -> int:
        return self.weights.shape[0] - self.twoways

    @cached_property
    def periods(self) -> int:
        """T, less one for each term of a cycle or trend. The mean's is left to the correction."""
        return len(self.seasons.of_step) - self.seasons.terms + 1

    @property
    def count(self) -> int:
        return self.locations * self.periods

    @cached_property
    def _regressions(self) -> tuple[np.ndarray, np.ndarray]:
        """y and Wy on Z: the coefficients, and the cross products of the residuals."""
        size = np.sqrt(self.cross.diagonal()[2:])
        with np.errstate(invalid="ignore"):
            scaled = np.nan_to_num(self.cross[2:, 2:] / np.outer(size, size))
        if np.linalg.eigvalsh(scaled)[0] < 1e-12:
            raise InputError(
                "the regressors are collinear once the effects are removed: drop any covariate "
                "that is constant in time (or in space, with twoways), repeats another, or is "
                "just the cycle or trend that is removed"
            )
        fitted = np.linalg.solve(scaled, self.cross[2:, :2] / size[:, None]) / size[:, None]
        return fitted, self.cross[:2, :2] - self.cross[:2, 2:] @ fitted

    def _squares(self, lambda0: float) -> float:
        residual = self._regressions[1]
        return residual[0, 0] - 2 * lambda0 * residual[0, 1] + lambda0**2 * residual[1, 1]

    @cached_property
    def _effective(self) -> Spectrum:
        return self.spectrum.without_unit_root() if self.twoways else self.spectrum

    def value(self, lambda0: float) -> float:
        """The log-likelihood, concentrated on λ0."""
        variance = self._squares(lambda0) / self.count
        fit = -self.count / 2 * (np.log(2 * np.pi * variance) + 1)
        return float(
            fit + self.periods * self._effective.trace(lambda w: np.log(np.abs(1 - lambda0 * w)))
        )

    def _slope(self, lambda0: float) -> float:
        residual = self._regressions[1]
        gain = self.count * (residual[0, 1] - lambda0 * residual[1, 1]) / self._squares(lambda0)
        return gain - self.periods * self._effective.trace(lambda w: w / (1 - lambda0 * w))

    def maximum(self) -> tuple["ClassicLikelihood", np.ndarray]:
        """θ, and the likelihood whose spectrum was made precise around it."""
        theta = self._maximise()
        sharper = self.sharpened(theta)
        return (self, theta) if sharper is self else sharper.maximum()

    def _maximise(self) -> np.ndarray:
        low, high = (1 - 1e-9) * np.array(self.spectrum.limits)
        grid = np.r_[np.linspace(low, 0, 100, endpoint=False), np.linspace(0, high, 101)]
        best = int(np.argmax([self.value(x) for x in grid]))
        lambda0, left, right = grid[best], grid[max(best - 1, 0)], grid[min(best + 1, 200)]
        if self._slope(left) > 0 > self._slope(right):
            lambda0 = brentq(self._slope, left, right, xtol=1e-14 * min(high, -low))
        rest = self._regressions[0] @ [1, -lambda0]
        return np.r_[lambda0, rest, self._squares(lambda0) / self.count]

    def sharpened(self, theta: np.ndarray) -> "ClassicLikelihood":
        """With a spectrum that is precise where θ needs it; itself if no more can be done."""
        lambda0, lambda1, lambda2 = theta[:3]
        # A root of the process reaches −1 where this leaves the range, and 1 where `long_run` does.
        alternating = (lambda0 - lambda2) / (1 + lambda1)
        spectrum = self.spectrum.sharpened(lambda0, EDGE).sharpened(long_run(theta), LONG_RUN_EDGE)
        spectrum = spectrum.sharpened(alternating, LONG_RUN_EDGE, range_only=True)
        return self if spectrum is self.spectrum else replace(self, spectrum=spectrum)

    def largest_root(self, theta: np.ndarray) -> float:
        """The process is stable if this is under one."""
        values = self._effective.outer
        return float(np.abs((theta[1] + theta[2] * values) / (1 - theta[0] * values)).max())

    def has_long_run(self, theta: np.ndarray) -> bool:
        """With time effects a stable fit may still have none, since they hide the common root."""
        return self.largest_root(theta) < 1 and long_run(theta) < self.spectrum.limits[1]

    def mean_diagonal(self, lambda0: float, power: int = 1) -> float:
        """That of H, or of a power of H."""
        return self._effective.trace(lambda w: (w / (1 - lambda0 * w)) ** power) / self.locations

    def _dense_h(self, lambda0: float) -> np.ndarray:
        dense = self.weights.toarray()
        return np.linalg.solve(np.eye(len(dense)) - lambda0 * dense, dense)

    def diagonal(self, lambda0: float) -> np.ndarray:
        """H's diagonal. For a large W it is taken as proportional to its first term, λ0 W²."""
        if self.weights.shape[0] <= EXACT_LIMIT:
            h = self._dense_h(lambda0)
            return h.diagonal() - self.twoways * h.mean(axis=0)
        returns = self.weights.multiply(self.weights.T).sum(axis=1)
        return returns * self.mean_diagonal(lambda0) / (returns.mean() or 1)

    def _information(self, theta: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The information for one observation, the mean of H_ii, and the mean of H_ii²."""
        lambda0, delta, sigma2, p = theta[0], theta[1:-1], theta[-1], self.locations
        mean, traces = self.mean_diagonal(lambda0), p * self.mean_diagonal(lambda0, 2)
        excess = self.twoways * max(0, 2 * lambda0 - 1)
        diagonal = mean + (self.twoways - excess) / (1 - lambda0) / p
        squares = diagonal**2
        cross = self.cross[1:, 1:].copy()
        if self.regressors is not None:
            h = self._dense_h(lambda0)
            squares = ((h.diagonal() - excess * h.mean(axis=0)) ** 2).sum() / p
            if self.twoways:
                h -= h.mean(axis=0)
            expected = h @ np.tensordot(delta, self.regressors, 1)
            cross[0, 1:] = cross[1:, 0] = np.tensordot(self.regressors, expected)
            cross[0, 0] = (expected**2).sum()
            traces += (h**2).sum()
        information = np.zeros((len(theta),) * 2)
        information[:-1, :-1] = cross / (self.count * sigma2)
        information[0, 0] += traces / p
        information[0, -1] = information[-1, 0] = mean / sigma2
        information[-1, -1] = 1 / (2 * sigma2**2)
        return information, diagonal, squares

    def corrected(self, theta: np.ndarray) -> np.ndarray:
        """θ less its bias of order 1/T, which holds for a stable process only."""
        lambda0, lambda1, lambda2 = theta[:3]

        extra = _overlaps(self.seasons) - 1

        def trace(power: int, with_h: bool) -> float:
            def function(w: np.ndarray) -> np.ndarray:
                root = (lambda1 + lambda2 * w) / (1 - lambda0 * w)
                echoes = 1 / (1 - root) + polyval(root / np.maximum(np.abs(root), 1), extra)
                return echoes * (w / (1 - lambda0 * w)) ** with_h * w**power / (1 - lambda0 * w)

            return self._effective.trace(function) / self.locations

        information = self._information(theta)[0]
        mean = information[0, -1] * theta[-1]
        phi = np.zeros(len(theta))
        phi[0] = lambda1 * trace(0, True) + lambda2 * trace(1, True) + mean
        phi[1], phi[2], phi[-1] = trace(0, False), trace(1, False), 1 / (2 * theta[-1])
        return theta + scaled_inverse(information) @ phi / self.periods

    def covariance(self, theta: np.ndarray, kurtosis: float) -> np.ndarray:
        """The sandwich for errors of equal variance, which need not be normal.

        The kurtosis weighs H's diagonal. Time effects take the unit root's share out of that, which
        is of order 1/p. It is left in, as in SDPDmod's results, but at no more than its size at
        λ0 = 1/2, since it has no bound as λ0 nears 1.
        """
        information, mean, squares = self._information(theta)
        extra = np.zeros_like(information)
        extra[0, 0], extra[-1, -1] = squares, 1 / (4 * theta[-1] ** 2)
        extra[0, -1] = extra[-1, 0] = mean / (2 * theta[-1])
        inverse = scaled_inverse(information)
        return (inverse + kurtosis * inverse @ extra @ inverse) / self.count

    def effects(self, theta: np.ndarray, covariance: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Values and errors as (2, covariate, short and long run, direct, indirect and total).

        `terms` holds each covariate's place in θ and its spatial lag's, with −1 for none.
        """
        size, row_sums = self.weights.shape[0], self.weights.sum(axis=1)
        low, high = self.spectrum.limits

        def multipliers(x: float) -> np.ndarray:
            """The mean diagonal and the mean row sum of (I − xW)⁻¹ W."""
            direct = self.spectrum.trace(lambda w: w / (1 - x * w)) / size
            if np.allclose(row_sums, row_sums[0], rtol=1e-12, atol=0):
                return np.array([direct, row_sums[0] / (1 - x * row_sums[0])])
            try:
                total = Pencil.of(x, self.weights).solve(row_sums).mean()
            except SolveError:
                total = np.nan
            return np.array([direct, total])

        def horizons(theta: np.ndarray) -> list[tuple[float, float]]:
            return [(theta[0], 1.0), (long_run(theta), 1 - theta[1])]

        def line(x: float) -> tuple[float, np.ndarray, np.ndarray]:
            step = 1e-4 * min(x - low, high - x, 1 / np.abs(self.weights.data).max())
            return x, multipliers(x), (multipliers(x + step) - multipliers(x - step)) / (2 * step)

        lines = [line(x) for x, _ in horizons(theta)[: 1 + self.has_long_run(theta)]]

        def values(theta: np.ndarray) -> np.ndarray:
            own, lagged = np.where(terms < 0, 0, theta[terms]).T[:, :, None]
            out = np.full((len(terms), 2, 2), np.nan)
            for k, ((x, scale), (at, level, slope)) in enumerate(
                zip(horizons(theta), lines, strict=False)
            ):
                out[:, k] = (own + (own * x + lagged) * (level + slope * (x - at))) / scale
            return np.stack([out[..., 0], out[..., 1] - out[..., 0], out[..., 1]], axis=-1)

        spread = np.sqrt(covariance.diagonal())
        moves = np.diag(1e-3 * spread)
        slopes = np.array([values(theta + move) - values(theta - move) for move in moves]) / 2e-3
        correlation = covariance / np.outer(spread, spread)
        variance = np.einsum("a...,ab,b...->...", slopes, correlation, slopes)
        return np.array([values(theta), np.sqrt(variance)])


def long_run(theta: np.ndarray) -> float:
    """What takes λ0's place once a lasting change has settled."""
    return (theta[0] + theta[2]) / (1 - theta[1])


def _season_sizes_and_trend(seasons: Seasons) -> tuple[np.ndarray, np.ndarray]:
    """For each period, its season's number of periods, and the removed trend as a unit vector."""
    season = seasons.of_step
    counts, clock = np.bincount(season)[season], np.arange(len(season), dtype=float)
    clock -= np.bincount(season, clock)[season] / counts
    return counts, clock * (seasons.detrend / np.linalg.norm(clock))


def shares_left(seasons: Seasons) -> np.ndarray:
    """The share of an error's variance that the removed terms leave in each period's residual."""
    counts, clock = _season_sizes_and_trend(seasons)
    return 1 - 1 / counts - clock**2


def _overlaps(seasons: Seasons) -> np.ndarray:
    """How much of the error j = 1, 2, … periods back the removed terms put into each value.

    That is T times the mean of their projection's j-th subdiagonal: always 1 for the mean alone.
    """
    season, steps = seasons.of_step, len(seasons.of_step)
    if seasons.terms == 1:
        return np.ones(1)
    counts, clock = _season_sizes_and_trend(seasons)
    return steps * np.array(
        [
            np.mean((season[j:] == season[:-j]) / counts[j:] + clock[j:] * clock[:-j])
            for j in range(1, min(steps, 1000))
        ]
    )


def scaled_inverse(matrix: np.ndarray) -> np.ndarray:
    """Scaled first, since σ² may be of any size beside the coefficients."""
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale
