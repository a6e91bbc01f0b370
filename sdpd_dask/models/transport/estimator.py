"""The transport model's passes, whose arithmetic is in `kernels`.

    baselines  also samples the grid, from which `scales` finds the finest scale that will do
    (blurring) two passes, at any scale but zero
    products   each location's own products
    scores     the sides' weights b from the pooled products, and each time block's scores at them
    estimate   the maps, with standard errors from the pooled scores

Products and scores are pooled over `rounds` links, so each is sent that far between the passes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import warn
from sdpd_dask.engine import Kept, Needs, Run, SentFar, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.kernels.design import Design, SeriesDesign
from sdpd_dask.kernels.gaps.design import steadied
from sdpd_dask.kernels.scaling import absolute, normalized
from sdpd_dask.kernels.series import BATCH_VALUES, Series, anomalies_of, batches
from sdpd_dask.kernels.status import Estimates, Status, with_status
from sdpd_dask.models.protocol.designs import collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.transport.blurring import SLAB_VALUES, Blurred, blurred
from sdpd_dask.models.transport.equation import Positions, TransportEquation, spread_ratios
from sdpd_dask.models.transport.kernels import following
from sdpd_dask.models.transport.kernels.bias import BiasTable
from sdpd_dask.models.transport.kernels.maps import Readout, maps_of
from sdpd_dask.models.transport.kernels.pooling import pooled
from sdpd_dask.models.transport.kernels.regression import BlockScores, OwnFit, SideFit, symmetric
from sdpd_dask.models.transport.scales import Grid, Sampled, ScaleSample
from sdpd_dask.models.transport.stable import StableForm
from sdpd_dask.models.transport.units import Units
from sdpd_dask.results.variables import labels
from sdpd_dask.weights.sides import Sides

#: The test of the scale pools at least this many rounds, since one location's says little.
_TEST_ROUNDS = 2
#: The fit warns if more than this share of the locations are unresolved.
_MANY = 0.25


class Field(NamedTuple):
    """What the maps are fitted to, as an input of passes."""

    positions: Positions
    blurred: Blurred | None


class OwnProducts(NamedTuple):
    """The outputs of the pass "products"."""

    own: Kept[OwnFit]
    own_sent: SentFar[np.ndarray]  #: The lower triangles of its products.
    noise: Kept[np.ndarray]  #: See `Design.noise`.
    #: For the stable form: each location's AR(1), and the products of its regression.
    autoregression: Kept[np.ndarray]
    lagged: Kept[np.ndarray]
    lagged_sent: SentFar[np.ndarray]


class PooledScores(NamedTuple):
    """The outputs of the pass "scores"."""

    sides: Kept[SideFit]
    is_clear: Kept[np.ndarray]  #: False where gaps leave the differences' covariance in doubt.
    shortness: Kept[np.ndarray]  #: See `maps_of`.
    pairs: Kept[np.ndarray]  #: Of the data's own consecutive values, which a blur may add to.
    stable: Kept[Estimates]
    scores: Kept[BlockScores]
    scores_sent: SentFar[np.ndarray]
    #: See `following.evidence`.
    evidence: Kept[np.ndarray]
    evidence_sent: SentFar[np.ndarray]


@dataclass(frozen=True)
class PooledLeastSquares(Estimator[Sampled | None]):
    rounds: int
    terms: int
    scale: float | str
    grid: Grid | None
    units: Units
    has_positions: bool
    with_influence: bool = False

    def needs(self, steps: int, seasons: int) -> Needs:
        work = 3 * (5 + self.terms) * 8 * max(BATCH_VALUES, 32 * steps)
        own = 1100 + 260 * self.terms
        # Whether "auto" will blur is not known yet, so there must be room for it.
        may_blur = self.grid is not None and self.scale != 0
        blurred = 4 * steps * (1 + self.terms) * may_blur
        return Needs.usual("products", "scores", "estimate", seasons=seasons, work=work).plus(
            fixed_bytes=12 * SLAB_VALUES * may_blur,
            bytes_per_location=2 * own + 2 * blurred,
            scratch_per_location=2 * own + 2 * blurred * (self.scale != "auto"),
            reach=max(self.rounds, _TEST_ROUNDS * self.has_positions),
            far_bytes=800,
        )

    def first_pass(self, tile: Tile, series: Series) -> Sampled | None:
        return ScaleSample(self.grid, tile.seasons).in_tile(tile, series) if self.grid else None

    def choose_scale(self, run: Run, first: Sampled | None) -> following.ScaleChoice:
        if not (self.grid and first):
            return following.ScaleChoice()
        return ScaleSample(self.grid, run.seasons).choose(first)

    def estimate(self, run: Run, baselines: Baselines, first: Sampled | None) -> Estimated:
        finest, too_fine = self.choose_scale(run, first)
        scale = finest if self.scale == "auto" else self.scale
        blur = self.grid.blur(scale) if self.grid and scale else None
        cells = blur.y_width if blur else 0.0
        field = Field(Positions.of(run, run.space), blur and blurred(run, blur))

        products = run.map("products", _products, field)
        fit = run.map("scores", self._scores, field, products)
        # Pooled b take none of a location's own degrees of freedom.
        fitted = 2 + self.terms + (0 if self.rounds else len(field.positions.frame.side_names))
        readout = Readout(
            BiasTable.of(run.seasons),
            run.seasons.kept,
            fitted,
            self.units.step,
            self.with_influence,
        )
        inputs = field, products.own, fit, readout, cells <= too_fine
        local = estimation_pass(run, baselines, self.estimate_tile, *inputs, reads=False)

        words = self.grid.in_words(scale) if self.grid else "single locations"
        counts = dict(zip(Status, local.flags.value, strict=True))
        if counts[Status.UNRESOLVED] > _MANY * counts[Status.ESTIMATED]:
            share = counts[Status.UNRESOLVED] / counts[Status.ESTIMATED]
            warn(self._unresolved(share, words, finest if cells < finest else None))
        about = {"long_name": "standard deviation of the blur before the fit, in cells"}
        other = {"scale": xr.Variable((), cells, about | {"units": "1", "comment": words})}
        other |= labels("side", field.positions.frame.side_names)
        return Estimated(local, other, {"smoothing": self.rounds, "scale": scale})

    def _unresolved(self, share: float, scale: str, better: float | None) -> str:
        remedy = (
            "use data with a shorter time step, or factors if the locations share a lasting shock"
        )
        if better:
            remedy = f"use scale={better:g}, or leave scale out"
        elif self.grid:
            remedy = f"try a larger scale on a larger region; or {remedy}"
        else:
            remedy = f"average them onto a coarser grid; or {remedy}"
        return (
            f"at the scale of {scale}, anomalies move too fast or are too noisy to follow at "
            f"{share:.0%} of the locations. Speed and memory come out too low there, and are not "
            f"trusted: {remedy}"
        )

    def _scores(self, tile: Tile, field: Field, products: OwnProducts) -> PooledScores:
        own = tile.own(products.own)
        sides, is_clear = self._side_fit(tile, products, own)
        stable, equation = _equations(tile, field)
        evidence = np.zeros((tile.size, 2, 3), np.float32)

        def scores_of_batches() -> Iterator[tuple[np.ndarray, BlockScores]]:
            for rows, design in local_designs(equation):
                scores = BlockScores.of(design, own.at(rows), sides.b[rows])
                if self.has_positions:
                    evidence[rows] = _evidence(equation, rows, design, scores.coefficients[:, 0])
                yield rows, scores

        scores, series = collected(tile.size, scores_of_batches()), equation.series
        lagged = _pooled(tile, products.lagged_sent, tile.own(products.lagged), self.rounds)
        form = stable.estimates(
            tile.own(products.autoregression), lagged, scores.coefficients[:, 1:]
        )
        # Scattered gaps leave a record as long as it was. A late start or an early end does not.
        shortness = (tile.steps * series.pairs / np.maximum(series.observed, 1) ** 2)[: tile.size]
        return PooledScores(
            sides=Kept(sides),
            is_clear=Kept(is_clear),
            shortness=Kept(shortness),
            pairs=Kept(stable.series.pairs[: tile.size]),
            stable=Kept(form),
            scores=Kept(scores),
            scores_sent=SentFar(scores.of_sides),
            evidence=Kept(evidence),
            evidence_sent=SentFar(evidence),
        )

    def _side_fit(
        self, tile: Tile, products: OwnProducts, own: OwnFit
    ) -> tuple[SideFit, np.ndarray]:
        """The b, and where the differences' pooled products are clearly positive definite."""
        pool = symmetric(_pooled(tile, products.own_sent, own.triangles, self.rounds))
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
        field: Field,
        kept: Kept[OwnFit],
        fit: PooledScores,
        readout: Readout,
        is_too_fine: bool,
    ) -> Estimates:
        own, sides, scores = tile.own(kept), tile.own(fit.sides), tile.own(fit.scores)
        of_sides = _pooled(tile, fit.scores_sent, scores.of_sides, self.rounds)
        scores, moves = scores._replace(of_sides=of_sides), self._moves(tile, field)
        shortness = tile.own(fit.shortness)

        def maps_at(rows: slice) -> Estimates:
            some_sides = SideFit._make(values[rows] for values in sides)
            some_scores = BlockScores._make(values[rows] for values in scores)
            some_moves = {name: values[rows] for name, values in moves.items()}
            return maps_of(
                own.at(rows), some_sides, some_scores, shortness[rows], some_moves, readout
            )

        maps = collected(tile.size, ((rows, maps_at(rows)) for rows in batches(tile.size, 64)))
        maps["exchange"][tile.islands] = maps["exchange_se"][tile.islands] = np.nan
        is_unresolved = np.zeros(tile.size, bool)
        if self.has_positions:
            rounds = max(self.rounds, _TEST_ROUNDS)
            evidence = _pooled(tile, fit.evidence_sent, tile.own(fit.evidence), rounds)
            is_unresolved = following.is_unresolved(evidence, is_too_fine)
        if field.blurred:
            drift, edges = np.column_stack([maps["drift_x"], maps["drift_y"]]), field.blurred.edges
            is_unresolved |= following.is_fed_from_outside(drift, maps["memory"], tile.own(edges))
        # These two are listed last, since programs may read a table's columns by position.
        further = {name: maps.pop(name) for name in list(maps) if name.startswith(("vel", "e_f"))}
        pairs = np.minimum(own.pairs, tile.own(fit.pairs))
        return with_status(
            maps | tile.own(fit.stable),
            further,
            pairs=pairs,
            enough=own.weight > 0,
            has_gaps=pairs < tile.usable_steps,
            island=tile.islands,
            flags=Status.NONSTATIONARY.where(np.abs(maps["memory"]) >= 1)
            | Status.WEAK.where(~tile.own(fit.is_clear))
            | Status.UNRESOLVED.where(is_unresolved),
        )

    def _moves(self, tile: Tile, field: Field) -> dict[str, np.ndarray]:
        """For each map of drift or velocity, an anomaly's move from each side, in its units."""
        shifts, frame = None, field.positions.frame
        if field.blurred:
            shifts = tile.with_halo(field.blurred.shifts_sent, tile.own(field.blurred.shifts))
        columns = _map_sides(tile, field).moves(shifts).transpose(2, 0, 1)
        moves: dict[str, np.ndarray] = {}
        if frame.planar:
            moves |= {"drift_x": columns[0], "drift_y": columns[1]}
        if frame.spherical:
            east, north = columns[-2:] / (self.units.seconds or 1)
            moves |= {"drift_east": east, "drift_north": north}
        elif frame.planar:
            x, y = self.units.to_velocity
            moves |= {"velocity_x": x * columns[0], "velocity_y": y * columns[1]}
        return moves


def _pooled(tile: Tile, sent: SentFar[np.ndarray], own: np.ndarray, rounds: int) -> np.ndarray:
    if not rounds:
        return own.copy()
    weights = normalized(absolute(tile.surrounding_weights), "l1")
    return pooled(tile.with_surroundings(sent, own), weights, rounds, tile.size)


def _evidence(
    equation: TransportEquation, rows: np.ndarray, design: Design, memory: np.ndarray
) -> np.ndarray:
    if isinstance(design, SeriesDesign):  # Its differences have baselines of their own already.
        return following.evidence(design.series[1:5], memory, None)
    recentred = partial(anomalies_of, seasons=equation.series.seasons)
    return following.evidence(equation.stack(rows)[1:5], memory, recentred)


def _map_sides(tile: Tile, field: Field) -> Sides:
    """A rook's neighbours are the adjacent ones already."""
    return field.positions.sides(tile, adjacent=not tile.has_rook_weights)


def _equations(tile: Tile, field: Field) -> tuple[StableForm, TransportEquation]:
    sides = _map_sides(tile, field)
    stable = StableForm(tile, sides if tile.has_rook_weights else field.positions.sides(tile))
    if field.blurred is None:
        ratios = spread_ratios(stable.series, tile.weights)
        return stable, TransportEquation(
            tile, stable.series, stable.covariates.terms, sides, ratios
        )
    series, terms = field.blurred.series(tile), tile.own(field.blurred.terms)
    ratios = np.ones(tile.weights.nnz)
    return stable, TransportEquation(tile, series, terms.__getitem__, sides, ratios)


def _products(tile: Tile, field: Field) -> OwnProducts:
    (stable, equation), noise, fits = _equations(tile, field), np.zeros(tile.size, np.float32), []
    for rows, design in local_designs(equation):
        noise[rows] = design.noise
        fits.append((rows, OwnFit.of(design, equation.sides.count)))
    own, (autoregression, lagged) = collected(tile.size, fits), stable.products()
    return OwnProducts(
        own=Kept(own),
        own_sent=SentFar(own.triangles),
        noise=Kept(noise),
        autoregression=Kept(autoregression),
        lagged=Kept(lagged),
        lagged_sent=SentFar(lagged),
    )
