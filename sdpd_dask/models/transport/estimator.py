"""The transport model's three passes, whose arithmetic is in `kernels.regression`.

    products   each location's own products
    scores     the sides' weights b from the pooled products, and each time block's scores at them
    estimate   the maps, with standard errors from the pooled scores

Products and scores are pooled over `rounds` links, so each is sent that far between the passes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Kept, Needs, Run, SentFar, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.kernels.gaps.design import steadied
from sdpd_dask.kernels.scaling import absolute, normalized
from sdpd_dask.kernels.series import BATCH_VALUES, batches
from sdpd_dask.kernels.status import Estimates, Status, fewest_pairs, with_status
from sdpd_dask.models.protocol.designs import collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.transport.equation import Positions, TransportEquation
from sdpd_dask.models.transport.kernels import stable_form
from sdpd_dask.models.transport.kernels.maps import maps_of
from sdpd_dask.models.transport.kernels.pooling import pooled
from sdpd_dask.models.transport.kernels.regression import BlockScores, OwnFit, SideFit
from sdpd_dask.panel.time.axis import is_dated
from sdpd_dask.results.variables import labels


class OwnProducts(NamedTuple):
    """The outputs of the pass "products"."""

    own: Kept[OwnFit]
    own_sent: SentFar[np.ndarray]
    noise: Kept[np.ndarray]  #: See `Design.noise`.
    #: The products of the stable form's regression.
    lagged: Kept[np.ndarray]
    lagged_sent: SentFar[np.ndarray]


class PooledScores(NamedTuple):
    """The outputs of the pass "scores"."""

    sides: Kept[SideFit]
    is_clear: Kept[np.ndarray]  #: False where gaps leave the differences' covariance in doubt.
    stable: Kept[Estimates]
    scores: Kept[BlockScores]
    scores_sent: SentFar[np.ndarray]


@dataclass(frozen=True)
class PooledLeastSquares(Estimator[None]):
    rounds: int
    terms: int
    with_influence: bool = False

    def needs(self, steps: int, seasons: int) -> Needs:
        work = 3 * (5 + self.terms) * 8 * max(BATCH_VALUES, 32 * steps)
        own = 1100 + 260 * self.terms
        return Needs.usual("products", "scores", "estimate", seasons=seasons, work=work).plus(
            bytes_per_location=2 * own,
            scratch_per_location=2 * own,
            reach=self.rounds,
            far_bytes=800,
        )

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        positions, time = Positions.of(run, run.space), run.panel.time
        products = run.map("products", _products, positions)
        fit = run.map("scores", self._scores, positions, products)
        seconds = time.step if is_dated(time.labels) else 1.0
        inputs = positions, products.own, fit, seconds
        local = estimation_pass(run, baselines, self.estimate_tile, *inputs, reads=False)
        sides = labels("side", positions.frame.side_names)
        return Estimated(local, sides, {"smoothing": self.rounds})

    def _pooled(self, tile: Tile, sent: SentFar[np.ndarray], own: np.ndarray) -> np.ndarray:
        if not self.rounds:
            return own.copy()
        weights = normalized(absolute(tile.surrounding_weights), "l1")
        return pooled(tile.with_surroundings(sent, own), weights, self.rounds, tile.size)

    def _scores(self, tile: Tile, positions: Positions, products: OwnProducts) -> PooledScores:
        own = tile.own(products.own)
        sides, is_clear = self._side_fit(tile, products, own)
        count = sides.b.shape[1]
        lagged = self._pooled(tile, products.lagged_sent, tile.own(products.lagged))
        stable = stable_form.stable_fit(lagged, count, own.slopes[:, 0, 0], tile.steps)
        del lagged

        equation, sigma2 = TransportEquation(tile, positions), np.zeros(tile.size)

        def scores_of_batches() -> Iterator[tuple[np.ndarray, BlockScores]]:
            for rows, design in local_designs(equation):
                scores = BlockScores.of(design, own.at(rows), sides.b[rows])
                beta = scores.coefficients[:, 1:]
                errors = stable_form.residuals(equation.stack(rows), count, stable[rows], beta)
                sigma2[rows] = _variance(errors, own.at(rows))
                yield rows, scores

        scores = collected(tile.size, scores_of_batches())
        form = {
            "stable_own": stable[:, 0],
            "stable_side": stable[:, 1:-1],
            "error_memory": stable[:, -1],
            "sigma2": sigma2,
        }
        return PooledScores(
            Kept(sides), Kept(is_clear), Kept(form), Kept(scores), SentFar(scores.of_sides)
        )

    def _side_fit(
        self, tile: Tile, products: OwnProducts, own: OwnFit
    ) -> tuple[SideFit, np.ndarray]:
        """The b, and where the differences' pooled products are clearly positive definite."""
        pool = self._pooled(tile, products.own_sent, own.products)
        noise, is_clear = tile.own(products.noise), np.ones(tile.size, bool)
        if (noisy := noise > 0).any():  # A pool is worth about a location more with each round.
            pool[noisy, 1:, 1:], is_clear[noisy] = steadied(
                pool[noisy, 1:, 1:], noise[noisy] / np.sqrt(1 + self.rounds)
            )
        parts = ((rows, SideFit.of(pool[rows])) for rows in batches(tile.size, 64))
        return collected(tile.size, parts), is_clear

    def estimate_tile(
        self,
        tile: Tile,
        positions: Positions,
        kept: Kept[OwnFit],
        fit: PooledScores,
        seconds: float,
    ) -> Estimates:
        own, sides, scores = tile.own(kept), tile.own(fit.sides), tile.own(fit.scores)
        scores = scores._replace(of_sides=self._pooled(tile, fit.scores_sent, scores.of_sides))
        moves = positions.sides(tile).moves()
        names = ["drift_x", "drift_y"] * positions.frame.planar
        names += ["drift_east", "drift_north"] * positions.frame.spherical
        # Pooled b take none of a location's own degrees of freedom.
        fitted = 2 + self.terms + (0 if self.rounds else sides.b.shape[1])

        def maps_at(rows: slice) -> Estimates:
            some_sides = SideFit._make(values[rows] for values in sides)
            some_scores = BlockScores._make(values[rows] for values in scores)
            drifts = dict(zip(names, moves[rows].transpose(2, 0, 1), strict=True))
            return maps_of(
                own.at(rows), some_sides, some_scores, drifts, fitted, seconds, self.with_influence
            )

        maps = collected(tile.size, ((rows, maps_at(rows)) for rows in batches(tile.size, 64)))
        for name in ("exchange", *names):
            maps[name][tile.islands] = maps[f"{name}_se"][tile.islands] = np.nan
        return with_status(
            maps | tile.own(fit.stable),
            pairs=own.pairs,
            enough=own.weight > 0,
            has_gaps=own.pairs < tile.usable_steps,
            island=tile.islands,
            flags=Status.NONSTATIONARY.where(np.abs(maps["memory"]) >= 1)
            | Status.WEAK.where(~tile.own(fit.is_clear)),
        )


def _products(tile: Tile, positions: Positions) -> OwnProducts:
    equation, noise = TransportEquation(tile, positions), np.zeros(tile.size, np.float32)
    count, fits, packed = equation.sides.count, [], []
    for rows, design in local_designs(equation):
        own, noise[rows] = OwnFit.of(design, count), design.noise
        fits.append((rows, own))
        packed.append((rows, stable_form.packed_products(equation.stack(rows), count, own.weight)))
    own, lagged = collected(tile.size, fits), collected(tile.size, packed)
    return OwnProducts(Kept(own), SentFar(own.products), Kept(noise), Kept(lagged), SentFar(lagged))


@np.errstate(invalid="ignore")
def _variance(errors: np.ndarray, own: OwnFit) -> np.ndarray:
    """Of the stable form's errors. Where too few are seen, those of an AR(1) stand in."""
    counts = np.count_nonzero(~np.isnan(errors), axis=1)
    are_few = counts < np.minimum(fewest_pairs(errors.shape[1] + 1), own.pairs - 1)
    of_autoregression = own.products[:, 0, 0] / own.weight / own.pairs
    return np.where(are_few, of_autoregression, np.nansum(errors**2, axis=1) / counts)
