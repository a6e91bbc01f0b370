"""The one solver of the local estimators: least squares at n locations, from products of columns.

The products come from a `Design`. The solver is the sweep operator (Goodnight 1979, *A tutorial on
the SWEEP operator*). It leaves out a regressor that depends on earlier ones, such as the spatial
lag at an island, so no location needs a special case.
"""

from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: A regressor is dependent if the earlier ones leave it less than this share of its sum of squares.
_DEPENDENT = 1e-11
#: Staiger and Stock's rule of thumb: instruments are weak if the first-stage F statistic is lower.
WEAK_F = 10.0


class Regression(NamedTuple):
    """Every column of a design, regressed on some of them. Each matrix is (n, d, d)."""

    #: (X'X)⁻¹ of the regressors X. It is zero at other columns, and at dependent regressors.
    inverse: np.ndarray
    #: [:, j, k] is the coefficient of regressor j in the regression of column k.
    slopes: np.ndarray
    #: The products of the columns' residuals.
    residual: np.ndarray
    #: (n,): the number of regressors that are not dependent.
    rank: np.ndarray

    @property
    def is_left_out(self) -> np.ndarray:
        """(n, d): where a column is no regressor, or a dependent one."""
        return self.inverse.diagonal(0, 1, 2) == 0


def regress(
    products: np.ndarray, start: int, stop: int, largest_rank: np.ndarray | None = None
) -> Regression:
    """Regress all columns on those from `start` to `stop`, up to a rank of `largest_rank`."""
    products = np.ascontiguousarray(products, float)
    limit = np.full(len(products), np.inf) if largest_rank is None else largest_rank
    inverse, slopes, residual = np.zeros((3, *products.shape))
    found = Regression(inverse, slopes, residual, np.zeros(len(products)))
    _sweep(found, products, start, stop, limit)
    return found


@compiled
def _sweep(
    found: Regression, products: np.ndarray, start: int, stop: int, largest_rank: np.ndarray
) -> None:
    (inverse, slopes, residual, rank), width = found, products.shape[1]
    s, used = np.empty((width, width)), np.zeros(width, np.bool_)
    for i in range(len(products)):
        for a in range(width):
            for b in range(width):
                s[a, b] = products[i, a, b]
        for k in range(start, stop):
            used[k] = s[k, k] > _DEPENDENT * products[i, k, k] and rank[i] < largest_rank[i]
            if not used[k]:
                continue
            rank[i] += 1
            pivot = 1 / s[k, k]
            for a in range(width):
                share = s[a, k] * pivot
                for b in range(width if a != k else 0):
                    s[a, b] -= share * s[k, b] if b != k else 0.0
            for a in range(width):
                s[a, k] = s[k, a] = s[a, k] * pivot
            s[k, k] = -pivot
        for a in range(width):
            for b in range(width):
                if used[a] and used[b]:
                    inverse[i, a, b], slopes[i, a, b] = -s[a, b], a == b
                elif used[a]:
                    slopes[i, a, b] = s[a, b]
                elif not used[b]:
                    residual[i, a, b] = s[a, b]


def are_distinct(residual: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Whether a regression leaves more than rounding of columns 0 and 1, beside each other too.

    These are y_t and u_t. If u is zero or a multiple of y, λ0 is not identified.
    """
    left_of_y = residual[:, 0, 0] - residual[:, 0, 1] / residual[:, 1, 1] * residual[:, 0, 1]
    has_u = residual[:, 1, 1] > _DEPENDENT * products[:, 1, 1]
    return has_u & (left_of_y > 1e-13 * products[:, 0, 0])


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each location's matrix times its vector."""
    return np.einsum("nij,nj->ni", matrices, vectors)


def quadratic_form(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """v'M v for each location's matrix M and vector v."""
    return np.vecdot(vectors, times(matrices, vectors))


def padded(contrast: np.ndarray, width: int) -> np.ndarray:
    """A contrast of the first few columns, as one of all."""
    out = np.zeros((*contrast.shape[:-1], width))
    out[..., : contrast.shape[-1]] = contrast
    return out


def variances(influence: np.ndarray, weighted_products: np.ndarray) -> np.ndarray:
    """Sandwich variances (n, k) of k estimates.

    The influence of time t on each estimate is e_t times the contrast in `influence`, (n, k, d).
    """
    return np.maximum(np.vecdot(influence @ weighted_products, influence), 0)


def relative_eigenvalues(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smaller and the larger κ with |a − κ b| = 0, for symmetric 2 × 2 matrices."""
    slope = b[..., 0, 1] / b[..., 1, 1]  # In a basis that makes b the identity, nothing cancels.
    left = b[..., 0, 0] - slope * b[..., 0, 1]
    cross = a[..., 0, 1] - slope * a[..., 1, 1]
    first = (a[..., 0, 0] - slope * (a[..., 0, 1] + cross)) / left
    second = a[..., 1, 1] / b[..., 1, 1]
    half_gap = np.sqrt((first - second) ** 2 / 4 + cross / left * cross / b[..., 1, 1])
    return (first + second) / 2 - half_gap, (first + second) / 2 + half_gap
