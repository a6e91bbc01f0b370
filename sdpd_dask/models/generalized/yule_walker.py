"""The passes of the generalized model's Yule–Walker estimator, with all p equations or local ones.

Whichever gives the estimate, the local ones give the interval for λ0 and the flags.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sdpd_dask.engine import Needs, Run, Sent, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.gram import GramInputs, GramParts, PanelGram
from sdpd_dask.kernels.design import Column, Design, SeriesDesign, named_influence
from sdpd_dask.kernels.gaps.bases import best_covariances
from sdpd_dask.kernels.gaps.design import EntrywiseDesign
from sdpd_dask.kernels.gaps.locations import GappyGroup, Gaps, Neighbourhoods
from sdpd_dask.kernels.gram import Gram
from sdpd_dask.kernels.series import BATCH_VALUES, Series
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.generalized.kernels import through_gaps
from sdpd_dask.models.generalized.kernels.estimates import as_estimates
from sdpd_dask.models.generalized.kernels.weak_instruments import Instrumented
from sdpd_dask.models.generalized.kernels.yule_walker import all_equations, local_equations
from sdpd_dask.models.protocol.designs import collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.protocol.instrumented import (
    NEIGHBOURS,
    InstrumentedEquation,
    instrumented_needs,
    send_lags,
)


@dataclass(frozen=True)
class GeneralizedYuleWalker(Estimator[GramParts | None]):
    #: For all equations, how the panel's Gram matrix is held. None for local equations.
    gram: PanelGram | None
    terms: int
    with_influence: bool = False

    def needs(self, steps: int, seasons: int) -> Needs:
        local = instrumented_needs("estimate", steps=steps, seasons=seasons, terms=self.terms)
        if self.gram is None:
            # Entrywise covariances, which covariates rule out, hold every block's influence too.
            return local if self.terms else local.plus(fixed_bytes=24 * 8 * BATCH_VALUES)
        whole = self.gram.needs(seasons, arrays=28)
        return replace(whole, passes=local.passes, exchanged_bytes=local.exchanged_bytes)

    def first_pass(self, tile: Tile, series: Series) -> GramParts | None:
        return self.gram.parts(tile, series) if self.gram else None

    def estimate(self, run: Run, baselines: Baselines, first: GramParts | None) -> Estimated:
        gram, resolved = None, {"equations": "local"}
        if self.gram and first:
            gram = self.gram.inputs(first, run.space.size)
            resolved = {"root_selection": self.gram.method}
        lags = run.map("exchange", send_lags)
        local = estimation_pass(run, baselines, self.estimate_tile, lags, gram)
        return Estimated(local, {}, resolved)

    def estimate_tile(
        self, tile: Tile, lags: Sent[np.ndarray], inputs: GramInputs | None
    ) -> Estimates:
        equation, gram = _GeneralizedEquation(tile, lags), None
        if self.gram and inputs:
            equation.least, gram = self.gram.batch, self.gram.in_tile(tile, inputs)
        parts = (
            (rows, self._estimate_batch(tile, rows, design, gram))
            for rows, design in local_designs(equation)
        )
        return collected(tile.size, parts)

    @np.errstate(all="ignore")
    def _estimate_batch(
        self, tile: Tile, rows: np.ndarray, design: Design, gram: Gram | None
    ) -> Estimates:
        if isinstance(design, SeriesDesign):
            local = Instrumented.of(design, 2 + self.terms, tile.seasons.kept)
            if gram:
                found = all_equations(design.series[0], design.series[1], gram)
            else:
                found = local.fuller(self.terms) if self.terms else local_equations(local)
            estimates = as_estimates(
                found, local, tile.islands[rows], tile.steps, tile.usable_steps
            )
        else:
            assert isinstance(design, EntrywiseDesign)
            estimates, found = through_gaps.estimate(design, tile.seasons.kept)
        return estimates | (named_influence(found.influence(), 3) if self.with_influence else {})


def from_series(y: np.ndarray, u: np.ndarray, island: np.ndarray, gram: Gram) -> Estimates:
    """All equations for the latent W, which has no neighbours to serve as local instruments."""
    return as_estimates(all_equations(y, u, gram), None, island, y.shape[1], y.shape[1] - 1)


class _GeneralizedEquation(InstrumentedEquation):
    def from_entries(self, gaps: Gaps) -> Iterator[tuple[np.ndarray, EntrywiseDesign]]:
        """The instruments are the heaviest neighbours alone.

        W u is a sum over the neighbours' neighbours, which are seldom all seen. A lone neighbour is
        u itself, and no instrument.
        """
        columns = [Column(0), Column(1), *(Column(k, 1) for k in range(2 + NEIGHBOURS))]
        groups = (_with_instruments(gaps, g) for g in gaps.groups() if g.links.shape[1] > 1)
        for rows, found in best_covariances(self.series, groups):
            yield rows, EntrywiseDesign(found, columns, self.tile.steps)


def _with_instruments(gaps: Gaps, group: GappyGroup) -> Neighbourhoods:
    (n, k), (members, y_and_u) = group.links.shape, gaps.y_and_u(group)
    by_weight = np.argsort(-np.abs(gaps.weights.data[group.links]), kind="stable")
    instruments = np.zeros((n, NEIGHBOURS, 1 + k))
    np.put_along_axis(instruments[:, :k], 1 + by_weight[:, :NEIGHBOURS, None], 1, axis=2)
    return Neighbourhoods(members, np.concatenate([y_and_u, instruments], axis=1))
