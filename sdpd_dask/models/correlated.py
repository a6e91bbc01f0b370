"""A sparse Ŵ from the largest correlations, computed block by block."""

import re
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError
from sdpd_dask.kernels.covariances import correlation_block, keep_largest
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import fewest_pairs
from sdpd_dask.models.survey import spill_series, tile_needs
from sdpd_dask.weights.matrix import from_links, refuse_too_many

#: Every pair is looked at, so the time grows as p²: at this size, days on a few cores.
MOST_LOCATIONS = 5_000_000
#: The most neighbours that a threshold may leave to an average location.
MOST_NEIGHBOURS = 1000
BLOCK = 1024


def refuse_too_many_pairs(locations: int, what: str) -> None:
    if locations > MOST_LOCATIONS:
        raise InputError(
            f"{what} looks at every pair of locations, and is limited to {MOST_LOCATIONS:,} of "
            f"them, not {locations:,}: use a region"
        )


@dataclass(frozen=True)
class Correlated:
    """Each location's `count` largest correlations, or all of at least `level` in size."""

    count: int = 0
    level: float = 0.0

    @classmethod
    def parse(cls, spec: str, locations: int) -> "Correlated":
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
        needs = tile_needs(("survey", "correlate"), seasons, 8 * BLOCK * (6 * BLOCK + 8 * steps))
        links = 48 * (self.count or MOST_NEIGHBOURS // 4)
        return replace(
            needs,
            bytes_per_location=needs.bytes_per_location + 16 * steps + links,
            scratch_per_location=needs.scratch_per_location + 8 * steps + 16 * self.count,
        )

    def summarise(self, tile: Tile, series: Series) -> Record:
        spill_series(tile, series)
        return {}

    def matrix(self, space: Workspace) -> csr_array:
        space.map("correlate", self._links, reads=False)
        records = list(space.records("correlate"))
        links = [np.concatenate([r[key] for r in records]) for key in ("row", "column", "value")]
        matrix = from_links(links[0], links[1], links[2], len(space.tiling.order))
        matrix.eliminate_zeros()
        return matrix

    def _links(self, tile: Tile) -> Record:
        own = tile.spilled("series", tile.index, (tile.size, tile.steps))
        usable = ~np.isnan(own).all(axis=1)
        own, locations = own[usable], tile.locations[usable]
        values, columns = (
            np.zeros((len(own), self.count)),
            np.zeros((len(own), self.count), np.int32),
        )
        found, overlap = [], max(fewest_pairs(tile.steps), tile.steps // 20)
        for numbers, others in tile.everyone("series", BLOCK):
            for start in range(0, len(own), BLOCK):
                rows = slice(start, start + BLOCK)
                block = correlation_block(own[rows], others, overlap)
                block[np.intersect1d(locations[rows], numbers, True, True)[1:]] = 0
                if self.count:
                    keep_largest(values[rows], columns[rows], block, numbers)
                    continue
                i, j = np.nonzero(np.abs(block) >= self.level)
                found.append((locations[rows][i], numbers[j], block[i, j]))
                if sum(len(part[0]) for part in found) > MOST_NEIGHBOURS * len(own):
                    raise InputError(
                        f"correlations of {self.level:g} or more give locations over "
                        f"{MOST_NEIGHBOURS:,} neighbours: raise it, or use correlation:20"
                    )
        found.append((np.repeat(locations, self.count), columns.ravel(), values.ravel()))
        parts = zip(("row", "column", "value"), *found, strict=True)
        return {name: np.concatenate(arrays) for name, *arrays in parts}
