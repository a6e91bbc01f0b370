"""The generalized model by Yule–Walker equations, with a sparse W: all p of them, or local ones.

Whichever gives the estimate, the local ones give the interval for λ0 and the flags.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Kept, Needs, Run, Sent, Summed, Tile, joined
from sdpd_dask.engine.passes.baselines import Baselines, keep_anomalies
from sdpd_dask.engine.passes.gaps import Gaps
from sdpd_dask.engine.passes.instruments import InstrumentInputs, Instruments
from sdpd_dask.engine.passes.local_instruments import local_designs, local_needs, send_lags
from sdpd_dask.kernels.estimation import generalized
from sdpd_dask.kernels.estimation.generalized import Estimates
from sdpd_dask.kernels.estimation.weak_instruments import Instrumented
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.generalized import through_gaps
from sdpd_dask.models.protocol.estimator import Estimated, Estimator, LastPass


class WholePanel(NamedTuple):
    anomalies: Kept[np.ndarray] | None
    gram: Summed[np.ndarray] | None


@dataclass(frozen=True)
class YuleWalker(Estimator[WholePanel]):
    #: For all equations, how the whole panel is held as instruments.
    instruments: Instruments | None
    terms: int

    def needs(self, steps: int, seasons: int) -> Needs:
        local = local_needs("estimate", steps=steps, seasons=seasons, terms=self.terms)
        if self.instruments is None:
            return local
        whole = self.instruments.needs(seasons, arrays=28)
        return replace(whole, passes=local.passes, exchanged_bytes=local.exchanged_bytes)

    def first_pass(self, tile: Tile, series: Series) -> WholePanel:
        if self.instruments is None:
            return WholePanel(None, None)
        gram = self.instruments.sums(tile, series)
        return WholePanel(None if gram else keep_anomalies(tile, series), gram)

    def estimate(self, run: Run, baselines: Baselines, first: WholePanel) -> Estimated:
        whole, resolved = None, {"equations": "local"}
        if self.instruments is not None:
            whole = self.instruments.inputs(*first, run.space.size)
            resolved = {"root_selection": self.instruments.method}
        lags = run.exchange("exchange", send_lags)
        return Estimated(LastPass(self._estimate, (lags, whole)), {}, resolved)

    def _estimate(
        self, tile: Tile, lags: Sent[np.ndarray], whole: InstrumentInputs | None
    ) -> Estimates:
        selector = self.instruments.selector(tile, whole) if self.instruments and whole else None
        parts, least = [], self.instruments.batch if self.instruments else 32
        series = tile.series(halo=True)
        for batch, design in local_designs(tile, lags, series=series, least=least):
            local = Instrumented.of(design, 2 + self.terms, tile.seasons.kept)
            if selector:
                found = generalized.all_equations(batch.y, batch.u, batch.island, selector)
            elif self.terms:
                found = generalized.with_covariates(
                    local, self.terms, batch.island, tile.usable_steps
                )
            else:
                found = generalized.local_equations(
                    batch.y, batch.u, batch.island, design.series[:, 2:]
                )
            parts.append(generalized.with_interval(found, local))
        estimates = joined(parts)
        if not self.terms and (gaps := Gaps.of(tile.weights, series)):
            through_gaps.improve(estimates, gaps)
        return estimates
