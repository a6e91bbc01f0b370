"""Cutting a panel into the patches that the careful gap-filling method models one at a time.

A patch has a core of locations that are close together along W, whose gaps it fills, and a margin
of locations around them, which only inform it. Patches depend only on W and the record's length, so
the filled values do not depend on chunks, memory or workers.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from sdpd_dask.filling.kernels.ordering import undirected

#: A patch with its margin has about this many values at most, unless that is too few locations.
_VALUES, _FEWEST_LOCATIONS, _MOST_LOCATIONS = 1 << 20, 96, 2000
#: The margin's largest share of a patch, and the most links between it and the core.
_MARGIN_SHARE, _REACH = 0.36, 8
#: The margin has up to this many times as many locations as directly adjoin the core.
_RINGS = 2.6


def patch_locations(steps: int) -> int:
    """The most locations in a patch, with its margin, for a record of this length."""
    return min(max(_VALUES // steps, _FEWEST_LOCATIONS), _MOST_LOCATIONS)


class Patches(NamedTuple):
    cores: list[np.ndarray]  #: The locations that each one fills.
    reach: int  #: How many links around it its margin may lie.

    @classmethod
    def along(cls, links: csr_array, steps: int) -> "Patches":
        """Cut W's graph into cores of equal size. Locations without links are grouped apart."""
        size, most = links.shape[0], patch_locations(steps)
        if size <= most:
            return cls([np.arange(size)], 1)
        graph, core = undirected(links), int(most * (1 - _MARGIN_SHARE))
        linked, alone = (np.flatnonzero((np.diff(graph.indptr) > 0) == one) for one in (1, 0))
        parts = 1 if len(linked) <= most else math.ceil(len(linked) / core)
        cores = _halved(graph[linked][:, linked], linked, parts) if len(linked) else []
        some = cores[:: 1 + len(cores) // 8]
        reach = min((_reach(graph, one, 2 * most) for one in some), default=1)
        if len(alone):  # Mostly these are masked, and cost nothing.
            cores += np.array_split(alone, math.ceil(len(alone) / most))
        return cls(cores, reach)


def _halved(graph: csr_array, numbers: np.ndarray, parts: int) -> list[np.ndarray]:
    """Split a graph into equal parts by recursive bisection, between two far-apart nodes."""
    if parts == 1:
        return [numbers]
    component = connected_components(graph, directed=False)[1]
    end, hops = int(np.argmax(component == np.bincount(component).argmax())), []
    for _ in range(3):
        hops.append(np.nan_to_num(dijkstra(graph, indices=end, unweighted=True), posinf=-1))
        end = int(hops[-1].argmax())
    order = np.lexsort((hops[1] - hops[2], component))
    first, second = map(np.sort, np.split(order, [len(order) * (parts // 2) // parts]))
    return [
        *_halved(graph[first][:, first], numbers[first], parts // 2),
        *_halved(graph[second][:, second], numbers[second], parts - parts // 2),
    ]


def _reach(graph: csr_array, core: np.ndarray, most: int) -> int:
    """How many links one can go from a core before it grows past `most` locations."""
    for hops in range(_REACH):
        core = np.union1d(core, graph[core].indices)
        if len(core) > most:
            return max(hops, 1)
    return _REACH


def members(hops: np.ndarray, steps: int) -> np.ndarray:
    """Which locations form the patch, given each one's distance in links from the core.

    The margin has the core's direct neighbours, and thins out at random with the square of the
    distance. A few far locations tell nearly as much about a large gap as all of them would.
    """
    core, ring = np.count_nonzero(hops == 0), np.count_nonzero(hops == 1)
    random = np.random.default_rng(0).random(len(hops))
    remoteness = np.where(hops <= 1, hops + random - 2, hops**2.0 * random)
    count = min(core + int(_RINGS * ring), max(patch_locations(steps), core))
    return np.sort(np.argsort(remoteness, kind="stable")[:count])
