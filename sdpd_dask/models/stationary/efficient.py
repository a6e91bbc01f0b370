"""The efficient estimator of the stationary model: a first fit, better instruments, a second fit.

The best instrument for u_t is its expectation given the past. With D0 and D1 from the first fit,
a = W z and b = W D1 z, two terms of its series are h1 = b − D1 a and h2 = W D0 b − D1 W D0 a.
They reach three links away, so u and then a and b each cross the tiles' borders in turn.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.errors import warn
from sdpd_dask.engine import Kept, Needs, Run, Sent, Summed, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.lags import border_lags, lagged_batches, with_halo
from sdpd_dask.kernels.estimation import efficient
from sdpd_dask.kernels.estimation.root_choice import as_instruments
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.kernels.status import REJECTION_LEVEL, Status
from sdpd_dask.models.protocol.estimator import Estimated, Estimator

#: The priors are learnt from at most this many locations.
PRIOR_SAMPLE = 4000


class Profiles(NamedTuple):
    """Each location's likelihood for λ0, and whether it says anything."""

    rows: Kept[np.ndarray]
    informative: Kept[np.ndarray]
    misfits: Summed[np.ndarray]  #: At how many locations no λ0 fits all the instruments.


class FirstFit(NamedTuple):
    """λ0 and λ1 as two columns, and the spatial lags u."""

    own: Kept[np.ndarray]
    sent: Sent[np.ndarray]
    u: Sent[np.ndarray]


class Efficient(Estimator[None]):
    def needs(self, steps: int, seasons: int) -> Needs:
        passes, work = ("start", "exchange", "sharpen"), 8 * 8 * max(BATCH_VALUES, 32 * steps)
        return Needs.usual(*passes, seasons=seasons, work=work, exchanged=24 * steps)

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        rough, u = run.map("start", _rough_profiles)
        fit = FirstFit(
            *run.map("guess", _first_fit, rough.rows, _prior(run, rough), reads=False), u
        )
        a, b = run.exchange("exchange", _border_lags_of_z, fit)
        sharp = run.map("sharpen", _sharp_profiles, fit, a, b)
        misfits, usable = int(sharp.misfits.value), int(baselines.counts.value.usable)
        # The prior is learnt from all locations, so misfits that are common lead it astray.
        widespread = misfits > max(4, 0.1 * usable)
        estimates = run.map(
            "estimate", _second_fit, sharp.rows, _prior(run, sharp), widespread, reads=False
        )
        if widespread:
            warn(
                f"the stationary model is rejected at {misfits:,} of {usable:,} locations "
                "(overid_p < 0.01), so no efficient λ0 is trusted: see diagnose, or try another W"
            )
        return Estimated(estimates)


def _prior(run: Run, profiles: Profiles) -> np.ndarray:
    sample = run.sample(profiles.informative, PRIOR_SAMPLE)
    return efficient.learn_prior(run.rows(profiles.rows, sample))


def _kept(tile: Tile, parts: list[np.ndarray]) -> Profiles:
    rows = np.concatenate(parts)
    misfits = np.array(np.sum(efficient.overidentification(rows) < REJECTION_LEVEL))
    return Profiles(Kept(rows), Kept(efficient.informative(rows, tile.steps)), Summed(misfits))


def _posterior(tile: Tile, rows: Kept[np.ndarray], prior: np.ndarray) -> efficient.Estimates:
    island = np.diff(tile.weights.indptr) == 0
    return efficient.estimate(tile.own(rows), prior, tile.steps, island)


def _rough_profiles(tile: Tile) -> tuple[Profiles, Sent[np.ndarray]]:
    series = tile.series(halo=True)
    parts = [efficient.profiles(b.y, b.u, b.y, b.u) for b in lagged_batches(tile, series)]
    return _kept(tile, parts), border_lags(tile, series)


def _first_fit(
    tile: Tile, rows: Kept[np.ndarray], prior: np.ndarray
) -> tuple[Kept[np.ndarray], Sent[np.ndarray]]:
    lambdas = np.nan_to_num(np.column_stack(_posterior(tile, rows, prior)[:2]))
    return Kept(lambdas), Sent(lambdas)


def _second_fit(
    tile: Tile, rows: Kept[np.ndarray], prior: np.ndarray, all_rejected: bool
) -> Kept[efficient.Estimates]:
    estimates = _posterior(tile, rows, prior)
    rejected = (estimates.overid_p < REJECTION_LEVEL) | all_rejected & np.isfinite(
        estimates.lambda0
    )
    estimates.status[:] |= Status.REJECTED.where(rejected)
    return Kept(estimates)


def _lambdas(tile: Tile, fit: FirstFit) -> np.ndarray:
    """λ0 and λ1 as two rows, with the halo."""
    lambdas = np.resize(tile.own(fit.own), (tile.size_with_halo, 2))
    tile.fill_halo(fit.sent, lambdas)
    return lambdas.T


def _lags_of_z(tile: Tile, series: Series, fit: FirstFit, rows: np.ndarray) -> np.ndarray:
    """a and b as (2, tile and halo, T), with only `rows` filled in."""
    (lambda0, lambda1), wanted = _lambdas(tile, fit), tile.weights[rows]
    z = np.empty((tile.size_with_halo, tile.steps))
    tile.fill_halo(fit.u, z)
    near = np.flatnonzero(np.bincount(wanted.indices, minlength=len(z)))
    for batch in batches(len(near), tile.steps):
        own = near[batch][near[batch] < tile.size]
        u = np.r_[series.lag(tile.weights[own], slice(0, len(own))), z[near[batch][len(own) :]]]
        u *= -lambda0[near[batch], None]
        u += series.own(near[batch])
        z[near[batch]] = as_instruments(u)
    lags, plain = np.empty((2, *z.shape)), Series.plain(z)
    for out, matrix in zip(lags, (wanted, _times(wanted, lambda1)), strict=True):
        for batch in batches(len(rows), tile.steps):
            out[rows[batch]] = plain.lag(matrix, batch)
    return lags


def _times(weights: csr_array, diagonal: np.ndarray) -> csr_array:
    """W D(diagonal)"""
    values = weights.data * diagonal[weights.indices]
    return csr_array((values, weights.indices, weights.indptr), weights.shape)


def _border_lags_of_z(tile: Tile, fit: FirstFit) -> tuple[Sent[np.ndarray], Sent[np.ndarray]]:
    a, b = _lags_of_z(tile, tile.series(halo=True), fit, tile.border)
    return Sent(a), Sent(b)


def _sharp_profiles(
    tile: Tile, fit: FirstFit, sent_a: Sent[np.ndarray], sent_b: Sent[np.ndarray]
) -> Profiles:
    series, (lambda0, lambda1) = tile.series(halo=True), _lambdas(tile, fit)
    a, b = _lags_of_z(tile, series, fit, np.arange(tile.size))
    of_a, of_b = with_halo(tile, a, sent_a), with_halo(tile, b, sent_b)
    onward, parts = _times(tile.weights, lambda0), []
    for rows, y, u, *_ in lagged_batches(tile, series):
        h1 = b[rows] - lambda1[rows, None] * a[rows]
        h2 = of_b.lag(onward, rows) - lambda1[rows, None] * of_a.lag(onward, rows)
        parts.append(efficient.profiles(y, u, h1, h2))
    return _kept(tile, parts)
