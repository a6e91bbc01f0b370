"""Inference on λ0 in y_t = λ0 u_t + included regressors + ε_t that holds if instruments are weak.

The design's columns are y_t and u_t, the included regressors, and then the excluded instruments.
A is the 2 × 2 products of (y_t, u_t) with the included ones taken out, and B with all taken out.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from sdpd_dask.kernels.design import Design
from sdpd_dask.kernels.least_squares import (
    Regression,
    are_distinct,
    padded,
    quadratic_form,
    regress,
    relative_eigenvalues,
    times,
    variances,
)

#: The size of the test whose inversion gives the 95% interval.
SIZE = 0.05
#: The test's p-values are tabulated at these values of √m and of m/M: see `_critical_values`.
_ROOTS, _SHARES = np.linspace(0, 30, 121), np.linspace(0, 1, 41)


class Coefficients(NamedTuple):
    """What an estimator of the generalized model finds. NaN is a coefficient that is not known."""

    values: np.ndarray  #: (n, 3 + q): λ0, λ1, λ2 and any β.
    variances: np.ndarray
    sigma2: np.ndarray
    pairs: np.ndarray  #: The number of times that were used.
    #: Computes each time block's influence on the values, as (n, 3 + q, blocks).
    influence: Callable[[], np.ndarray]


@dataclass(frozen=True)
class Instrumented:
    """The two regressions of a design from which every statistic here follows."""

    design: Design
    products: np.ndarray
    pairs: np.ndarray
    on_included: Regression
    on_all: Regression  #: On the included regressors and the excluded instruments.
    freedom: np.ndarray  #: The degrees of freedom of B.

    @classmethod
    def of(cls, design: Design, included: int, kept: float) -> "Instrumented":
        """`included` regressors follow y_t and u_t. `kept` is `Seasons.kept`."""
        products, pairs = design.products()
        on_included, on_all = regress(products, 2, 2 + included), regress(products, 2, design.width)
        return cls(design, products, pairs, on_included, on_all, kept * pairs - 1 - on_all.rank)

    @property
    def a(self) -> np.ndarray:
        return self.on_included.residual[:, :2, :2]

    @property
    def b(self) -> np.ndarray:
        return self.on_all.residual[:, :2, :2]

    @property
    def k(self) -> np.ndarray:
        """The rank that the excluded instruments add, which may be less than their number."""
        return self.on_all.rank - self.on_included.rank

    @cached_property
    def regular(self) -> np.ndarray:
        """False where there is no instrument, or u is zero or a multiple of y."""
        return are_distinct(self.b, self.products) & (self.k >= 1) & (self.freedom >= 3)

    @cached_property
    def kappas(self) -> tuple[np.ndarray, np.ndarray]:
        """The smaller and the larger root of |A − κ B| = 0. The smaller is LIML's κ."""
        return relative_eigenvalues(self.a, self.b)

    @property
    def first_stage_f(self) -> np.ndarray:
        gain = self.a[:, 1, 1] / self.b[:, 1, 1] - 1
        return np.where(self.regular, gain * self.freedom / self.k, 0)

    @cached_property
    def _critical(self) -> tuple[np.ndarray, np.ndarray]:
        """The likelihood ratio's critical value if B were known, and the larger one as it is."""
        most, (critical, widened) = self.kappas[1], np.full((2, len(self.k)), np.nan)
        for k in np.unique(self.k[self.regular]):
            rows = self.regular & (self.k == k)
            statistic = np.maximum((most[rows] - 1) * self.freedom[rows], 1e-9)
            critical[rows] = np.interp(np.log(statistic), *_critical_values(int(k)))
            # B is an estimate too, which turns a χ² into an F.
            freedoms, which = np.unique(self.freedom[rows], return_inverse=True)
            widening = k * special.fdtri(k, freedoms, 1 - SIZE) / special.chdtri(k, SIZE)
            widened[rows] = critical[rows] * widening[which]
        return critical, widened

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The λ0 that Moreira's (2003) conditional likelihood ratio test does not reject.

        They are those with v'A v / v'B v under a bound, for v = (1, −λ0) (Mikusheva 2010).
        If they reach infinity they are two rays or the whole line, and are given as the latter.
        """
        c = self.a - (self.kappas[0] + self._critical[1] / self.freedom)[:, None, None] * self.b
        centre = c[:, 0, 1] / c[:, 1, 1]
        half = np.sqrt(np.maximum(centre**2 - c[:, 0, 0] / c[:, 1, 1], 0))
        bounded = self.regular & (c[:, 1, 1] > 0)
        return np.where(bounded, centre - half, -np.inf), np.where(bounded, centre + half, np.inf)

    def p_of_zero(self) -> np.ndarray:
        """The p-value of λ0 = 0 by the test of `interval`, or NaN where there is no test."""
        (least, most), (critical, widened) = self.kappas, self._critical
        excess = np.maximum(self.a[:, 0, 0] / self.b[:, 0, 0] - least, 0)
        # The logarithm turns an F's tail into a χ²'s, and the scale matches their critical values.
        ratio = critical * np.log1p(excess) / np.log1p(widened / self.freedom)
        share, p = ratio / np.maximum((most - 1) * self.freedom, 1e-9), np.full(len(ratio), np.nan)
        for k in np.unique(self.k[self.regular]):
            rows = self.regular & (self.k == k)
            places = np.sqrt(ratio[rows]) / _ROOTS[1], share[rows] / _SHARES[1]
            logs = ndimage.map_coordinates(_log_tails(int(k)), places, order=1, mode="nearest")
            p[rows] = np.exp(logs - ratio[rows] / 2)
        # Interpolation must not carry a p-value across the test's size.
        return np.where(ratio > critical, p.clip(0, SIZE * (1 - 1e-6)), p.clip(SIZE, 1))

    def overidentification(self) -> np.ndarray:
        """The p-value of the test that some λ0 fits all the instruments."""
        return self._f_test(self.kappas[0], np.where(self.k > 1, self.k - 1, np.nan))

    def anderson_rubin(self, lambda0: np.ndarray) -> np.ndarray:
        """The p-value of the test that this λ0 fits all the instruments."""
        v = np.column_stack([np.ones_like(lambda0), -lambda0])
        return self._f_test(quadratic_form(self.a, v) / quadratic_form(self.b, v), self.k)

    def _f_test(self, ratio: np.ndarray, spare: np.ndarray) -> np.ndarray:
        statistic = np.maximum(ratio - 1, 0) * self.freedom / spare
        return np.where(self.regular, special.fdtrc(spare, self.freedom, statistic), np.nan)

    def residual(self, lambda0: np.ndarray) -> np.ndarray:
        """The residual's contrast for this λ0, with the included regressors fitted to y − λ0 u."""
        v = np.column_stack([np.ones_like(lambda0), -lambda0])
        return padded(v, self.design.width) - times(self.on_included.slopes[..., :2], v)

    def coefficients(self, residual: np.ndarray, influence: np.ndarray, terms: int) -> Coefficients:
        """Those in a residual's contrast, with sandwich variances.

        Row j of `influence` (n, d, d) is the contrast of column j's coefficient: see `variances`.
        """
        columns = slice(1, 4 + terms)
        found = variances(influence[:, columns], self.design.weighted_products(residual))
        found *= (self.pairs / (self.freedom + self.k - 1))[:, None]
        is_unknown = self.on_included.is_left_out[:, columns]
        is_unknown[:, 0] = ~self.regular
        values, found = np.where(is_unknown, np.nan, [-residual[:, columns], found])
        sigma2 = quadratic_form(self.a, residual[:, :2]) / self.pairs
        by_block = functools.partial(self.design.influence, residual, influence[:, columns])
        return Coefficients(values, found, sigma2, self.pairs, by_block)

    def fuller(self, terms: int) -> Coefficients:
        """Fuller's (1977) estimator, with the variances of Bekker (1994) for weak instruments."""
        c = self.a - (self.kappas[0] - 1 / self.freedom)[:, None, None] * self.b
        residual = self.residual(np.where(self.regular, c[:, 0, 1] / c[:, 1, 1], 0))
        v, slopes = residual[:, :2], self.on_included.slopes[..., :2]
        # u less its regression on the error, and then the part of that which instruments explain.
        purged = [0, 1] - v * (times(self.a, v)[:, 1] / quadratic_form(self.a, v))[:, None]
        on_lambda0 = times(self.on_all.slopes[..., :2] - slopes, purged) / c[:, 1, 1, None]
        on_lambda0[~self.regular] = 0
        influence = self.on_included.inverse - slopes[:, :, 1:] * on_lambda0[:, None]
        influence[:, 1] = on_lambda0
        return self.coefficients(residual, influence, terms)


@functools.cache
def _critical_values(k: int) -> tuple[np.ndarray, np.ndarray]:
    """The likelihood ratio's critical value m, against the log of M = ν(κ2 − 1).

    With q ~ χ²(1) and q' ~ χ²(k − 1), the ratio exceeds m just when q/m + q'/M > 1. And q + q' is
    χ²(k), independent of the angle θ with sin²θ = q / (q + q'), whose density goes as cos^(k−2) θ.
    """
    whole = float(special.chdtri(k, SIZE))
    largest = whole * np.geomspace(1, 1e4, 200)
    if k == 1:
        return np.log(largest), np.full(len(largest), whole)
    angles = (np.arange(400) + 0.5) * np.pi / 800
    share, density = np.sin(angles) ** 2, np.cos(angles) ** (k - 2)
    low, high = np.zeros(len(largest)), np.full(len(largest), whole)
    for _ in range(30):
        m = (low + high) / 2
        beyond = special.chdtrc(k, 1 / (share / m[:, None] + (1 - share) / largest[:, None]))
        too_low = beyond @ density > SIZE * density.sum()
        low, high = np.where(too_low, m, low), np.where(too_low, high, m)
    return np.log(largest), high


@functools.cache
def _log_tails(k: int) -> np.ndarray:
    """m/2 plus the log of the chance that the ratio exceeds m, by `_ROOTS` and `_SHARES`."""
    angles = (np.arange(60) + 0.5) * np.pi / 120 if k > 1 else np.array([np.pi / 2])
    share, density = np.sin(angles) ** 2, np.cos(angles) ** max(k - 2, 0)
    m = _ROOTS[:, None] ** 2
    beyond = special.chdtrc(k, m[..., None] / (share + (1 - share) * _SHARES[:, None]))
    return np.log(beyond @ density / density.sum()) + m / 2
