"""A sparse Ŵ from the largest correlations, computed one submatrix at a time."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError
from sdpd_dask.engine.outputs import Kept, Listed
from sdpd_dask.engine.passes.baselines import find_baselines, keep_anomalies
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.run import Run
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.covariances import correlations_between, keep_largest
from sdpd_dask.kernels.status import fewest_pairs
from sdpd_dask.weights.matrix import from_links, refuse_too_many

#: Every pair is looked at, so the time grows as p²: at this size, days on a few cores.
MOST_LOCATIONS = 5_000_000
#: The most neighbours that a threshold may leave to an average location.
MOST_NEIGHBOURS = 1000
#: The locations along each side of a submatrix.
SIDE = 1024


def refuse_too_many_pairs(locations: int, what: str) -> None:
    if locations > MOST_LOCATIONS:
        raise InputError(
            f"{what} looks at every pair of locations, and is limited to {MOST_LOCATIONS:,} of "
            f"them, not {locations:,}: use a region"
        )


class Links(NamedTuple):
    row: np.ndarray
    column: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class StrongestCorrelations:
    """Each location's `count` largest correlations, or all of at least `level` in size."""

    count: int = 0
    level: float = 0.0

    @classmethod
    def parse(cls, spec: str, locations: int) -> "StrongestCorrelations":
        setting = spec.partition(":")[2]
        refuse_too_many_pairs(locations, spec)
        if re.fullmatch("[0-9]{1,12}", setting) and 0 < int(setting) < locations:
            refuse_too_many(locations * int(setting), spec)
            return cls(count=int(setting))
        if re.fullmatch(r"0?\.[0-9]+", setting) and float(setting):
            return cls(level=float(setting))
        raise InputError(
            f"cannot use {spec!r}: give a number of neighbours from 1 to {locations - 1:,}, "
            "or a least correlation such as correlation:0.8"
        )

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = Needs.usual("correlate", seasons=seasons, work=8 * SIDE * (6 * SIDE + 8 * steps))
        return needs.plus(
            bytes_per_location=16 * steps + 48 * (self.count or MOST_NEIGHBOURS // 4),
            scratch_per_location=8 * steps + 16 * self.count,
        )

    def matrix(self, run: Run) -> csr_array:
        anomalies = find_baselines(run, keep_anomalies)[1]
        links = run.map("correlate", self._links, anomalies, reads=False).value
        matrix = from_links(*links, run.space.size)
        matrix.eliminate_zeros()
        return matrix

    def _links(self, tile: Tile, anomalies: Kept[np.ndarray]) -> Listed[Links]:
        own = tile.own(anomalies)
        usable = ~np.isnan(own).all(axis=1)
        own, locations = own[usable], tile.locations[usable]
        values = np.zeros((len(own), self.count))
        columns = np.zeros((len(own), self.count), np.int32)
        found, overlap = [], max(fewest_pairs(tile.steps), tile.steps // 20)
        for numbers, others in tile.everyone(anomalies, SIDE):
            for start in range(0, len(own), SIDE):
                rows = slice(start, start + SIDE)
                submatrix = correlations_between(own[rows], others, overlap)
                submatrix[np.intersect1d(locations[rows], numbers, True, True)[1:]] = 0
                if self.count:
                    keep_largest(values[rows], columns[rows], submatrix, numbers)
                    continue
                i, j = np.nonzero(np.abs(submatrix) >= self.level)
                found.append(Links(locations[rows][i], numbers[j], submatrix[i, j]))
                if sum(len(part[0]) for part in found) > MOST_NEIGHBOURS * len(own):
                    raise InputError(
                        f"correlations of {self.level:g} or more give locations over "
                        f"{MOST_NEIGHBOURS:,} neighbours: raise it, or use correlation:20"
                    )
        found.append(Links(np.repeat(locations, self.count), columns.ravel(), values.ravel()))
        return Listed(Links(*map(np.concatenate, zip(*found, strict=True))))
