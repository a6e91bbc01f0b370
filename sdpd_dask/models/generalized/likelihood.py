"""The generalized model by quasi-maximum likelihood.

One pass gives each location's three moments. The search for the maximum touches no data, and runs
in this process, since log|I − D(λ0)W| is no sum over tiles. A second pass gives all the rest.

The likelihood learns λ0 from how the errors move together, so it takes them to be independent but
for a few shared shocks. Where they are not, it is wrong with small standard errors. So the local
instruments, which need no such assumption, check every λ0. Where they are too weak to do so,
λ0 is flagged as weak, however small its standard error.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdpd_dask.base.errors import warn
from sdpd_dask.base.machine import require_memory
from sdpd_dask.engine import Kept, Listed, Needs, Run, Sent, Tile, joined
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.lags import Batch
from sdpd_dask.engine.passes.local_instruments import local_designs, local_needs, send_lags
from sdpd_dask.engine.passes.picking import Picked, rows_of
from sdpd_dask.kernels.estimation import generalized
from sdpd_dask.kernels.estimation.generalized import Estimates
from sdpd_dask.kernels.estimation.regression import padded, times, variances
from sdpd_dask.kernels.estimation.weak_instruments import Instrumented
from sdpd_dask.kernels.likelihood.local import (
    BOUND,
    MOST_FACTORS,
    LocalLikelihood,
    Maximum,
    probe_count,
    shared_shocks,
)
from sdpd_dask.kernels.series import Series, sample_of
from sdpd_dask.kernels.status import Status, fewest_pairs
from sdpd_dask.models.protocol.estimator import Estimated, Estimator

#: Every λ0 leans on its neighbours'. A fault at more than this share of them impairs them all.
_WIDESPREAD = 0.1


class Spread(NamedTuple):
    score_variance: np.ndarray
    #: How λ1, λ2 and any β move with λ0, so that they share in its error.
    slopes: np.ndarray


@dataclass(frozen=True)
class Likelihood(Estimator[Listed[Picked]]):
    locations: int
    terms: int
    factors: int | None

    def __post_init__(self) -> None:
        size = self.locations * (16 * probe_count(self.locations) + 1000)
        require_memory(size, "the likelihood of so many locations", "use a region")

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = local_needs("moments", "estimate", steps=steps, seasons=seasons, terms=self.terms)
        return needs.plus(fixed_bytes=needs.fixed_bytes * MOST_FACTORS // 30)

    def first_pass(self, tile: Tile, series: Series) -> Listed[Picked]:
        most = min(2000, max(100, (1 << 22) // tile.steps))
        rows = rows_of(tile, sample_of(self.locations, most))
        rows = rows[series.status[rows] == 0]
        return Listed(Picked(tile.locations[rows], series.own(rows)))

    def estimate(self, run: Run, baselines: Baselines, first: Listed[Picked]) -> Estimated:
        shocks = shared_shocks(first.value.at(np.sort(first.value.locations)), self.factors)
        shared, lags = np.vstack([np.ones(run.steps), shocks]), run.exchange("exchange", send_lags)
        moments = run.collect(run.map("moments", self._moments, lags, shared))
        likelihood = LocalLikelihood(run.whole_weights(), moments)
        maximum = likelihood.maximum()

        lambda0 = run.keep("lambda0", maximum.lambda0)
        kept, kept_spread = run.map("estimate", self._given_lambda0, lags, shared, lambda0)
        found, spread = run.collect(kept), run.collect(kept_spread)
        variance = likelihood.variances(maximum, spread.score_variance) / np.maximum(found.n_obs, 1)
        found.lambda0_se[:] = np.sqrt(variance)
        others = [
            found.lambda1_se,
            found.lambda2_se,
            *(found.beta_se.T if found.beta_se is not None else ()),
        ]
        for errors, slope in zip(others, spread.slopes.T, strict=True):
            errors[:] = np.sqrt(errors**2 + np.where(likelihood.free, slope**2 * variance, 0))
        _flag_doubts(found, maximum, likelihood.free)
        return Estimated(found, {}, {"factors": len(shocks)})

    def _batches(
        self, tile: Tile, lags: Sent[np.ndarray], shared: np.ndarray
    ) -> Iterator[tuple[Batch, Instrumented]]:
        for batch, design in local_designs(tile, lags, shared=shared):
            yield batch, Instrumented.of(design, 2 + self.terms + len(shared), tile.seasons.kept)

    @np.errstate(all="ignore")
    def _moments(self, tile: Tile, lags: Sent[np.ndarray], shared: np.ndarray) -> Kept[np.ndarray]:
        parts = []
        for _, local in self._batches(tile, lags, shared):
            known = local.regular & (local.pairs >= fewest_pairs(tile.steps))
            moments = local.a[:, [0, 0, 1], [0, 1, 1]] / local.a[:, :1, 0]
            parts.append(np.where(known[:, None], moments, np.nan))
        return Kept(np.concatenate(parts))

    @np.errstate(all="ignore")
    def _given_lambda0(
        self, tile: Tile, lags: Sent[np.ndarray], shared: np.ndarray, kept: Kept[np.ndarray]
    ) -> tuple[Kept[Estimates], Kept[Spread]]:
        """The other coefficients, with the standard errors that a known λ0 would leave them."""
        own, parts, spreads = tile.own(kept), [], []
        for batch, local in self._batches(tile, lags, shared):
            values, residual, sigma2 = local.given(lambda0 := own[batch.rows])
            values[:, 1], squares = lambda0, local.design.weighted_products(residual)
            slope = times(local.a, residual[:, :2])[:, 1] / local.pairs / sigma2
            left_of_u = padded(np.array([0.0, 1.0]), local.design.width) - local.slopes[..., 1]
            score = (left_of_u - slope[:, None] * residual) / sigma2[:, None]
            scale = local.pairs / (local.freedom + local.k - 1)
            known = variances(local.inverse, squares) * scale[:, None]
            found = generalized.from_columns(
                local, values, known, sigma2, self.terms, batch.island, tile.usable_steps
            )
            parts.append(generalized.with_interval(found, local, local.anderson_rubin(lambda0)))
            score_variance = variances(score[:, None], squares)[:, 0] * scale / local.pairs
            spreads.append(Spread(score_variance, local.slopes[:, 2 : 4 + self.terms, 1]))
        return Kept(joined(parts)), Kept(joined(spreads))


def _flag_doubts(found: Estimates, maximum: Maximum, free: np.ndarray) -> None:
    assert found.overid_p is not None
    unsettled = free & (maximum.at_bound | ~maximum.converged | np.isnan(found.lambda0_se))
    found.status[:] |= Status.WEAK.where(unsettled)
    rejected, total = np.count_nonzero(np.less(found.overid_p, 0.05)), np.count_nonzero(free)
    if unsettled.sum() > max(2, _WIDESPREAD * total):
        found.status[:] |= Status.WEAK.where(free)
        warn(
            f"the likelihood has no proper maximum at {unsettled.sum():,} of {total:,} locations, "
            f"as when λ0 is on its bound of {BOUND} over the sum of W's row, so no λ0 is trusted: "
            "on a smooth field use model='transport', and otherwise try normalize='l1'"
        )
    if rejected > max(4, (0.05 + _WIDESPREAD) * total):
        found.status[:] |= Status.REJECTED.where(free)
        warn(
            f"the check rejects the likelihood's λ0 at {rejected:,} of {total:,} locations "
            "(overid_p < 0.05), so no λ0 is trusted. It then only describes how shocks move "
            "together: use equations='local' without the likelihood, or model='transport'"
        )
