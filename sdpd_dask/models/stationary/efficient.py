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
from sdpd_dask.engine.passes.lags import border_lags, instrument_series
from sdpd_dask.kernels.design import SeriesDesign
from sdpd_dask.kernels.gaps.locations import Gaps
from sdpd_dask.kernels.profiles import overidentification, profile_design, profiles
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches, zero_gaps
from sdpd_dask.kernels.status import REJECTION_LEVEL, Estimates, Status
from sdpd_dask.models.protocol.designs import Equation, collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.stationary.kernels import posterior

#: The priors are learnt from at most this many locations.
PRIOR_SAMPLE = 4000


class Profiles(NamedTuple):
    """Each location's likelihood for λ0, and whether it says anything."""

    rows: Kept[np.ndarray]
    informative: Kept[np.ndarray]
    misfits: Summed[np.ndarray]  #: At how many locations no λ0 fits all the instruments.


class FirstFit(NamedTuple):
    """The first fit's λ0 and λ1 as two columns, for a tile and its halo; and the halo's u."""

    own: Kept[np.ndarray]
    sent: Sent[np.ndarray]
    u: Sent[np.ndarray]


class Efficient(Estimator[None]):
    def needs(self, steps: int, seasons: int) -> Needs:
        passes, work = ("start", "exchange", "sharpen"), 12 * 8 * max(BATCH_VALUES, 32 * steps)
        return Needs.usual(*passes, seasons=seasons, work=work, exchanged=24 * steps)

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        rough, u = run.map("start", _rough_profiles)
        fit = FirstFit(
            *run.map("guess", _first_fit, rough.rows, _prior(run, rough), reads=False), u
        )
        a, b = run.map("exchange", _border_lags_of_z, fit)
        sharp = run.map("sharpen", _sharp_profiles, fit, a, b)
        misfits, usable = int(sharp.misfits.value), int(baselines.counts.value.usable)
        # The prior is learnt from all locations, so misfits that are common lead it astray.
        widespread = misfits > max(4, 0.1 * usable)
        estimates = estimation_pass(
            run, baselines, _second_fit, sharp.rows, _prior(run, sharp), widespread, reads=False
        )
        if widespread:
            warn(
                f"the stationary model is rejected at {misfits:,} of {usable:,} locations "
                "(overid_p < 0.01), so no efficient λ0 is trusted: see diagnose, or try another W"
            )
        return Estimated(estimates)


def _prior(run: Run, found: Profiles) -> np.ndarray:
    sample = run.sample(found.informative, PRIOR_SAMPLE)
    return posterior.learn_prior(run.rows(found.rows, sample))


class _PlainInstruments(Equation):
    """The first fit's equation, with y_{t−1} and u_{t−1} as its only instruments."""

    def further_instruments(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        return ()

    def from_series(self, rows: np.ndarray, gaps: Gaps | None) -> SeriesDesign:
        y, u = self.series.own(rows), self.series.lag(self.tile.weights, rows)
        return profile_design(y, u, *self.further_instruments(rows))


class _BestInstruments(_PlainInstruments):
    """The second fit's equation, which adds h1 and h2."""

    def __init__(
        self, tile: Tile, fit: FirstFit, sent_a: Sent[np.ndarray], sent_b: Sent[np.ndarray]
    ) -> None:
        super().__init__(tile)
        lambda0, self.lambda1 = _lambdas(tile, fit)
        a, b = _lags_of_z(tile, self.series, fit, np.arange(tile.size))
        self.a, self.b = instrument_series(tile, a, sent_a), instrument_series(tile, b, sent_b)
        self.onward = _times(tile.weights, lambda0)

    def further_instruments(self, rows: np.ndarray) -> tuple[np.ndarray, ...]:
        lambda1 = self.lambda1[rows, None]
        h1 = self.b.values[rows] - lambda1 * self.a.values[rows]
        h2 = self.b.lag(self.onward, rows) - lambda1 * self.a.lag(self.onward, rows)
        return h1, h2


def _profiles(equation: Equation) -> Profiles:
    parts = ((rows, profiles(design)) for rows, design in local_designs(equation))
    found = collected(equation.tile.size, parts)
    misfits = np.array(np.sum(overidentification(found) < REJECTION_LEVEL))
    is_informative = posterior.informative(found, equation.tile.steps)
    return Profiles(Kept(found), Kept(is_informative), Summed(misfits))


def _rough_profiles(tile: Tile) -> tuple[Profiles, Sent[np.ndarray]]:
    equation = _PlainInstruments(tile)
    return _profiles(equation), border_lags(tile, equation.series)


def _sharp_profiles(
    tile: Tile, fit: FirstFit, a: Sent[np.ndarray], b: Sent[np.ndarray]
) -> Profiles:
    return _profiles(_BestInstruments(tile, fit, a, b))


def _first_fit(
    tile: Tile, rows: Kept[np.ndarray], prior: np.ndarray
) -> tuple[Kept[np.ndarray], Sent[np.ndarray]]:
    found = posterior.estimate(tile.own(rows), prior, tile.steps, tile.islands)
    lambdas = np.nan_to_num(np.column_stack([found["lambda0"], found["lambda1"]]))
    return Kept(lambdas), Sent(lambdas)


def _second_fit(
    tile: Tile, rows: Kept[np.ndarray], prior: np.ndarray, all_rejected: bool
) -> Estimates:
    found = posterior.estimate(tile.own(rows), prior, tile.steps, tile.islands)
    rejected = np.isfinite(found["lambda0"]) & (
        all_rejected | (found["overid_p"] < REJECTION_LEVEL)
    )
    found["status"] |= Status.REJECTED.where(rejected)
    return found


def _lambdas(tile: Tile, fit: FirstFit) -> np.ndarray:
    """λ0 and λ1 as two rows, with the halo."""
    return tile.with_halo(fit.sent, tile.own(fit.own)).T


def _lags_of_z(tile: Tile, series: Series, fit: FirstFit, rows: np.ndarray) -> np.ndarray:
    """a and b as (2, tile and halo, T), with only `rows` filled in."""
    (lambda0, lambda1), wanted = _lambdas(tile, fit), tile.weights[rows]
    z = np.empty((tile.size_with_halo, tile.steps))
    tile.fill_halo(fit.u, z)
    near = np.flatnonzero(np.bincount(wanted.indices, minlength=len(z)))
    for batch in batches(len(near), tile.steps):
        own = near[batch][near[batch] < tile.size]
        u = np.r_[series.lag(tile.weights, own), z[near[batch][len(own) :]]]
        u *= -lambda0[near[batch], None]
        u += series.own(near[batch])
        z[near[batch]] = zero_gaps(u)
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
