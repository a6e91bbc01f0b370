"""Ordering a patch's locations and choosing their parents, for the careful filling method.

Its model regresses each location only on a few similar ones that come earlier in an order, which
gives a valid joint distribution for any coefficients (Vecchia, 1988). The order is the
maximum-minimum distance one (Guinness, 2018). Distances combine correlation with hops: the number
of links of W on the shortest path.
"""

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.kernels.compiled import compiled

#: Locations that are not connected count as this many links apart.
FAR = 100


def undirected(links: csr_array) -> csr_array:
    """The graph in which two locations are joined if W links them in either direction."""
    ones = np.ones(links.nnz, bool)
    pattern = csr_array((ones, links.indices, links.indptr), links.shape, copy=True)
    return csr_array(pattern + pattern.T)


def hops_between(links: csr_array, rows: np.ndarray) -> np.ndarray:
    """(rows, rows): the links on the shortest path between each two of these locations."""
    return _search(links, rows[:, None]).take(rows, axis=1)


def hops_from(links: csr_array, sources: np.ndarray) -> np.ndarray:
    """How many links lie between each location and the nearest of some sources."""
    return _search(links, sources[None])[0].astype(int)


def _search(links: csr_array, sources: np.ndarray) -> np.ndarray:
    graph = undirected(links)
    return _hops(*(part.astype(np.int64) for part in (graph.indptr, graph.indices, sources)))


@compiled
def _hops(starts: np.ndarray, columns: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """The hops (k, n) from each of k sets of sources, by breadth-first search of a CSR graph."""
    hops = np.full((len(sources), len(starts) - 1), FAR, np.uint8)
    queue = np.empty(len(starts) - 1, np.int64)
    for k in range(len(sources)):
        first, last = 0, sources.shape[1]
        for n, source in enumerate(sources[k]):
            hops[k, source], queue[n] = 0, source
        while first < last:
            i, first = queue[first], first + 1
            for link in range(starts[i], starts[i + 1]):
                if hops[k, columns[link]] > hops[k, i] + 1:
                    hops[k, columns[link]] = hops[k, i] + 1
                    queue[last], last = columns[link], last + 1
    return hops


def dissimilarities(anomalies: np.ndarray, hops: np.ndarray) -> np.ndarray:
    """(p, p): (1 − r) hops², where r is the correlation between two series' y[t] − y[t − 1] / 2.

    Correlations alone would choose some parents by chance, and hops alone ignore fronts and roads.
    """
    news = anomalies[:, 1:] - anomalies[:, :-1] / 2
    news /= np.linalg.norm(news, axis=1, keepdims=True) + np.float32(1e-20)
    return np.maximum(1 - news @ news.T, 1e-7) * np.square(hops, dtype=np.float32)


def farthest_first(
    distances: np.ndarray, parents: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """An order, and each location's nearest predecessors in it, the nearest first or else −1.

    Each location is the farthest from all before it, so the early ones carry the large scales.
    The distances are jittered, so that each call gives another model to average over.
    """
    size = len(distances)
    jitter = rng.uniform(1, 1.35, 2 * size).astype(np.float32) ** 4
    return _farthest_first(distances, parents, jitter, rng.integers(size, size=size))


@compiled
def _farthest_first(
    distances: np.ndarray, count: int, jitter: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    size = len(distances)
    order, parents = np.empty(size, np.int64), np.full((size, count), -1)
    apart, row = np.full(size, np.inf, np.float32), np.empty(size, np.float32)
    nearest, i = np.empty(count, np.float32), starts[0]
    for rank in range(size):
        order[rank], noise = i, jitter[starts[i] :]
        for j in range(size):
            row[j] = distances[i, j] * noise[j]
            apart[j] = min(apart[j], row[j])
        for k in range(count):
            nearest[k] = np.inf
        for earlier in range(rank - 1 if count else -1, -1, -1):
            j, k = order[earlier], count - 1
            if row[j] < nearest[k]:
                while k > 0 and nearest[k - 1] > row[j]:
                    nearest[k], parents[i, k] = nearest[k - 1], parents[i, k - 1]
                    k -= 1
                nearest[k], parents[i, k] = row[j], j
        apart[i], farthest = -1, np.float32(-1)
        for j in range(size):
            if apart[j] > farthest:
                i, farthest = j, apart[j]
    return order, parents
