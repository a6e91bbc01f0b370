"""Inference on λ0 in y_t = λ0 u_t + included regressors + ε_t that holds if instruments are weak.

The columns are y_t and u_t, then the included regressors, then the excluded instruments. A is the
2 × 2 products of (y_t, u_t) with the included ones taken out, and B with all of them taken out.
"""

import functools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from sdpd_dask.kernels.estimation.regression import (
    Design,
    inverse_within,
    padded,
    quadratic_form,
    relative_eigenvalues,
    times,
    variances,
)

SIZE = 0.05


@dataclass(frozen=True)
class Instrumented:
    design: Design
    products: np.ndarray
    pairs: np.ndarray
    inverse: np.ndarray  #: Of the included regressors' products.
    whole_inverse: np.ndarray  #: Of their products and the instruments'.
    slopes: np.ndarray  #: (n, d, 2): y_t and u_t on the included regressors.
    fitted: np.ndarray  #: (n, d, 2): y_t and u_t on all regressors and instruments.
    a: np.ndarray
    b: np.ndarray
    k: np.ndarray  #: The rank that the instruments add, which may be less than their number.
    freedom: np.ndarray  #: The degrees of freedom of B.

    @classmethod
    def of(cls, design: Design, included: int, kept: float) -> "Instrumented":
        """`included` regressors follow y_t and u_t. `kept` is `Seasons.kept`."""
        products, pairs = design.products()
        (inverse, rank), (whole, whole_rank) = (
            inverse_within(products, 2, stop) for stop in (2 + included, design.width)
        )
        slopes, fitted = inverse @ products[..., :2], whole @ products[..., :2]
        a, b = (products[:, :2, :2] - products[:, :2] @ c for c in (slopes, fitted))
        k, freedom = whole_rank - rank, kept * pairs - 1 - whole_rank
        return cls(design, products, pairs, inverse, whole, slopes, fitted, a, b, k, freedom)

    @cached_property
    def regular(self) -> np.ndarray:
        """False where there is no instrument, or u is zero or a multiple of y."""
        b, raw = self.b, self.products
        left = b[:, 0, 0] - b[:, 0, 1] / b[:, 1, 1] * b[:, 0, 1]
        distinct = (b[:, 1, 1] > 1e-11 * raw[:, 1, 1]) & (left > 1e-13 * raw[:, 0, 0])
        return distinct & (self.k >= 1) & (self.freedom >= 3)

    @cached_property
    def kappas(self) -> tuple[np.ndarray, np.ndarray]:
        return relative_eigenvalues(self.a, self.b)

    @property
    def first_stage_f(self) -> np.ndarray:
        gain = self.a[:, 1, 1] / self.b[:, 1, 1] - 1
        return np.where(self.regular, gain * self.freedom / self.k, 0)

    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        """The λ0 that Moreira's conditional likelihood ratio test does not reject.

        They are those with v'A v / v'B v under a bound, for v = (1, −λ0), as Mikusheva showed. If
        they reach infinity they are two rays or the whole line, and are given as the whole line.
        """
        (least, most), critical = self.kappas, np.full(len(self.k), np.nan)
        for k in np.unique(self.k[self.regular]):
            rows = self.regular & (self.k == k)
            statistic = np.maximum((most[rows] - 1) * self.freedom[rows], 1e-9)
            critical[rows] = np.interp(np.log(statistic), *_critical_values(int(k)))
            # B is an estimate too, which turns a χ² into an F.
            freedoms, which = np.unique(self.freedom[rows], return_inverse=True)
            critical[rows] *= (k * special.fdtri(k, freedoms, 1 - SIZE) / special.chdtri(k, SIZE))[
                which
            ]
        c = self.a - (least + critical / self.freedom)[:, None, None] * self.b
        centre = c[:, 0, 1] / c[:, 1, 1]
        half = np.sqrt(np.maximum(centre**2 - c[:, 0, 0] / c[:, 1, 1], 0))
        bounded = self.regular & (c[:, 1, 1] > 0)
        return np.where(bounded, centre - half, -np.inf), np.where(bounded, centre + half, np.inf)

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

    def given(self, lambda0: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The included regressors' coefficients as (n, d), the residual's contrast, and σ²."""
        v = np.column_stack([np.ones_like(lambda0), -lambda0])
        rest = times(self.slopes, v)
        return rest, padded(v, self.design.width) - rest, quadratic_form(self.a, v) / self.pairs

    def fuller(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Fuller's estimator: coefficients and variances by column, with λ0 at u_t's; and σ².

        The variances are Bekker's, which allow for several weak instruments.
        """
        c = self.a - (self.kappas[0] - 1 / self.freedom)[:, None, None] * self.b
        lambda0 = np.where(self.regular, c[:, 0, 1] / c[:, 1, 1], 0)
        values, residual, sigma2 = self.given(lambda0)
        v = residual[:, :2]
        purged = [0, 1] - v * (times(self.a, v)[:, 1] / quadratic_form(self.a, v))[:, None]
        on_lambda0 = times(self.fitted - self.slopes, purged) / c[:, 1, 1, None]
        on_lambda0[~self.regular] = 0
        influence = self.inverse - self.slopes[:, :, 1:] * on_lambda0[:, None]
        values[:, 1], influence[:, 1] = lambda0, on_lambda0
        found = variances(influence, self.design.weighted_products(residual))
        return values, found * (self.pairs / (self.freedom + self.k - 1))[:, None], sigma2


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
