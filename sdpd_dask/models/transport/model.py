"""The transport model's declaration, and how a fit of it steps forward.

    y_t = memory · y_{t−1} + Σ_k b_k (the mean on side k − y)_{t−1} + e_t

Nothing in it is endogenous, so the errors may be correlated across locations at one time. That is
why its maps hold on smooth fields, where a same-time λ0 cannot be told from shared shocks. A shared
shock that lasts does mislead it, unless `factors` takes that out.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine, Kept, Needs, Run, Tile
from sdpd_dask.engine.passes.baselines import find_baselines
from sdpd_dask.engine.passes.lags import Batch
from sdpd_dask.kernels.dynamics.solvers import Pencil
from sdpd_dask.kernels.dynamics.transition import Dynamics
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.transport.equation import Positions, stacked
from sdpd_dask.models.transport.estimator import PooledLeastSquares
from sdpd_dask.models.transport.kernels import stable_form
from sdpd_dask.models.transport.kernels.blur import WIDEST
from sdpd_dask.models.transport.kernels.maps import VELOCITIES
from sdpd_dask.models.transport.scales import Grid, refuse_scale
from sdpd_dask.models.transport.units import Units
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
    "velocity_x": Variable("velocity of anomalies towards larger x", "m s-1"),
    "velocity_y": Variable("velocity of anomalies towards larger y", "m s-1"),
    "e_folding_time": Variable("time in which a broad anomaly falls to 1/e"),
}


def _usual_rounds(dimensions: int) -> int:
    """On a grid, 16 rounds of pooling are a kernel with a standard deviation of two cells."""
    return 16 if dimensions == 2 else 0


def _with_errors(maps: Mapping[str, Variable]) -> dict[str, Variable]:
    errors = {f"{k}_se": v._replace(long_name=f"standard error of {k}") for k, v in maps.items()}
    return {**maps, **errors}


class Transport(Model):
    title = "Transport"
    takes = ("smoothing", "exog", "scale", "factors")
    variables = (ANY_FIT | LOCAL_BETA | _with_errors(_MAPS)) | {
        "stable_own": Variable("weight of the location itself in the stable A*"),
        "stable_side": Variable("weight of the side's mean in the stable A*", along="side"),
        "error_memory": Variable("AR(1) coefficient of the errors of the stable A*"),
        "scale": Variable("standard deviation of the blur before the fit, in cells"),
    }
    mapped: ClassVar = {
        "memory": "Memory: the share of an anomaly that is left after a step",
        "exchange": "Exchange: how fast anomalies even out between neighbours",
        "drift_x": "Drift along x: how anomalies move, towards larger x",
        "drift_y": "Drift along y: how anomalies move, towards larger y",
        "drift_east": "Eastward drift: the velocity of anomalies",
        "drift_north": "Northward drift: the velocity of anomalies",
        "velocity_x": "Velocity of anomalies towards larger x",
        "velocity_y": "Velocity of anomalies towards larger y",
        "e_folding_time": "The time in which an anomaly falls to 1/e",
    }

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> PooledLeastSquares:
        usual = _usual_rounds(len(panel.space.dims))
        rounds = usual if options.smoothing is None else options.smoothing
        refuse_scale(options.scale, grid := Grid.of(panel.space))
        has_positions = grid is not None or panel.space.points() is not None
        settings = options.scale, grid, Units.of(panel, grid), has_positions
        return PooledLeastSquares(rounds, len(panel.terms), *settings)

    @classmethod
    def common_options(cls, fits: Sequence[Any], engine: Engine) -> dict[str, Any]:
        """One scale for all, since speeds at different scales cannot be compared."""
        if fits[0].options.scale != "auto" or fits[0].estimator.grid is None:
            return {}
        scales: list[float] = []
        for fit in fits:
            part = engine.within(str(len(scales)))
            needs = Needs.usual(seasons=fit.seasons.number, work=1 << 24).plus(
                bytes_per_location=600
            )
            seasons = fit.seasons_less_factors(part)
            run = part.within("sample").run_over(fit.panel.alone(), needs, seasons)
            with contextlib.suppress(InputError):  # The fit itself will say what is wrong.
                first = find_baselines(run, fit.estimator.first_pass)[1]
                scales.append(fit.estimator.choose_scale(run, first).finest)
            part.scratch.remove()
        return {"scale": max(scales, default=0.0)}

    @classmethod
    def variables_for(cls, panel: Panel) -> Mapping[str, Variable]:
        maps = dict(_MAPS)
        for name in ("drift_x", "drift_y") if len(panel.space.dims) == 1 else ():
            maps[name] = Variable(maps[name].long_name.replace("cells", "its units"), None)
        for name in () if is_dated(panel.time.labels) else ("drift_east", "drift_north"):
            maps[name] = Variable(f"{maps[name].long_name}, as the distance in a time step", "m")
        units = Units.of(panel, Grid.of(panel.space))
        for name in () if units.metres and units.seconds else ("velocity_x", "velocity_y"):
            unit = "metres" if units.metres else "cells" if len(panel.space.dims) == 2 else "units"
            long_name = f"{maps[name].long_name}, in {unit} a time step"
            maps[name] = Variable(long_name, "m" if units.metres else "1")
        long_name = maps["e_folding_time"].long_name + ", in time steps" * (not units.seconds)
        maps["e_folding_time"] = Variable(long_name, units.of_time)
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
        return Dynamics(identity, before, self.precision, self._stable[-1], self.shared_shocks)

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

    def exchange_options(self) -> dict[str, Any]:
        """A patch has no positions, so its fit has one side. Some pooling calms its exchange."""
        return {"model": "transport", "smoothing": 4}

    def coarser_options(self) -> list[dict[str, Any]]:
        if (grid := Grid.of(self.space)) is None or "scale" not in self.dataset:
            return []
        first = max(1.0, 2 * float(self.dataset["scale"]))
        scales = [first * 2**k for k in range(3) if first * 2**k <= max(first, grid.coarsest)]
        scales += [1.5 * scales[0]] * (len(scales) == 1)
        widest = min(WIDEST, max(grid.shape) / 2)
        return [{"scale": scale} for scale in sorted(scales) if scale <= widest]

    def typical_speed(self) -> tuple[float, str] | None:
        """Over the locations that are resolved, or over all if none is."""
        pairs = (VELOCITIES[:2], VELOCITIES[2:])
        if (names := next((pair for pair in pairs if pair[0] in self.dataset), None)) is None:
            return None
        speeds = np.hypot(*map(self.flat, names))
        is_known = np.isfinite(speeds)
        is_resolved = is_known & ~self.flagged(Status.UNRESOLVED)
        if not len(speeds := speeds[is_resolved if is_resolved.any() else is_known]):
            return None
        units = {"m s-1": "m/s", "m": "m a step"}.get(self.dataset[names[0]].attrs["units"])
        plain = "cells a step" if len(self.space.dims) == 2 else "units a step"
        return float(np.median(speeds)), units or plain

    def scale_in_words(self) -> str:
        if "scale" in self.dataset:
            return f"the scale of {self.dataset['scale'].attrs['comment']}"
        return "the scale of single locations"

    def facts(self) -> dict[str, Any]:
        caution = (
            f"Speeds are at {self.scale_in_words()}, and larger anomalies often travel faster. "
            "Drift is how anomalies move, which need not be how the water or air does."
        )
        if not {"drift_x", "drift_east"} & set(self.dataset):
            caution = "The locations have no positions, so there is no drift."
        if self.options["smoothing"] > _usual_rounds(self.dataset["status"].ndim):
            caution += " The standard errors leave out the blur that so much smoothing causes."
        return {"caution": caution, "scale": self.options.get("scale", 0)}


class StableResiduals(NamedTuple):
    positions: Positions
    coefficients: Kept[np.ndarray]

    def in_tile(self, tile: Tile, series: Series | None) -> Callable[[Batch], np.ndarray]:
        assert series is not None
        sides = self.positions.sides(tile)
        differences = sides.differences()
        stable, beta = np.hsplit(tile.own(self.coefficients), [2 + sides.count])

        def of(batch: Batch) -> np.ndarray:
            stack = stacked(
                series, differences, sides.count, rows := np.r_[batch.rows], batch.terms
            )
            return stable_form.residuals(stack, sides.count, stable[rows], beta[rows])

        return of
