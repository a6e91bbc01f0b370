"""Cutting the locations into patches along W, and choosing the margin that each one looks at.

Patches depend on nothing but W and the record's length, so neither does what is filled in.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

#: A patch with its margin has about this many values at most, unless that is too few locations.
_VALUES, _FEWEST_LOCATIONS, _MOST_LOCATIONS = 1 << 20, 96, 2000
#: The margin has at most this share of them, and is drawn from at most so many links around.
_MARGIN_SHARE, _REACH = 0.36, 8
#: It is as large as this many rings of next neighbours.
_RINGS = 2.6


def patch_locations(steps: int) -> int:
    """The most that a patch has, with its margin."""
    return min(max(_VALUES // steps, _FEWEST_LOCATIONS), _MOST_LOCATIONS)


class Patches(NamedTuple):
    cores: list[np.ndarray]  #: The locations that each one fills.
    reach: int  #: How many links around it its margin may lie.

    @classmethod
    def along(cls, links: csr_array, steps: int) -> "Patches":
        size, most = links.shape[0], patch_locations(steps)
        if size <= most:
            return cls([np.arange(size)], 1)
        graph = csr_array(
            (np.ones(links.nnz, bool), links.indices, links.indptr), links.shape, copy=True
        )
        graph, core = csr_array(graph + graph.T), int(most * (1 - _MARGIN_SHARE))
        linked, alone = (np.flatnonzero((np.diff(graph.indptr) > 0) == one) for one in (1, 0))
        parts = 1 if len(linked) <= most else math.ceil(len(linked) / core)
        cores = _halved(graph[linked][:, linked], linked, parts) if len(linked) else []
        reach = min(
            (_reach(graph, one, 2 * most) for one in cores[:: 1 + len(cores) // 8]), default=1
        )
        if len(alone):  # Mostly these are masked, and cost nothing.
            cores += np.array_split(alone, math.ceil(len(alone) / most))
        return cls(cores, reach)


def _halved(graph: csr_array, numbers: np.ndarray, parts: int) -> list[np.ndarray]:
    """Equal parts, by cutting across the line between two far ends, and then cutting again."""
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
    """How far one can go from a core without meeting more than so many locations."""
    for hops in range(_REACH):
        core = np.union1d(core, graph[core].indices)
        if len(core) > most:
            return max(hops, 1)
    return _REACH


def members(hops_from_core: np.ndarray, steps: int) -> np.ndarray:
    """Which of some locations are in the patch: its core, at no hops, and its margin.

    The margin has the core's next neighbours, and thins out with the square of the distance. A few
    far locations tell nearly as much of a large gap as all of them would.
    """
    core, ring = (np.count_nonzero(hops_from_core == hops) for hops in (0, 1))
    luck = np.random.default_rng(0).random(len(hops_from_core))
    remoteness = np.where(
        hops_from_core <= 1, hops_from_core + luck - 2, hops_from_core**2.0 * luck
    )
    count = min(core + int(_RINGS * ring), max(patch_locations(steps), core))
    return np.sort(np.argsort(remoteness, kind="stable")[:count])
