"""How a tile gets u = W y: from its neighbours' series, or from the latent W's Gram matrices."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import dask.array
import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError
from sdpd_dask.kernels.covariances import unit_rows
from sdpd_dask.kernels.selection import as_instruments
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.models.survey import Survey, read_series, spill_series
from sdpd_dask.weights.carried import latent_variables

#: Past this many steps, T × T matrices cost more memory than streaming the series costs time.
_GRAM_STEPS = 2500


class Batch(NamedTuple):
    rows: slice
    y: np.ndarray
    u: np.ndarray
    island: np.ndarray


@dataclass(frozen=True)
class Lags:
    """A sparse W."""

    def needs(self, needs: Needs) -> Needs:
        return needs

    def summarise(self, tile: Tile, series: Series) -> Record:
        return {}

    def reduce(self, space: Workspace, found: Survey) -> None:
        pass

    def batches(self, tile: Tile, least: int = 32) -> Iterator[Batch]:
        return sparse_batches(tile, read_series(tile, halo=True), tile.weights(), least)


def sparse_batches(
    tile: Tile, series: Series, weights: csr_array, least: int = 32
) -> Iterator[Batch]:
    rows, island = np.arange(tile.size), np.diff(weights.indptr) == 0
    for batch in batches(tile.size, tile.steps, least):
        yield Batch(batch, series.own(rows[batch]), series.lag(weights, batch), island[batch])


def second_hop(tile: Tile, name: str, own: np.ndarray) -> Series:
    """Series derived from y, with the halo's rows as an earlier pass sent them. Gaps are zero.

    `own` has room for those rows after the tile's.
    """
    tile.receive(name, own[tile.size :])
    return Series.plain(as_instruments(own))


def send_lags(tile: Tile) -> Record:
    """A pass that lets the next one form W u."""
    series, u = read_series(tile, halo=True), np.empty((tile.size, tile.steps))
    rows = tile.border
    u[rows] = series.lag(tile.weights()[rows], slice(0, len(rows)))
    tile.send("u", u)
    return {}


def receive_lags(tile: Tile, series: Series, weights: csr_array) -> Series:
    """u over the tile and its halo, after a pass of `send_lags`."""
    u = np.empty((tile.size + tile.halo_size, tile.steps))
    for batch in batches(tile.size, tile.steps):
        u[batch] = series.lag(weights, batch)
    return second_hop(tile, "u", u)


@dataclass(frozen=True)
class LatentLags(Lags):
    """Ŵ, the lag-0 correlations with a zero diagonal, which is never formed.

    With N the series at unit length, row i of the correlations is N n_i. So
    u_i = (n_i' N'Y − y_i) / sqrt(n_i' N'N n_i − 1), from two T × T matrices.
    """

    steps: int
    locations: int
    scaled: bool

    @property
    def _by_gram(self) -> bool:
        return self.steps <= min(self.locations, _GRAM_STEPS)

    def needs(self, needs: Needs) -> Needs:
        series, grams = 8 * self.steps, 2 * 8 * self.steps**2 * self._by_gram
        return replace(
            needs,
            fixed_bytes=needs.fixed_bytes + 2 * grams + 4 * 1024 * (series + 8 * 1024),
            bytes_per_location=needs.bytes_per_location + series * (1 if self._by_gram else 2),
            scratch_per_tile=needs.scratch_per_tile + grams,
            scratch_per_location=needs.scratch_per_location + series,
        )

    def summarise(self, tile: Tile, series: Series) -> Record:
        y = spill_series(tile, series)
        record = {"absent": np.isnan(y).sum(axis=0) - np.count_nonzero(series.status)}
        if self._by_gram:
            record["latent"] = np.zeros((2, self.steps, self.steps))
            for batch in batches(tile.size, self.steps, 1024):
                part = as_instruments(y[batch])
                lengths = np.sqrt(np.vecdot(part, part))
                root = np.where(lengths > 0, lengths, 1)[:, None] ** -0.5
                for total in record["latent"]:  # N'Y, then N'N: both products are symmetric.
                    part *= root
                    total += part.T @ part
        return record

    def reduce(self, space: Workspace, found: Survey) -> None:
        absent = space.total("survey", "absent")["absent"]
        if not np.isin(absent, (0, found.usable.sum())).all():
            raise InputError(
                "weights='correlation' links every location to all others, so one gap would spoil "
                "a time step everywhere: use 'correlation:20', which allows gaps, or fill them"
            )
        if self._by_gram:
            space.share("latent", space.total("survey", "latent"))

    def batches(self, tile: Tile, least: int = 32) -> Iterator[Batch]:
        everything = tile.spilled("series", tile.index, (tile.size, self.steps))
        grams = tile.shared("latent")["latent"] if self._by_gram else None
        scale = np.zeros(tile.size)
        for batch in batches(tile.size, self.steps, max(least, 512)):
            y = everything[batch]
            filled = as_instruments(y.copy())
            unit = unit_rows(filled)
            if grams is not None:
                u, squares = unit @ grams[0], np.vecdot(unit @ grams[1], unit)
            else:
                u, squares = np.zeros_like(y), np.zeros(len(y))
                for _, others in tile.everyone("series", 1024):
                    correlations = unit @ unit_rows(as_instruments(others)).T
                    u += correlations @ others
                    squares += np.vecdot(correlations, correlations)
            island = ~(squares - 1 > 1e-12)
            scale[batch][~island] = (squares[~island] - 1) ** -0.5 if self.scaled else 1
            u -= filled
            u *= scale[batch, None]
            yield Batch(batch, y, u, island)
        tile.spill("scale", scale[None])

    def variables(self, space: Workspace) -> dict[str, xr.Variable]:
        """Ŵ as a result carries it. The factor is read from scratch only as it is written."""
        rows = max(1, (1 << 20) // self.steps)
        starts = range(0, self.locations, rows)

        def block(block_id: tuple[int, ...] = ()) -> np.ndarray:
            locations = np.arange(start := starts[block_id[0]], min(start + rows, self.locations))
            return unit_rows(as_instruments(space.gather_rows("series", locations)))

        chunks = (tuple(min(rows, self.locations - start) for start in starts), (self.steps,))
        factor = dask.array.map_blocks(
            block, chunks=chunks, meta=np.empty((0, 0)), name=f"factor-{space.token}"
        )
        return latent_variables(factor, space.gather_row("scale", 0), space.panels[0].space)
