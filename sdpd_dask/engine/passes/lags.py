"""How a tile gets the spatial lag u = W y: from its halo, or from the latent W's Gram matrices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.engine.outputs import Kept, Sent, Summed
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.run import Run
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.estimation.covariances import unit_rows
from sdpd_dask.kernels.estimation.root_choice import as_instruments
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.panel import Term
from sdpd_dask.weights.carried import latent_variables

#: Past this many steps, T × T matrices cost more memory than streaming the series costs time.
_GRAM_STEPS = 2500


class Batch(NamedTuple):
    """Some consecutive rows of a tile: few enough to stay in the processor's cache."""

    rows: slice
    y: np.ndarray  #: (n, T) anomalies
    u: np.ndarray  #: (n, T) their spatial lags
    island: np.ndarray  #: (n,) whether the row of W is empty
    terms: np.ndarray  #: (n, q, T) the regressors made of the covariates
    scale: np.ndarray | None = None  #: (n,) what scales the row of a latent W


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
            x = (
                series.lag(self.tile.weights[rows], slice(0, len(rows)))
                if spatial
                else series.own(rows)
            )
            found[:, k, lag:] = x[:, : steps - lag]
        return found


def lagged_batches(
    tile: Tile, series: Series, least: int = 32, covariates: Covariates | None = None
) -> Iterator[Batch]:
    """For a sparse W, from series with the halo."""
    rows, island = np.arange(tile.size), np.diff(tile.weights.indptr) == 0
    covariates = covariates or Covariates(tile)
    for batch in batches(tile.size, tile.steps, least):
        y, u = series.own(rows[batch]), series.lag(tile.weights, batch)
        yield Batch(batch, y, u, island[batch], covariates.terms(rows[batch]))


def border_lags(tile: Tile, series: Series) -> Sent[np.ndarray]:
    """u for the other tiles, so that a later pass can form W u."""
    u, rows = np.empty((tile.size, tile.steps)), tile.border
    u[rows] = series.lag(tile.weights[rows], slice(0, len(rows)))
    return Sent(u)


def with_halo(tile: Tile, rows: np.ndarray, sent: Sent[np.ndarray]) -> Series:
    """Series derived from y, ready to be lagged. `rows` has room for the halo. Gaps become zero."""
    tile.fill_halo(sent, rows)
    return Series.plain(as_instruments(rows))


class LatentSums(NamedTuple):
    absent: np.ndarray  #: (T,) how many usable series lack each time.
    grams: np.ndarray | None  #: N'Y and N'N


class LatentInputs(NamedTuple):
    anomalies: Kept[np.ndarray]
    grams: np.ndarray | None


@dataclass(frozen=True)
class LatentLags:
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

    def added_to(self, needs: Needs) -> Needs:
        series, grams = 8 * self.steps, 2 * 8 * self.steps**2 * self._by_gram
        return needs.plus(
            fixed_bytes=2 * grams + 4 * 1024 * (series + 8 * 1024),
            bytes_per_location=series * (1 if self._by_gram else 2),
            scratch_per_tile=grams,
            scratch_per_location=series,
        )

    def sums(self, series: Series, y: np.ndarray) -> Summed[LatentSums]:
        """A tile's share in the first pass, from the anomalies that it keeps."""
        grams = np.zeros((2, self.steps, self.steps)) if self._by_gram else None
        for batch in batches(len(y) * self._by_gram, self.steps, 1024):
            part = as_instruments(y[batch].copy())
            lengths = np.sqrt(np.vecdot(part, part))
            root = np.where(lengths > 0, lengths, 1)[:, None] ** -0.5
            for total in () if grams is None else grams:  # Both products are symmetric.
                part *= root
                total += part.T @ part
        return Summed(LatentSums(np.isnan(y).sum(axis=0) - np.count_nonzero(series.status), grams))

    def inputs(
        self, baselines: Baselines, anomalies: Kept[np.ndarray], sums: Summed[LatentSums]
    ) -> LatentInputs:
        if not np.isin(sums.value.absent, (0, int(baselines.counts.value.usable))).all():
            raise InputError(
                "weights='correlation' links every location to all others, so one gap would spoil "
                "a time step everywhere: use 'correlation:20', which allows gaps, or fill them"
            )
        return LatentInputs(anomalies, sums.value.grams)

    def batches(self, tile: Tile, inputs: LatentInputs, least: int = 32) -> Iterator[Batch]:
        everything, grams = tile.own(inputs.anomalies), inputs.grams
        for batch in batches(tile.size, self.steps, max(least, 512)):
            y = everything[batch]
            filled = as_instruments(y.copy())
            unit = unit_rows(filled)
            if grams is not None:
                u, squares = unit @ grams[0], np.vecdot(unit @ grams[1], unit)
            else:
                u, squares = np.zeros_like(y), np.zeros(len(y))
                for _, others in tile.everyone(inputs.anomalies, 1024):
                    correlations = unit @ unit_rows(as_instruments(others)).T
                    u += correlations @ others
                    squares += np.vecdot(correlations, correlations)
            island, scale = ~(squares - 1 > 1e-12), np.zeros(len(y))
            scale[~island] = (squares[~island] - 1) ** -0.5 if self.scaled else 1
            u -= filled
            u *= scale[:, None]
            yield Batch(batch, y, u, island, np.empty((len(y), 0, self.steps)), scale)

    def variables(
        self, run: Run, anomalies: Kept[np.ndarray], scale: Kept[np.ndarray]
    ) -> dict[str, xr.Variable]:
        """Ŵ as a result carries it. N is as large as the panel, so it is read as it is written."""
        rows = run.row_reader(anomalies)

        def factor(locations: slice, _: slice) -> np.ndarray:
            return unit_rows(as_instruments(rows(np.arange(locations.start, locations.stop))))

        chunks, shape = (max(1, (1 << 20) // self.steps), -1), (self.locations, self.steps)
        return latent_variables(run.lazy(factor, chunks, shape), run.collect(scale), run.space)
