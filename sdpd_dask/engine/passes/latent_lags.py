"""The spatial lag u = Ŵ y for weights="correlation", the paper's estimate of an unknown W.

Ŵ is dense, so it is never formed: see "The latent W" in docs/method.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.engine.lazy import lazy_array
from sdpd_dask.engine.outputs import Kept, Summed
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.lags import Batch
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.run import Run
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.series import Series, batches, unit_rows, zero_gaps
from sdpd_dask.weights.carried import latent_variables

#: Past this many steps, T × T matrices cost more memory than streaming the series costs time.
_GRAM_STEPS = 2500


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
            part = zero_gaps(y[batch].copy())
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

    def batches(
        self, tile: Tile, inputs: LatentInputs, least: int = 32
    ) -> Iterator[tuple[Batch, np.ndarray]]:
        """Each batch, and the factors that scale its rows of Ŵ."""
        everything, grams = tile.own(inputs.anomalies), inputs.grams
        for batch in batches(tile.size, self.steps, max(least, 512)):
            y = everything[batch]
            filled = zero_gaps(y.copy())
            unit = unit_rows(filled)
            if grams is not None:
                u, squares = unit @ grams[0], np.vecdot(unit @ grams[1], unit)
            else:
                u, squares = np.zeros_like(y), np.zeros(len(y))
                for _, others in tile.everyone(inputs.anomalies, 1024):
                    correlations = unit @ unit_rows(zero_gaps(others)).T
                    u += correlations @ others
                    squares += np.vecdot(correlations, correlations)
            island, scale = ~(squares - 1 > 1e-12), np.zeros(len(y))
            scale[~island] = (squares[~island] - 1) ** -0.5 if self.scaled else 1
            u -= filled
            u *= scale[:, None]
            yield Batch(batch, y, u, island, np.empty((len(y), 0, self.steps))), scale

    def variables(
        self, run: Run, anomalies: Kept[np.ndarray], scale: Kept[np.ndarray]
    ) -> dict[str, xr.Variable]:
        """Ŵ as a result carries it. N is as large as the panel, so it is read as it is written."""
        rows = run.row_reader(anomalies)

        def factor(locations: slice, _: slice) -> np.ndarray:
            return unit_rows(zero_gaps(rows(np.arange(locations.start, locations.stop))))

        chunks, shape = (max(1, (1 << 20) // self.steps), -1), (self.locations, self.steps)
        return latent_variables(lazy_array(factor, chunks, shape), run.collect(scale), run.space)
