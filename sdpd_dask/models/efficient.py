"""The stationary model by the efficient estimator: a first fit, better instruments, a second fit.

The best instrument for u_t is its expectation given the past. With D0 and D1 from the first fit,
a = W z and b = W D1 z, two terms of its series are h1 = b − D1 a and h2 = W D0 b − D1 W D0 a.
They reach three links away, so u and then a and b each cross the tiles' borders in turn.
"""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import warn
from sdpd_dask.kernels import efficient
from sdpd_dask.kernels.selection import as_instruments
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.base import Model, Variables, as_variables
from sdpd_dask.models.lags import second_hop, sparse_batches
from sdpd_dask.models.survey import Survey, read_series, sample_of, tile_needs

#: The priors are learnt from at most this many locations.
PRIOR_SAMPLE = 4000


class Efficient(Model):
    def needs(self, steps: int, seasons: int) -> Needs:
        work = 8 * 8 * max(BATCH_VALUES, 32 * steps)
        return tile_needs(("survey", "start", "exchange", "sharpen"), seasons, work, 24 * steps)

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        assert weights is not None
        space.map("start", _start)
        first = _posterior(space, "start", "guess", "lambda0", "lambda1")
        space.give("guess", {name: np.nan_to_num(values) for name, values in first.items()})
        if space.plan.halo_locations:
            space.map("exchange", _exchange)
        space.map("sharpen", _sharpen)
        estimates, island = _posterior(space, "sharpen", "estimate"), np.diff(weights.indptr) == 0
        estimates["status"][island] &= ~np.int16(Status.WEAK)
        estimates["status"] |= Status.ISLAND.where(island)
        if (misfits := np.sum(estimates["overid_p"] < 0.01)) > max(4, 0.1 * found.usable.sum()):
            warn(
                f"the stationary model is rejected at {misfits:,} locations (overid_p < 0.01), "
                "where the efficient λ0 means little: see diagnose, or try another W"
            )
        return as_variables(space, estimates, found)


def _posterior(space: Workspace, source: str, name: str, *keys: str) -> Record:
    """Learn the priors from the profiles of the pass `source`, and apply them in a pass `name`."""
    sample = sample_of(space.gather(source)["informative"], PRIOR_SAMPLE)
    rows = space.gather_rows(source, sample, efficient.WIDTH) if len(sample) else sample
    space.share(name, {"prior": efficient.learn_prior(rows)})
    space.map(name, partial(_estimate, source, name, keys), reads=False)
    return space.gather(name)


def _estimate(source: str, name: str, keys: tuple[str, ...], tile: Tile) -> Record:
    rows = tile.spilled(source, tile.index, (tile.size, efficient.WIDTH))
    found = efficient.estimate(rows, tile.shared(name)["prior"], tile.steps)
    return {key: found[key] for key in keys or found}


def _keep(tile: Tile, name: str, parts: list[np.ndarray]) -> Record:
    tile.spill(name, rows := np.concatenate(parts))
    return {"informative": efficient.informative(rows, tile.steps)}


def _start(tile: Tile) -> Record:
    series, weights, border = read_series(tile, halo=True), tile.weights(), tile.border
    lags = np.empty((tile.size, tile.steps))  # Only the border's rows are ever touched.
    lags[border] = series.lag(weights[border], slice(0, len(border)))
    tile.send("u", lags)
    parts = sparse_batches(tile, series, weights)
    return _keep(tile, "start", [efficient.profiles(y, u, y, u) for _, y, u, _ in parts])


def _lags_of_z(tile: Tile, series: Series, weights: csr_array, rows: np.ndarray) -> np.ndarray:
    """a and b as (2, tile and halo, T), with only `rows` filled in."""
    guess, wanted = tile.given("guess"), weights[rows]
    z = np.empty((tile.size + tile.halo_size, tile.steps))
    tile.receive("u", z[tile.size :])
    near = np.flatnonzero(np.bincount(wanted.indices, minlength=len(z)))
    for batch in batches(len(near), tile.steps):
        own = near[batch][near[batch] < tile.size]
        u = np.r_[series.lag(weights[own], slice(0, len(own))), z[near[batch][len(own) :]]]
        u *= -guess["lambda0"][near[batch], None]
        u += series.own(near[batch])
        z[near[batch]] = as_instruments(u)
    lags, plain = np.empty((2, *z.shape)), Series.plain(z)
    for out, matrix in zip(lags, (wanted, _times(wanted, guess["lambda1"])), strict=True):
        for batch in batches(len(rows), tile.steps):
            out[rows[batch]] = plain.lag(matrix, batch)
    return lags


def _times(weights: csr_array, diagonal: np.ndarray) -> csr_array:
    """W D(diagonal)"""
    values = weights.data * diagonal[weights.indices]
    return csr_array((values, weights.indices, weights.indptr), weights.shape)


def _exchange(tile: Tile) -> Record:
    a, b = _lags_of_z(tile, read_series(tile, halo=True), tile.weights(), tile.border)
    tile.send("a", a)
    tile.send("b", b)
    return {}


def _sharpen(tile: Tile) -> Record:
    series, weights, guess = read_series(tile, halo=True), tile.weights(), tile.given("guess")
    a, b = _lags_of_z(tile, series, weights, np.arange(tile.size))
    of_a, of_b = second_hop(tile, "a", a), second_hop(tile, "b", b)
    onward, parts = _times(weights, guess["lambda0"]), []
    for rows, y, u, _ in sparse_batches(tile, series, weights):
        lambda1 = guess["lambda1"][rows, None]
        h2 = of_b.lag(onward, rows) - lambda1 * of_a.lag(onward, rows)
        parts.append(efficient.profiles(y, u, b[rows] - lambda1 * a[rows], h2))
    return _keep(tile, "sharpen", parts)
