"""A tile's series y with their spatial lags u = W y and their covariates, for a sparse W."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine.outputs import Sent
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.series import Series, batches, zero_gaps
from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.panel import Term


class Batch(NamedTuple):
    """Some consecutive rows of a tile: few enough to stay in the processor's cache."""

    rows: slice
    y: np.ndarray  #: (n, T) anomalies
    u: np.ndarray  #: (n, T) their spatial lags
    island: np.ndarray  #: (n,) whether the row of W is empty
    terms: np.ndarray  #: (n, q, T) the regressors made of the covariates


class Covariates:
    """A tile's covariates, from which its terms are made a batch at a time."""

    def __init__(self, tile: Tile) -> None:
        self.tile, self.series = tile, [tile.series(k, halo=True) for k in range(1, tile.variables)]
        for series in self.series:  # What is left of a constant is rounding noise.
            constant = series.status == Status.CONSTANT
            series.values[constant] *= 0
            series.level[constant] = series.slope[constant] = 0

    def terms(self, rows: np.ndarray, terms: Sequence[Term] | None = None) -> np.ndarray:
        """The anomalies of the run's terms, or of others, as (rows, terms, T)."""
        terms, steps = self.tile.terms if terms is None else terms, self.tile.steps
        found = np.full((len(rows), len(terms), steps), np.nan)
        for k, (covariate, spatial, lag) in enumerate(terms):
            series = self.series[covariate]
            x = series.lag(self.tile.weights, rows) if spatial else series.own(rows)
            found[:, k, lag:] = x[:, : steps - lag]
        return found


def lagged_batches(
    tile: Tile, series: Series, covariates: Covariates | None = None
) -> Iterator[Batch]:
    """Every row of the tile in order, from series with the halo."""
    rows, covariates = np.arange(tile.size), covariates or Covariates(tile)
    for batch in batches(tile.size, tile.steps):
        y, u = series.own(rows[batch]), series.lag(tile.weights, batch)
        yield Batch(batch, y, u, tile.islands[batch], covariates.terms(rows[batch]))


def border_lags(tile: Tile, series: Series) -> Sent[np.ndarray]:
    """Send u to the other tiles, so that a later pass can form W u."""
    u, rows = np.empty((tile.size, tile.steps)), tile.border
    u[rows] = series.lag(tile.weights, rows)
    return Sent(u)


def instrument_series(tile: Tile, rows: np.ndarray, sent: Sent[np.ndarray]) -> Series:
    """Derived series whose spatial lags will be instruments, so that their gaps may be zero.

    `rows` holds the tile's own, and has room for the halo's, which were `sent`.
    """
    tile.fill_halo(sent, rows)
    return Series.plain(zero_gaps(rows))
