"""The regressors of a forecast: a location's own past, its neighbours, and large-scale patterns.

`Field.predictors` builds the local ones from standardised anomalies z, in this order:

    0–5    z, its last two changes, and three means of its past less z
    6–7    z times the cycle's cosine and sine
    8–9    L z − z and L⁴ z − L z, where L = (I + W) / 2 averages over neighbours
    10–11  the last changes of those two
    12–    each of the heaviest neighbours less z

`Modes` gives the principal components. `filters` regresses future anomalies on both kinds.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.scaling import normalized

#: The number of recent times that a forecast reads.
WINDOW = 24
#: The power of L that gives the wide neighbourhood.
_WALK = 4
#: How many links away a predictor's inputs lie. Filling gaps from neighbours adds one.
REACH = _WALK + 1
#: The most single neighbours among the predictors.
MOST_LINKS = 8
#: The usual number of principal components, and the most that the trials may choose.
MODES, MOST_MODES = 15, 40
#: The indices of two predictors: the anomaly, and its exponentially weighted mean less itself.
LAST, RECENT = 0, 3
#: The first `LAGS` predictors are combinations of the last `LAGS` values.
LAGS = 3
#: The number of predictors that use only the location's own series.
_OWN = 8


def _own_filters() -> np.ndarray:
    """(6, WINDOW): the weights, by lag, that give the first six predictors."""
    lag, fading = np.eye(WINDOW), 0.75 ** np.arange(WINDOW)
    means = [fading / fading.sum(), lag[: WINDOW // 2].mean(axis=0), lag.mean(axis=0)]
    rows = [lag[0], lag[1] - lag[0], lag[2] - lag[1], *(mean - lag[0] for mean in means)]
    return np.array(rows, np.float32)


_FILTERS = _own_filters()


def count_predictors(links: int) -> int:
    """The number of local predictors, if `links` single neighbours are among them."""
    return _OWN + (4 + links if links else 0)


class Field:
    """Standardised anomalies (n, T) and the W among them, from which predictors are built.

    Predictors are for the origins from step `first` on. With `links` zero, W is not used.
    """

    def __init__(self, z: np.ndarray, weights: csr_array | None, links: int, first: int) -> None:
        """`z` has its gaps filled in place."""
        self.z, self.links, self.first, self.seen = z, links, first, ~np.isnan(z)
        self.weights = _averaging(weights) if links else csr_array((len(z), len(z)), dtype=z.dtype)
        if not self.seen.all():
            self._fill()
        self.near = self.wide = np.ascontiguousarray(z[:, max(0, first - 1) :])
        for step in range(_WALK if links else 0):
            walked = self.weights @ self.wide
            walked += self.wide
            walked *= 0.5
            self.near, self.wide = self.near if step else walked, walked

    def _fill(self) -> None:
        """Fill each gap with the mean of the observed neighbours, or else by `carry_forward`."""
        rows = np.flatnonzero(~self.seen.all(axis=1))
        links, gaps = self.weights[rows], ~self.seen[rows]
        self.z[~self.seen] = 0
        with np.errstate(invalid="ignore"):
            beside = (links @ self.z) / (abs(links) @ self.seen.astype(np.float32))
        self.z[rows] = carry_forward(np.where(gaps, beside, self.z[rows]))

    def predictors(self, rows: np.ndarray, waves: np.ndarray) -> np.ndarray:
        """(rows, predictors, origins). Times before the first count as zero."""
        shape = (len(rows), count_predictors(self.links), self.z.shape[1] - self.first)
        x, rows, w = np.zeros(shape, np.float32), rows.astype(np.int64), self.weights
        _own(x, self.z, rows, _FILTERS)
        x[:, _OWN - 2 : _OWN] = x[:, :1] * waves[:, self.first : self.z.shape[1]]
        if self.links:
            _around(x, self.z, self.near, self.wide, rows, w.indptr, w.indices, w.data)
        return x


def _averaging(weights: csr_array | None) -> csr_array:
    """W scaled so that each row's absolute values sum to one. An island is its own neighbour."""
    assert weights is not None
    counts, values = np.diff(weights.indptr), normalized(weights, "l1").data.astype(np.float32)
    scaled = csr_array((values, weights.indices, weights.indptr), weights.shape)
    if len(islands := np.flatnonzero(counts == 0)):
        at, starts = weights.indptr[islands], np.r_[0, np.cumsum(np.maximum(counts, 1))]
        parts = (np.insert(values, at, 1), np.insert(weights.indices, at, islands), starts)
        scaled = csr_array(parts, weights.shape)
    scaled.indices = scaled.indices.astype(np.int32, copy=False)  # One type to compile for.
    scaled.indptr = scaled.indptr.astype(np.int32, copy=False)
    return scaled


def carry_forward(z: np.ndarray) -> np.ndarray:
    """Replace each gap, in place, by 0.8 of the value before it, or by zero at the first time."""
    gaps = np.isnan(z)
    for t in np.flatnonzero(gaps.any(axis=0)):
        z[gaps[:, t], t] = 0.8 * z[gaps[:, t], t - 1] if t else 0
    return z


@compiled
def _own(x: np.ndarray, z: np.ndarray, rows: np.ndarray, filters: np.ndarray) -> None:
    """Write the predictors of each row's own past into x: its series convolved with `filters`."""
    origins = x.shape[2]
    first = z.shape[1] - origins
    for i in range(len(rows)):
        series = z[rows[i]]
        for k in range(len(filters)):
            out = x[i, k]
            if origins == 1:
                total = np.float32(0)
                for lag in range(min(filters.shape[1], first + 1)):
                    total += filters[k, lag] * series[np.uint64(first - lag)]
                out[0] = total
                continue
            for lag in range(filters.shape[1]):
                weight = filters[k, lag]
                if weight != 0:
                    for t in range(max(0, lag - first), origins):
                        out[np.uint64(t)] += weight * series[np.uint64(first + t - lag)]


@compiled
def _around(
    x: np.ndarray,
    z: np.ndarray,
    near: np.ndarray,
    wide: np.ndarray,
    rows: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write the neighbours' predictors into x.

    `near` is L z and `wide` is L⁴ z. `starts`, `columns` and `weights` are W in CSR form.
    """
    origins = x.shape[2]
    first, lead = z.shape[1] - origins, near.shape[1] - origins
    for i in range(len(rows)):
        row = rows[i]
        for t in range(origins):
            now, ring = np.uint64(first + t), np.uint64(lead + t)
            x[i, _OWN, t] = near[row, ring] - z[row, now]
            x[i, _OWN + 1, t] = wide[row, ring] - near[row, ring]
        for k in range(_OWN, _OWN + 2):
            for t in range(1, origins):
                x[i, k + 2, t] = x[i, k, np.uint64(t - 1)] - x[i, k, t]
        if lead:
            x[i, _OWN + 2, 0] = near[row, 0] - z[row, first - 1] - x[i, _OWN, 0]
            x[i, _OWN + 3, 0] = wide[row, 0] - near[row, 0] - x[i, _OWN + 1, 0]
        taken, limit = -1, np.inf  # Equal weights come in the order of the row.
        for k in range(_OWN + 4, x.shape[1]):
            best = -1
            for link in range(starts[row], starts[row + 1]):
                size = abs(weights[link])
                is_left = size < limit or (size == limit and link > taken)
                if is_left and (best < 0 or size > abs(weights[best])):
                    best = link
            if best < 0:
                break
            taken, limit, other = best, abs(weights[best]), columns[best]
            for t in range(origins):
                x[i, k, t] = z[other, np.uint64(first + t)] - z[row, np.uint64(first + t)]


def count_modes(steps: int, most: int = MOST_MODES) -> int:
    """How many principal components a record of this many times can support."""
    return min(most, max(1, steps // 8))


class Modes(NamedTuple):
    """The leading principal components of a sample of locations, the largest first."""

    projection: np.ndarray  #: (k, n): from the sample's standardised anomalies to the components.
    series: np.ndarray  #: (k, T), orthonormal.

    @classmethod
    def of(cls, z: np.ndarray, scale: np.ndarray, most: int = MOST_MODES) -> "Modes":
        """From standardised anomalies (n, T) without gaps, each weighted by its `scale`."""
        weight = np.nan_to_num(scale) / (np.nanmax(scale, initial=0) or 1)
        y = z * weight[:, None]
        count, wide = min(len(y), count_modes(y.shape[1], most)), y.shape[1] > len(y)
        gram = y @ y.T if wide else y.T @ y
        last = len(gram) - 1
        values, vectors = scipy.linalg.eigh(gram, subset_by_index=(last + 1 - count, last))
        kept = np.flatnonzero(values > 1e-10 * values[-1])[::-1]
        values, vectors = values[kept, None], vectors.T[kept]
        projection = vectors / np.sqrt(values) if wide else vectors @ y.T / values
        return cls(projection * weight, projection @ y)

    def propagator(self, rank: int) -> np.ndarray:
        """The VAR(1) matrix of the first `rank` components, scaled down if it is explosive."""
        series = self.series[:rank]
        step = np.linalg.lstsq(series[:, :-1].T, series[:, 1:].T)[0].T
        return step / np.abs(np.linalg.eigvals(step)).max(initial=1)
