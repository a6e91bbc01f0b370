"""The generalized model by quasi-maximum likelihood (Aquaro, Bailey and Pesaran 2021).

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
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Kept, Listed, Needs, Run, Sent, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.picking import Picked, rows_of
from sdpd_dask.kernels.least_squares import padded, times, variances
from sdpd_dask.kernels.series import Series, sample_of
from sdpd_dask.kernels.status import Estimates, Status, fewest_pairs
from sdpd_dask.models.generalized.kernels.estimates import as_estimates
from sdpd_dask.models.generalized.kernels.likelihood import (
    BOUND,
    MOST_FACTORS,
    LocalLikelihood,
    Maximum,
    probe_count,
    shared_shocks,
)
from sdpd_dask.models.generalized.kernels.weak_instruments import Instrumented
from sdpd_dask.models.protocol.designs import collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.protocol.instrumented import (
    InstrumentedEquation,
    instrumented_needs,
    send_lags,
)

#: Every λ0 leans on its neighbours'. A fault at more than this share of them impairs them all.
_WIDESPREAD = 0.1


class ErrorParts(NamedTuple):
    """What the standard errors need from each location's own series."""

    #: The variance of one time's score for λ0.
    score_variance: np.ndarray
    #: How λ1, λ2 and any β move with λ0, so that they share in its error.
    slopes: np.ndarray


@dataclass(frozen=True)
class LocalQuasiLikelihood(Estimator[Listed[Picked]]):
    locations: int
    terms: int
    factors: int | None

    def __post_init__(self) -> None:
        size = self.locations * (16 * probe_count(self.locations) + 1000)
        require_memory(size, "the likelihood of so many locations", "use a region")

    def removed_factors(self, options: Options) -> int:
        """None: its factors are shocks to the errors, and are regressors of its own."""
        return 0

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = instrumented_needs(
            "moments", "regress", steps=steps, seasons=seasons, terms=self.terms
        )
        return needs.plus(fixed_bytes=needs.fixed_bytes * MOST_FACTORS // 30)

    def first_pass(self, tile: Tile, series: Series) -> Listed[Picked]:
        most = min(2000, max(100, (1 << 22) // tile.steps))
        rows = rows_of(tile, sample_of(self.locations, most))
        rows = rows[series.status[rows] == 0]
        return Listed(Picked(tile.locations[rows], series.own(rows)))

    def estimate(self, run: Run, baselines: Baselines, first: Listed[Picked]) -> Estimated:
        shocks = shared_shocks(first.value.at(np.sort(first.value.locations)), self.factors)
        shared, lags = np.vstack([np.ones(run.steps), shocks]), run.map("exchange", send_lags)
        moments = run.collect(run.map("moments", self._moments, lags, shared))
        moments[~run.collect(baselines.usable)] = np.nan
        likelihood = LocalLikelihood(run.whole_weights(), moments)
        maximum = likelihood.maximum()

        lambda0 = run.keep("lambda0", maximum.lambda0)
        kept, kept_parts = run.map("regress", self._given_lambda0, lags, shared, lambda0)
        found, parts = run.collect(kept), run.collect(kept_parts)
        variance = likelihood.variances(maximum, parts.score_variance).astype(float)
        variance /= np.maximum(found["n_obs"], 1)
        added = np.where(likelihood.free[:, None], parts.slopes**2 * variance[:, None], 0)
        found["lambda0_se"] = np.sqrt(variance)
        for name, columns in ("lambda1_se", 0), ("lambda2_se", 1), ("beta_se", np.s_[2:]):
            if name in found:
                found[name] = np.sqrt(found[name] ** 2 + added[:, columns])
        _flag_doubts(found, maximum, likelihood.free)
        local = estimation_pass(run, baselines, Tile.own, run.keep("found", found), reads=False)
        return Estimated(local, {}, {"factors": len(shocks)})

    def _batches(
        self, tile: Tile, lags: Sent[np.ndarray], shared: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Instrumented]]:
        for rows, design in local_designs(InstrumentedEquation(tile, lags, shared)):
            yield rows, Instrumented.of(design, 2 + self.terms + len(shared), tile.seasons.kept)

    @np.errstate(all="ignore")
    def _moments(self, tile: Tile, lags: Sent[np.ndarray], shared: np.ndarray) -> Kept[np.ndarray]:
        """The coefficients a, b and c of σ² as a quadratic in λ0, or NaN where λ0 is unknown."""
        parts = []
        for rows, local in self._batches(tile, lags, shared):
            known = local.regular & (local.pairs >= fewest_pairs(tile.steps))
            moments = local.a[:, [0, 0, 1], [0, 1, 1]] / local.a[:, :1, 0]
            parts.append((rows, np.where(known[:, None], moments, np.nan)))
        return Kept(collected(tile.size, parts))

    @np.errstate(all="ignore")
    def _given_lambda0(
        self, tile: Tile, lags: Sent[np.ndarray], shared: np.ndarray, kept: Kept[np.ndarray]
    ) -> tuple[Kept[Estimates], Kept[ErrorParts]]:
        """The other coefficients, with the standard errors that a known λ0 would leave them."""
        lambda0, estimates, error_parts = tile.own(kept), [], []
        for rows, local in self._batches(tile, lags, shared):
            residual, check = local.residual(lambda0[rows]), local.anderson_rubin(lambda0[rows])
            found = local.coefficients(residual, local.on_included.inverse, self.terms)
            counts = tile.steps, tile.usable_steps
            estimates.append((rows, as_estimates(found, local, tile.islands[rows], *counts, check)))

            # The score for λ0 is e_t times what is left of u_t beside e_t and the regressors.
            slopes = local.on_included.slopes[..., 1]
            on_error = times(local.a, residual[:, :2])[:, 1] / local.pairs / found.sigma2
            left_of_u = padded(np.array([0.0, 1.0]), local.design.width) - slopes
            score = (left_of_u - on_error[:, None] * residual) / found.sigma2[:, None]
            squares = variances(score[:, None], local.design.weighted_products(residual))[:, 0]
            variance = squares / (local.freedom + local.k - 1)
            error_parts.append((rows, ErrorParts(variance, slopes[:, 2 : 4 + self.terms])))
        return Kept(collected(tile.size, estimates)), Kept(collected(tile.size, error_parts))


def _flag_doubts(found: Estimates, maximum: Maximum, free: np.ndarray) -> None:
    """Flag each λ0 without a proper maximum, and all of them if faults are widespread."""
    unsettled = free & (maximum.at_bound | ~maximum.converged | np.isnan(found["lambda0_se"]))
    found["status"] |= Status.WEAK.where(unsettled)
    rejected, total = np.count_nonzero(found["overid_p"] < 0.05), np.count_nonzero(free)
    if unsettled.sum() > max(2, _WIDESPREAD * total):
        found["status"] |= Status.WEAK.where(free)
        warn(
            f"the likelihood has no proper maximum at {unsettled.sum():,} of {total:,} locations, "
            f"as when λ0 is on its bound of {BOUND} over the sum of W's row, so no λ0 is trusted: "
            "on a smooth field use model='transport', and otherwise try normalize='l1'"
        )
    if rejected > max(4, (0.05 + _WIDESPREAD) * total):
        found["status"] |= Status.REJECTED.where(free)
        warn(
            f"the check rejects the likelihood's λ0 at {rejected:,} of {total:,} locations "
            "(overid_p < 0.05), so no λ0 is trusted. It then only describes how shocks move "
            "together: use equations='local' without the likelihood, or model='transport'"
        )
