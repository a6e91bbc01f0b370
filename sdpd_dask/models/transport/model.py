"""The transport model's declaration, and how a fit of it steps forward.

    y_t = memory · y_{t−1} + Σ_k b_k (the mean on side k − y)_{t−1} + e_t

Nothing in it is endogenous, so the errors may be correlated across locations in any way. That is
why its maps hold on smooth fields, where a same-time λ0 cannot be told from shared shocks.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sdpd_dask.base.options import Options
from sdpd_dask.engine import Kept, Run, Tile
from sdpd_dask.engine.passes.lags import Batch
from sdpd_dask.kernels.dynamics.solvers import Pencil
from sdpd_dask.kernels.dynamics.transition import Dynamics
from sdpd_dask.kernels.series import Series
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.transport.equation import Positions, stacked
from sdpd_dask.models.transport.estimator import PooledLeastSquares
from sdpd_dask.models.transport.kernels import stable_form
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import is_dated
from sdpd_dask.results.variables import ANY_FIT, LOCAL_BETA, Variable
from sdpd_dask.weights.sides import Sides, positions_of

_MAPS = {
    "memory": Variable("share of a broad anomaly that outlasts a time step"),
    "exchange": Variable("share of the difference from the neighbours made up in a time step"),
    "drift_x": Variable("drift of anomalies towards larger x, in cells a time step"),
    "drift_y": Variable("drift of anomalies towards larger y, in cells a time step"),
    "drift_east": Variable("eastward velocity of anomalies", "m s-1"),
    "drift_north": Variable("northward velocity of anomalies", "m s-1"),
}


def _usual_rounds(dimensions: int) -> int:
    """On a grid, 16 rounds of pooling are a kernel with a standard deviation of two cells."""
    return 16 if dimensions == 2 else 0


def _with_errors(maps: Mapping[str, Variable]) -> dict[str, Variable]:
    errors = {f"{k}_se": v._replace(long_name=f"standard error of {k}") for k, v in maps.items()}
    return {**maps, **errors}


class Transport(Model):
    title = "Transport"
    takes = ("smoothing", "exog")
    variables = (ANY_FIT | LOCAL_BETA | _with_errors(_MAPS)) | {
        "stable_own": Variable("weight of the location itself in the stable A*"),
        "stable_side": Variable("weight of the side's mean in the stable A*", along="side"),
        "error_memory": Variable("AR(1) coefficient of the errors of the stable A*"),
    }
    mapped: ClassVar = {
        "memory": "Memory: the share of an anomaly that is left after a step",
        "exchange": "Exchange: how fast anomalies even out between neighbours",
        "drift_x": "Drift along x: how anomalies move, towards larger x",
        "drift_y": "Drift along y: how anomalies move, towards larger y",
        "drift_east": "Eastward drift: the velocity of anomalies",
        "drift_north": "Northward drift: the velocity of anomalies",
    }

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> PooledLeastSquares:
        usual = _usual_rounds(len(panel.space.dims))
        rounds = usual if options.smoothing is None else options.smoothing
        return PooledLeastSquares(rounds, len(panel.terms))

    @classmethod
    def variables_for(cls, panel: Panel) -> Mapping[str, Variable]:
        maps = dict(_MAPS)
        for name in ("drift_x", "drift_y") if len(panel.space.dims) == 1 else ():
            maps[name] = Variable(maps[name].long_name.replace("cells", "its units"), None)
        for name in () if is_dated(panel.time.labels) else ("drift_east", "drift_north"):
            maps[name] = Variable(f"{maps[name].long_name}, as the distance in a time step", "m")
        return {**cls.variables, **_with_errors(maps)}

    @cached_property
    def _stable(self) -> np.ndarray:
        """Rows of the location's own weight in A*, each side's, and the errors' memory."""
        sides = [self.space.flat(one) for one in self.dataset["stable_side"].transpose("side", ...)]
        return np.nan_to_num([self.flat("stable_own"), *sides, self.flat("error_memory")])

    @cached_property
    def dynamics(self) -> Dynamics:
        own, near = Sides(self.weights, *positions_of(self.space)).combined(self._stable[1:-1])
        before = Pencil(self._stable[0] + own, np.ones(len(own)), near)
        identity = Pencil.of(0, abs(self.links))  # type: ignore[arg-type]
        return Dynamics(identity, before, self.precision, self._stable[-1])

    def dynamics_of_patch(self, rows: np.ndarray) -> Dynamics | None:
        """Pooled weights are too few to overfit."""
        if self.options["smoothing"] or len(self.beta):
            return self.dynamics.among(rows)
        return None

    def largest_root(self) -> float:
        """A* has no negative entry, so its largest row sum bounds the root, and closely."""
        return (
            super().largest_root() if self.space.size <= 100_000 else self._stable[:-1].sum(0).max()
        )

    def residuals(self, run: Run) -> "StableResiduals":
        kept = run.keep("coefficients", np.vstack([self._stable, self.beta]).T)
        return StableResiduals(Positions.of(run, self.space), kept)

    def facts(self) -> dict[str, Any]:
        caution = "Drift is how anomalies move, which need not be how the water or air does."
        if not {"drift_x", "drift_east"} & set(self.dataset):
            caution = "The locations have no positions, so there is no drift."
        if self.options["smoothing"] > _usual_rounds(self.dataset["status"].ndim):
            caution += " The standard errors leave out the blur that so much smoothing causes."
        return {"caution": caution}


class StableResiduals(NamedTuple):
    positions: Positions
    coefficients: Kept[np.ndarray]

    def in_tile(self, tile: Tile, series: Series | None) -> Callable[[Batch], np.ndarray]:
        assert series is not None
        sides = self.positions.sides(tile)
        stable, beta = np.hsplit(tile.own(self.coefficients), [2 + sides.count])

        def of(batch: Batch) -> np.ndarray:
            stack = stacked(series, sides, rows := np.r_[batch.rows], batch.terms)
            return stable_form.residuals(stack, sides.count, stable[rows], beta[rows])

        return of
