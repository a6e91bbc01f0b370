"""The transport model's maps: y_t = m y_{t−1} + Σ_k b_k d_{k,t−1} + x_t'β + e_t at each location.

d_k is the neighbours' mean on side k, less the location's own value. The b are fitted to products
that are pooled over nearby locations, and m and β then to the location's own. A location's series
are y, its K differences d, and its q covariates x, as (n, 1 + K + q, T).
"""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.estimation.regression import RUNS, Column, Design, inverse_within, times
from sdpd_dask.kernels.status import fewest_pairs

#: A cell whose differences are over this many times its own size gets less weight in the pool.
_LOPSIDED = 5.0


def columns(rows: int, sides: int) -> list[Column]:
    """y_t; then y_{t−1} and x_t, which are the location's *own*; then the d_{t−1}."""
    covariates = [Column(row) for row in range(1 + sides, rows)]
    return [Column(0), Column(0, 1), *covariates, *(Column(1 + k, 1) for k in range(sides))]


def design_of(series: np.ndarray, sides: int) -> Design:
    return Design(series, columns(series.shape[1], sides))


class Own(NamedTuple):
    """What a location's own series say, before any pooling."""

    pairs: np.ndarray
    weight: np.ndarray  #: 1 / the variance that its own regressors leave; zero if too short.
    inverse: np.ndarray  #: (n, 1 + q, 1 + q), of its own regressors' products.
    slopes: np.ndarray  #: (n, 1 + q, 1 + K): y_t and each d on its own regressors.
    products: np.ndarray  #: (n, 1 + K, 1 + K): of what is left of y_t and the d, times `weight`.

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, design: Design, sides: int) -> "Own":
        (products, pairs), width = design.products(), design.width
        own, others = slice(1, width - sides), np.r_[0, width - sides : width]
        inverse = inverse_within(products, own.start, own.stop)[0][:, own, own]
        cross = products[:, own, others]
        slopes = inverse @ cross
        left = products[:, others[:, None], others] - cross.mT @ slopes
        differences = products.diagonal(0, 1, 2)[:, -sides:].mean(axis=1)
        weight = (
            pairs / left[:, 0, 0] * np.minimum(1, _LOPSIDED**2 * products[:, 1, 1] / differences)
        )
        enough = pairs >= max(fewest_pairs(design.steps), own.stop + 1)
        weight[~(enough & (left[:, 0, 0] > 1e-13 * products[:, 0, 0]) & (weight > 0))] = 0
        return cls(pairs, weight, inverse, slopes, left * weight[:, None, None])


def pooled(values: np.ndarray, weights: csr_array, rounds: int, size: int) -> np.ndarray:
    """The first `size` rows of ((I + W)/2)^rounds times `values`, with |W|'s rows scaled to one."""
    flat, sizes = values.reshape(len(values), -1), np.abs(weights.data)
    sums = np.bincount(np.repeat(np.arange(len(flat)), np.diff(weights.indptr)), sizes, len(flat))
    shares = (sizes / np.repeat(2 * sums, np.diff(weights.indptr))).astype(values.dtype)
    links = weights.indptr.astype(np.uint64), weights.indices.astype(np.uint32), shares
    return _pooled(flat, *links, rounds, size).reshape(size, *values.shape[1:])


@compiled
def _pooled(
    values: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    shares: np.ndarray,
    rounds: int,
    size: int,
) -> np.ndarray:
    """Columns go through all rounds a block at a time, so that they stay in the cache."""
    rows, width = values.shape
    out, half = np.empty((size, width), values.dtype), values.dtype.type(0.5)
    block = min(width, 32)
    now, then = np.zeros((rows, block), values.dtype), np.zeros((rows, block), values.dtype)
    for first in range(0, width, block):
        count = min(block, width - first)
        for i in range(rows):
            for k in range(count):
                now[i, k] = values[i, first + k]
        for _ in range(rounds):
            for i in range(rows):
                link, stop = starts[i], starts[i + 1]
                own = half if stop > link else half + half
                if stop - link == 4:  # The inside of a grid, in one sweep over the columns.
                    j0, j1, j2, j3 = columns[link:stop]
                    w0, w1, w2, w3 = shares[link:stop]
                    for k in range(block):
                        near = w0 * now[j0, k] + w1 * now[j1, k] + w2 * now[j2, k] + w3 * now[j3, k]
                        then[i, k] = half * now[i, k] + near
                    continue
                for k in range(block):
                    then[i, k] = own * now[i, k]
                for at in range(link, stop):
                    weight, j = shares[at], columns[at]
                    for k in range(block):
                        then[i, k] += weight * now[j, k]
            now, then = then, now
        for i in range(size):
            for k in range(count):
                out[i, first + k] = now[i, k]
    return out


def side_weights(pooled_products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """b as (n, K), and the inverse of the differences' pooled products.

    Where sides are missing or share their neighbours, some b are zero and others stand in for them.
    """
    inverse = inverse_within(pooled_products, 1, pooled_products.shape[1])[0][:, 1:, 1:]
    return times(inverse, pooled_products[:, 1:, 0]), inverse


class Scores(NamedTuple):
    coefficients: np.ndarray  #: (n, 1 + q): m and β
    of_own: np.ndarray  #: (n, runs, 1 + q): each run's pull on those, were the b known.
    of_sides: np.ndarray  #: (n, runs, K): its pull on the pooled equations for b.
    runs: np.ndarray  #: How many runs have data.

    @classmethod
    def of(cls, design: Design, own: Own, b: np.ndarray) -> "Scores":
        sides = b.shape[1]
        coefficients = own.slopes[..., 0] - times(own.slopes[..., 1:], b)
        residual = np.column_stack([np.ones(len(b)), -coefficients, -b])
        sums, filled = design.scores(residual)
        of_own, of_sides = sums[..., 1:-sides], sums[..., -sides:]
        of_sides = (of_sides - of_own @ own.slopes[..., 1:]) * own.weight[:, None, None]
        return cls(coefficients, (of_own @ own.inverse).astype("f4"), of_sides.astype("f4"), filled)


def pulls(
    of_own: np.ndarray, pooled_scores: np.ndarray, inverse: np.ndarray, own: Own, maps: np.ndarray
) -> np.ndarray:
    """Each run's pull on m, β and the `maps` (n, K, j) of b, as (n, runs, 1 + q + j).

    The scores are pooled before they are squared, so errors may be correlated across locations.
    """
    found = pooled_scores @ (inverse @ np.concatenate([-own.slopes[..., 1:].mT, maps], axis=2))
    found[..., : of_own.shape[2]] += of_own
    return found


@np.errstate(all="ignore")
def standard_errors(pull: np.ndarray, runs: np.ndarray, pairs: np.ndarray, used: int) -> np.ndarray:
    """With fewer than `RUNS` runs, they are widened so that ±1.96 of them keeps its coverage."""
    freedom = np.arange(RUNS + 1) - 1.0
    widening = special.stdtrit(freedom, 0.975) / special.stdtrit(RUNS - 1, 0.975)
    scale = np.sqrt(runs / (runs - 1) * pairs / (pairs - used)) * widening[runs.astype(int)]
    return np.sqrt(np.einsum("nrk,nrk->nk", pull, pull)) * scale[:, None]
