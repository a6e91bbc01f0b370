"""The transport model's three passes: products, the fit with its scores, and standard errors.

Products and scores are each pooled over `rounds` links, so each is sent that far between passes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Kept, Needs, Run, SentFar, Tile, joined
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.gaps import Gaps, overwrite
from sdpd_dask.engine.passes.lags import Covariates
from sdpd_dask.kernels.estimation import stable_transport, transport
from sdpd_dask.kernels.estimation.entrywise_design import steadied
from sdpd_dask.kernels.estimation.regression import Design
from sdpd_dask.kernels.estimation.transport import Own, Scores
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.kernels.status import Status, estimated_where, fewest_pairs
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.transport import through_gaps
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.time.axis import is_dated
from sdpd_dask.results.variables import labels
from sdpd_dask.weights.sides import AxisPositions, Frame, Sides, positions_of


class Geometry(NamedTuple):
    """What a tile needs to sort its links into sides."""

    frame: Frame
    positions: Kept[np.ndarray] | AxisPositions

    @classmethod
    def of(cls, run: Run, space: Space) -> "Geometry":
        if regular := AxisPositions.of(space):
            return cls(*regular)
        frame, positions = positions_of(space)
        return cls(frame, run.keep_nearby("positions", positions))

    def sides(self, tile: Tile) -> Sides:
        if isinstance(self.positions, AxisPositions):
            return Sides(tile.weights, self.frame, self.positions.at(tile.locations_with_halo))
        return Sides(tile.weights, self.frame, tile.own(self.positions))


class Stacks:
    """A batch's y, the difference on each side, and the covariates, as one (n, rows, T) array."""

    def __init__(self, tile: Tile, series: Series, sides: Sides) -> None:
        self.tile, self.series, self.sides, self.count = tile, series, sides, sides.count
        self.differences = sides.differences()

    def of(self, rows: slice, terms: np.ndarray) -> np.ndarray:
        y = self.series.own(np.arange(rows.start, rows.stop))[:, None]
        d = self.series.lag(
            self.differences, slice(self.count * rows.start, self.count * rows.stop)
        )
        return np.concatenate([y, d.reshape(len(y), self.count, -1), terms], axis=1)

    def __iter__(self) -> Iterator["Stack"]:
        covariates = Covariates(self.tile)
        gaps = Gaps.of(self.tile.weights, self.series)
        for rows in batches(self.tile.size, self.tile.steps):
            series = whole = self.of(rows, covariates.terms(np.arange(rows.start, rows.stop)))
            entrywise = []
            if gaps and (ragged := gaps.ragged[rows]).any():
                # The neighbours' baselines come from different times, and their errors would
                # drown the small differences of a smooth field.
                whole, sides = series.copy(), slice(1, 1 + self.count)
                whole[ragged, sides] = gaps.anomalies(series[ragged, sides])
                if not self.tile.terms:
                    entrywise = list(through_gaps.designs(rows, gaps, self.sides))
            yield Stack(rows, series, transport.design_of(whole, self.count), entrywise)


class Stack(NamedTuple):
    rows: slice
    series: np.ndarray
    design: Design  #: From whole neighbourhoods.
    entrywise: list[through_gaps.Entrywise]  #: For the rows that have a better one.


class Products(NamedTuple):
    own: Kept[Own]
    #: What gaps add to the correlations of the differences. Zero for a whole neighbourhood.
    noise: Kept[np.ndarray]
    lagged: Kept[np.ndarray]
    own_sent: SentFar[np.ndarray]
    lagged_sent: SentFar[np.ndarray]


class Fitted(NamedTuple):
    b: np.ndarray
    inverse: np.ndarray
    stable: np.ndarray
    sigma2: np.ndarray
    is_clear: np.ndarray  #: False where gaps leave the differences' covariance in doubt.


class Estimates(NamedTuple):
    memory: np.ndarray
    memory_se: np.ndarray
    exchange: np.ndarray
    exchange_se: np.ndarray
    drift_x: np.ndarray | None
    drift_x_se: np.ndarray | None
    drift_y: np.ndarray | None
    drift_y_se: np.ndarray | None
    drift_east: np.ndarray | None
    drift_east_se: np.ndarray | None
    drift_north: np.ndarray | None
    drift_north_se: np.ndarray | None
    beta: np.ndarray | None
    beta_se: np.ndarray | None
    stable_own: np.ndarray
    stable_side: np.ndarray
    error_memory: np.ndarray
    sigma2: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class PooledLeastSquares(Estimator[None]):
    rounds: int
    terms: int

    def needs(self, steps: int, seasons: int) -> Needs:
        work = 3 * (5 + self.terms) * 8 * max(BATCH_VALUES, 32 * steps)
        own = 1100 + 260 * self.terms
        return Needs.usual("products", "fit", "errors", seasons=seasons, work=work).plus(
            bytes_per_location=2 * own,
            scratch_per_location=2 * own,
            reach=self.rounds,
            far_bytes=800,
        )

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        geometry, time = Geometry.of(run, run.space), run.panel.time
        products = run.map("products", _products, geometry)
        fitted, scores, sent = run.map("fit", self._fit, geometry, products)
        seconds = time.step if is_dated(time.labels) else 1.0
        estimates = run.map(
            "errors", self._maps, geometry, products.own, fitted, scores, sent, seconds, reads=False
        )
        sides = labels("side", geometry.frame.side_names)
        return Estimated(estimates, sides, {"smoothing": self.rounds})

    def _pooled(self, tile: Tile, sent: SentFar[np.ndarray], own: np.ndarray) -> np.ndarray:
        if not self.rounds:
            return own
        around = tile.with_surroundings(sent, own)
        return transport.pooled(around, tile.surrounding_weights, self.rounds, tile.size)

    def _fit(
        self, tile: Tile, geometry: Geometry, products: Products
    ) -> tuple[Kept[Fitted], Kept[Scores], SentFar[np.ndarray]]:
        own, sides = tile.own(products.own), geometry.sides(tile)
        pooled = self._pooled(tile, products.own_sent, own.products)
        noise, is_clear = tile.own(products.noise), np.ones(tile.size, bool)
        if (noisy := noise > 0).any():  # A pool is worth about a location more with each round.
            pooled = pooled.copy()
            pooled[noisy, 1:, 1:], is_clear[noisy] = steadied(
                pooled[noisy, 1:, 1:], noise[noisy] / np.sqrt(1 + self.rounds)
            )
        b, inverse = transport.side_weights(pooled)
        del pooled
        lagged = self._pooled(tile, products.lagged_sent, tile.own(products.lagged))
        stable = stable_transport.stable_fit(lagged, sides.count, own.slopes[:, 0, 0], tile.steps)
        del lagged
        parts, sigma2 = [], np.empty(tile.size)
        for rows, series, design, entrywise in Stacks(tile, tile.series(halo=True), sides):
            parts.append(Scores.of(design, _rows(own, rows), b[rows]))
            for some, better, _ in entrywise:
                overwrite(
                    parts[-1], some - rows.start, Scores.of(better, _rows(own, some), b[some])
                )
            beta = parts[-1].coefficients[:, 1:]
            squares = stable_transport.residuals(series, sides.count, stable[rows], beta) ** 2
            counts = np.sum(squares >= 0, axis=1)
            with np.errstate(invalid="ignore"):
                sigma2[rows] = np.nansum(squares, axis=1) / counts
                # Where too few errors are seen, those of the location's own AR(1) stand in.
                few = rows.start + np.flatnonzero(
                    counts < np.minimum(fewest_pairs(tile.steps), own.pairs[rows] - 1)
                )
                sigma2[few] = own.products[few, 0, 0] / own.weight[few] / own.pairs[few]
        scores = joined(parts)
        return (
            Kept(Fitted(b, inverse, stable, sigma2, is_clear)),
            Kept(scores),
            SentFar(scores.of_sides),
        )

    def _maps(
        self,
        tile: Tile,
        geometry: Geometry,
        kept_own: Kept[Own],
        kept_fit: Kept[Fitted],
        kept_scores: Kept[Scores],
        sent: SentFar[np.ndarray],
        seconds: float,
    ) -> Kept[Estimates]:
        own, fit, scores = tile.own(kept_own), tile.own(kept_fit), tile.own(kept_scores)
        pooled_scores, sides = self._pooled(tile, sent, scores.of_sides), geometry.sides(tile)
        maps = np.concatenate([np.ones((*fit.b.shape, 1)), sides.moves()], axis=2)
        values = np.hstack([scores.coefficients, (fit.b[:, None] @ maps)[:, 0]])
        errors, frame, q = np.empty_like(values), geometry.frame, self.terms
        used = 2 + q + sides.count * (not self.rounds)
        for rows in batches(tile.size, 64):
            pull = transport.pulls(
                scores.of_own[rows],
                pooled_scores[rows],
                fit.inverse[rows],
                _rows(own, rows),
                maps[rows],
            )
            if frame.spherical:
                _to_velocity(values[rows], pull, seconds)
            errors[rows] = transport.standard_errors(pull, scores.runs[rows], own.pairs[rows], used)

        enough, island = own.weight > 0, sides.islands
        both = np.array([values.T, errors.T]).swapaxes(0, 1)  # Each map with its standard error.
        both[1 + q :, :, island] = both[..., ~enough] = np.nan
        both[1 : 1 + q].swapaxes(0, 1)[:, own.inverse.diagonal(0, 1, 2).T[1:] == 0] = np.nan
        if frame.spherical:  # An anomaly that does not clearly outlast a step has no velocity.
            both[-2:, :, ~(values[:, 0] > 2 * errors[:, 0])] = np.nan
        drifts = both[2 + q :].reshape(-1, tile.size)
        fit.stable[~enough] = fit.sigma2[~enough] = np.nan
        status = estimated_where(enough, own.pairs < tile.usable_steps, island)
        status |= Status.NONSTATIONARY.where(np.abs(both[0, 0]) >= 1)
        status |= Status.WEAK.where(enough & ~fit.is_clear)
        fields = [
            *both[0],
            *both[1 + q],
            *(drifts[:4] if frame.planar else [None] * 4),
            *(drifts[-4:] if frame.spherical else [None] * 4),
            *(both[1 : 1 + q].transpose(1, 2, 0) if q else [None] * 2),
            *(fit.stable[:, 0], fit.stable[:, 1:-1], fit.stable[:, -1]),
        ]
        return Kept(Estimates._make([*fields, fit.sigma2, own.pairs.astype(np.int32), status]))


def _products(tile: Tile, geometry: Geometry) -> Products:
    sides, parts, lagged = geometry.sides(tile), [], []
    noise = np.zeros(tile.size, np.float32)
    for rows, series, design, entrywise in Stacks(tile, tile.series(halo=True), sides):
        parts.append(Own.of(design, sides.count))
        for some, better, added in entrywise:
            overwrite(parts[-1], some - rows.start, Own.of(better, sides.count))
            noise[some] = added
        lagged.append(stable_transport.packed_products(series, sides.count, parts[-1].weight))
    own, packed = joined(parts), np.concatenate(lagged)
    return Products(Kept(own), Kept(noise), Kept(packed), SentFar(own.products), SentFar(packed))


def _rows(own: Own, rows: slice | np.ndarray) -> Own:
    return Own._make(values[rows] for values in own)


@np.errstate(all="ignore")
def _to_velocity(values: np.ndarray, pull: np.ndarray, seconds: float) -> None:
    """An anomaly decays by the memory m as it drifts, so its centre moves by drift / m a step."""
    memory = values[:, :1]
    values[:, -2:] /= memory * seconds
    pull[..., -2:] = (pull[..., -2:] / seconds - values[:, None, -2:] * pull[..., :1]) / memory[
        :, None
    ]
