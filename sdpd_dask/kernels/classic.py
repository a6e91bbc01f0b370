"""The classic SDPD model by quasi-maximum likelihood (Yu, de Jong and Lee; Lee and Yu).

    y_t = λ0 W y_t + λ1 y_{t−1} + λ2 W y_{t−1} + X_t β + c (+ a_t) + v_t

Columns are always in the order y, Wy, then Z = (y_{t−1}, W y_{t−1}, X). Parameters are in the
order θ = (λ0, λ1, λ2, β, σ²). S = I − λ0 W and H = W S⁻¹.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.sparse import csr_array

from sdpd_dask.errors import InputError
from sdpd_dask.kernels.linear import Pencil
from sdpd_dask.kernels.spectrum import Spectrum


@dataclass(frozen=True)
class Likelihood:
    cross: np.ndarray  #: The cross products of the columns, with the effects removed.
    weights: csr_array
    spectrum: Spectrum  #: Without the unit root if there are time effects.
    periods: int  #: T, counted after the lag.
    twoways: bool
    #: The columns Z themselves as (k, p, T), for the exact information. Without them, the
    #: observed (Wy)'(Wy) and Z'Wy stand for their expectations, which needs no solve.
    regressors: np.ndarray | None = None

    @property
    def locations(self) -> int:
        return self.weights.shape[0] - self.twoways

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
                "that is constant in time (or in space, with twoways) or repeats another"
            )
        fitted = np.linalg.solve(scaled, self.cross[2:, :2] / size[:, None]) / size[:, None]
        return fitted, self.cross[:2, :2] - self.cross[:2, 2:] @ fitted

    def _squares(self, lambda0: float) -> float:
        residual = self._regressions[1]
        return residual[0, 0] - 2 * lambda0 * residual[0, 1] + lambda0**2 * residual[1, 1]

    def log_determinant(self, lambda0: float) -> float:
        return self.spectrum.trace(lambda w: np.log(np.abs(1 - lambda0 * w)))

    def _factorised_log_determinant(self, lambda0: float) -> float:
        pivots = self.pencil(lambda0).solver.factors.U.diagonal()
        return np.log(np.abs(pivots)).sum() - (np.log(1 - lambda0) if self.twoways else 0)

    def pencil(self, value: float) -> Pencil:
        ones = np.ones(self.weights.shape[0])
        return Pencil(ones, -value * ones, self.weights)

    def value(self, lambda0: float, factorise: bool = False) -> float:
        """The log-likelihood, concentrated on λ0."""
        determinant = self._factorised_log_determinant if factorise else self.log_determinant
        variance = self._squares(lambda0) / self.count
        fit = -self.count / 2 * (np.log(2 * np.pi * variance) + 1)
        return float(fit + self.periods * determinant(lambda0))

    def _slope(self, lambda0: float) -> float:
        residual = self._regressions[1]
        gain = self.count * (residual[0, 1] - lambda0 * residual[1, 1]) / self._squares(lambda0)
        return gain - self.periods * self.spectrum.trace(lambda w: w / (1 - lambda0 * w))

    def maximise(self) -> float:
        low, high = (1 - 1e-9) * np.array(self.spectrum.limits)
        grid = np.linspace(low, high, 201)
        best = int(np.argmax([self.value(x) for x in grid]))
        left, right = grid[max(best - 1, 0)], grid[min(best + 1, 200)]
        if self._slope(left) > 0 > self._slope(right):
            return brentq(self._slope, left, right, xtol=1e-14)
        return grid[best]

    def maximise_by_factorising(self, near: float) -> float:
        edge = self.spectrum.limits[int(near > 0)]
        distance = minimize_scalar(
            lambda x: -self.value(edge * (1 - np.exp(x)), factorise=True),
            bounds=(-16, -1),
            options={"xatol": 1e-4},
        )
        return edge * (1 - np.exp(distance.x))

    def parameters(self, lambda0: float) -> np.ndarray:
        rest = self._regressions[0] @ [1, -lambda0]
        return np.r_[lambda0, rest, self._squares(lambda0) / self.count]

    def largest_root(self, theta: np.ndarray) -> float:
        """The process is stable if this is under one."""
        values = self.spectrum.values[self.spectrum.counts > 0]
        if not self.spectrum.exact:  # The measure's complex points are no true eigenvalues.
            values = values.real[values.imag == 0]
        if not (self.spectrum.exact or self.spectrum.isolated):
            values = np.r_[values, 1 / self.spectrum.limits[1]]
        elif self.twoways:
            values = np.delete(values, np.abs(values - 1).argmin())
        return float(np.abs((theta[1] + theta[2] * values) / (1 - theta[0] * values)).max())

    def _information(self, theta: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The information for one observation, the mean of H_ii, and the mean of H_ii²."""
        lambda0, delta, sigma2, p = theta[0], theta[1:-1], theta[-1], self.locations
        mean = self.spectrum.trace(lambda w: w / (1 - lambda0 * w)) / p
        traces = self.spectrum.trace(lambda w: (w / (1 - lambda0 * w)) ** 2)
        diagonal = mean + self.twoways / (1 - lambda0) / p
        squares = diagonal**2
        cross = self.cross[1:, 1:].copy()
        if self.regressors is not None:
            dense = self.weights.toarray()
            h = np.linalg.solve(np.eye(len(dense)) - lambda0 * dense, dense)
            squares = (h.diagonal() ** 2).sum() / p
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

        def trace(power: int, with_h: bool) -> float:
            def function(w: np.ndarray) -> np.ndarray:
                m = w**power / (1 - lambda1 - (lambda0 + lambda2) * w)
                return m * w / (1 - lambda0 * w) if with_h else m

            return self.spectrum.trace(function) / self.locations

        information = self._information(theta)[0]
        mean = information[0, -1] * theta[-1]
        phi = np.zeros(len(theta))
        phi[0] = lambda1 * trace(0, True) + lambda2 * trace(1, True) + mean
        phi[1], phi[2], phi[-1] = trace(0, False), trace(1, False), 1 / (2 * theta[-1])
        return theta + _inverse(information) @ phi / self.periods

    def covariance(self, theta: np.ndarray, kurtosis: float) -> np.ndarray:
        """The sandwich, which allows for errors that are not normal.

        The kurtosis weighs H's diagonal. After the transformation that removes time effects, that
        would depend on the choice of a basis, so it is always the diagonal of H itself.
        """
        information, mean, squares = self._information(theta)
        extra = np.zeros_like(information)
        extra[0, 0], extra[-1, -1] = squares, 1 / (4 * theta[-1] ** 2)
        extra[0, -1] = extra[-1, 0] = mean / (2 * theta[-1])
        inverse = _inverse(information)
        return (inverse + kurtosis * inverse @ extra @ inverse) / self.count

    def effects(self, theta: np.ndarray, covariance: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """Values and errors as (2, covariate, short and long run, direct, indirect and total).

        `terms` holds each covariate's place in θ and its spatial lag's, with −1 for none.
        """
        whole = self.spectrum
        if self.twoways:
            whole = replace(whole, values=whole.values[:-1], counts=whole.counts[:-1])
        size, row_sums = self.weights.shape[0], self.weights.sum(axis=1)

        def multipliers(x: float) -> np.ndarray:
            """The mean diagonal and the mean row sum of (I − xW)⁻¹ W."""
            direct = whole.trace(lambda w: w / (1 - x * w)) / size
            if np.allclose(row_sums, row_sums[0], rtol=1e-12):
                return np.array([direct, row_sums[0] / (1 - x * row_sums[0])])
            return np.array([direct, self.pencil(x).solve(row_sums).mean()])

        def runs(theta: np.ndarray) -> list[tuple[float, float]]:
            return [(theta[0], 1.0), ((theta[0] + theta[2]) / (1 - theta[1]), 1 - theta[1])]

        stable = self.largest_root(theta) < 1 and runs(theta)[1][0] < whole.limits[1]
        lines = [
            (x, multipliers(x), (multipliers(x + 1e-6) - multipliers(x - 1e-6)) / 2e-6)
            for x, _ in runs(theta)[: 1 + stable]
        ]

        def values(theta: np.ndarray) -> np.ndarray:
            own, lagged = np.where(terms < 0, 0, theta[terms]).T[:, :, None]
            out = np.full((len(terms), 2, 2), np.nan)
            for k, ((x, scale), (at, level, slope)) in enumerate(
                zip(runs(theta), lines, strict=False)
            ):
                out[:, k] = (own + (own * x + lagged) * (level + slope * (x - at))) / scale
            return np.stack([out[..., 0], out[..., 1] - out[..., 0], out[..., 1]], axis=-1)

        spread = np.sqrt(covariance.diagonal())
        moves = np.diag(1e-3 * spread)
        slopes = np.array([values(theta + move) - values(theta - move) for move in moves]) / 2e-3
        correlation = covariance / np.outer(spread, spread)
        variance = np.einsum("a...,ab,b...->...", slopes, correlation, slopes)
        return np.array([values(theta), np.sqrt(variance)])


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Scaled first, since σ² may be of any size beside the coefficients."""
    scale = np.outer(*[matrix.diagonal() ** -0.5] * 2)
    return np.linalg.inv(matrix * scale) * scale
