"""Colouring W's graph so that locations of one colour lie far apart.

Both likelihoods need the diagonal of a p × p matrix that they cannot form. Its entries fade with
distance, so one product with a vector for each colour gives the diagonal at all of that colour's
locations at once. This is known as probing.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled


@compiled
def colouring(starts: np.ndarray, links: np.ndarray, count: int) -> np.ndarray:
    """One of `count` colours for each row of a symmetric CSR pattern.

    Each location gets the colour that a breadth-first search around it meets last, or never.
    """
    size = len(starts) - 1
    colours, visited = np.full(size, -1, np.int32), np.full(size, -1, np.int32)
    queue, met = np.empty(5 * count, np.int32), np.full(count, -1, np.int32)
    for i in range(size):
        queue[0], visited[i] = i, i
        head, tail, seen, last = 0, 1, 0, 0
        while head < tail and seen < count:
            for j in links[starts[queue[head]] : starts[queue[head] + 1]]:
                if visited[j] != i and tail < len(queue):
                    visited[j], queue[tail] = i, j
                    tail += 1
                    if colours[j] >= 0 and met[colours[j]] != i:
                        last, met[colours[j]] = int(colours[j]), i
                        seen += 1
            head += 1
        while seen < count and met[last] == i:
            last = (last + 1) % count
        colours[i] = last
    return colours
