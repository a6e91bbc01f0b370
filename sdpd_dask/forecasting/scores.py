"""Scoring a backtest's forecasts against what happened.

In the pass `score`, each tile forecasts from every origin with each of the `METHODS`, and sums the
errors. `score_variables` turns the sums into the backtest's RMSE, skill and coverage.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.engine import Kept, KeptMaps, Run, Summed, Tile
from sdpd_dask.forecasting.ahead import Ahead
from sdpd_dask.forecasting.kernels.anomalies import Clock
from sdpd_dask.forecasting.kernels.peers import PEERS, Peers, margins
from sdpd_dask.results.variables import DERIVED, Variable, attributes, labels

#: "model" is what `sdpd.forecast` would give: the learnt forecast, unless the guard is off.
#: "formula" is the fitted model's own. It comes last, since programs may index the others.
METHODS = ("model", *PEERS, "formula")

_VARIABLES = DERIVED | {
    "difference": Variable("RMSE less that of the forecast (forecaster 'model')", "{}"),
    "difference_lower": Variable("lower end of the 95% interval of difference", "{}"),
    "difference_upper": Variable("upper end of the 95% interval of difference", "{}"),
    "interval_width": Variable("mean width of the forecast's intervals", "{}"),
    "interval_score": Variable("mean width, plus 2 / (1 - level) times the mean miss", "{}"),
}


class Totals(NamedTuple):
    """Sums over locations, as (horizons, origins)."""

    squares: np.ndarray  #: (forecasters, horizons, origins): squared errors.
    scored: np.ndarray  #: The number of forecasts.
    #: The number of forecasts that have an interval, and of outcomes inside it.
    bounded: np.ndarray
    inside: np.ndarray
    width: np.ndarray
    miss: np.ndarray  #: How far the outcomes lie outside their intervals.


class Scored(NamedTuple):
    totals: Summed[Totals]
    rmse: KeptMaps[np.ndarray]
    skill: KeptMaps[np.ndarray]


def score(
    tile: Tile,
    ahead: Ahead,
    peers: Peers,
    clock: Clock,
    origins: np.ndarray,
    wanted: Kept[np.ndarray],
) -> Scored:
    """A tile's sums of errors. A forecast counts if its origin and outcome were both observed.

    All methods are scored on the same outcomes, and none forecasts less than `Ahead.floor`. At a
    horizon where the formula could not be solved, its errors are NaN.
    """
    values, counted, shape = tile.read(), tile.own(wanted), (ahead.steps, len(origins))
    values[np.isinf(values)] = np.nan
    totals = Totals(np.zeros((len(METHODS), *shape)), *np.zeros((5, *shape)))
    local, counts = np.zeros((tile.size, len(METHODS), shape[0])), np.zeros((tile.size, shape[0]))
    formula = ahead.formula_in_tile(tile, ahead.steps)
    for rows, by_horizon in ahead.in_tile(tile, 16 * tile.steps):
        baseline = peers.removal.baseline(values[rows, : peers.known], clock)[0]
        level = baseline.at(clock, slice(None))
        y = values[rows] - level[:, : tile.steps]
        both = zip(by_horizon, peers.forecasts(y, origins), strict=False)
        for h, ((centre, half), others) in enumerate(both):
            targets = origins + h + 1
            outcome, usual = values[rows, np.minimum(targets, tile.steps - 1)], level[:, targets]
            outcome[:, targets >= tile.steps] = np.nan
            own = np.full_like(centre, np.nan)
            if h < len(formula):  # Where the fit has not even a mean, climatology stands in.
                own = np.where(np.isnan(formula[h][rows]), usual, formula[h][rows])
            forecasts = np.array([centre, *(usual + anomaly for anomaly in others), own])
            errors = np.maximum(forecasts, ahead.floor) - outcome
            scored = ~np.isnan(errors[:-1]).any(axis=0) & counted[rows, None]
            squares, bounded = np.where(scored, errors, 0) ** 2, scored & ~np.isnan(half)
            local[rows, :, h], counts[rows, h] = squares.sum(axis=2).T, scored.sum(axis=1)
            totals.squares[:, h] += squares.sum(axis=1)
            totals.scored[h] += scored.sum(axis=0)
            lower, upper = np.maximum([centre - half, centre + half], ahead.floor)
            beyond = np.maximum(lower - outcome, outcome - upper)
            totals.bounded[h] += bounded.sum(axis=0)
            totals.inside[h] += np.sum(bounded & (beyond <= 0), axis=0)
            totals.width[h] += np.sum(upper - lower, axis=0, where=bounded)
            totals.miss[h] += np.sum(beyond.clip(0), axis=0, where=bounded)
    with np.errstate(invalid="ignore", divide="ignore"):
        rmse, skill = np.sqrt(local / counts[:, None]), 1 - local / local[:, 1:2]
    return Scored(Summed(totals), *(KeptMaps(x.reshape(tile.size, -1)) for x in (rmse, skill)))


def score_variables(
    run: Run, scored: Scored, ahead: Ahead, units: str | None
) -> dict[str, xr.Variable]:
    """The variables of a backtest's result, from the outputs of `score`."""
    totals, dims, forecaster = scored.totals.value, ("forecaster", "horizon"), ahead.forecaster
    squares, count, bounded, inside, width, miss = (total.sum(axis=-1) for total in totals)
    margin = np.column_stack([*map(margins, totals.squares.transpose(1, 0, 2), totals.scored)])
    with np.errstate(invalid="ignore", divide="ignore"):
        rmse = np.sqrt(squares / count)
        found = {
            "rmse": rmse,
            "skill": 1 - squares / squares[1],
            "difference": rmse - rmse[0],
            "difference_lower": rmse - rmse[0] - margin,
            "difference_upper": rmse - rmse[0] + margin,
            "coverage": inside / bounded,
            "interval_width": width / bounded,
            "interval_score": (width + 2 / (1 - forecaster.purpose.level) * miss) / bounded,
        }
        by_calendar = _coverage_by_calendar(totals, ahead, taken={*run.space.coords.variables})
    variables = {
        name: xr.Variable(dims[-values.ndim :], values, attributes(name, units, _VARIABLES))
        for name, values in found.items()
    }
    for name, maps in {"rmse": scored.rmse, "skill": scored.skill}.items():
        local = run.maps_on_grid(maps, *rmse.shape)
        variables[f"local_{name}"] = run.space.variable(local, attributes(name, units), *dims)
    horizons = {"horizon": xr.Variable("horizon", np.arange(1, ahead.steps + 1))}
    return variables | by_calendar | labels("forecaster", METHODS) | horizons


def _coverage_by_calendar(totals: Totals, ahead: Ahead, taken: set[Any]) -> dict[str, xr.Variable]:
    """The intervals' coverage by the month, hour, weekday or phase of the forecast time."""
    variables, passed = dict[str, xr.Variable](), 0
    targets = ahead.origins + np.arange(1, ahead.steps + 1)[:, None]
    calendars = ahead.forecaster.calendar.classes.items()
    for (kind, names), of_step in zip(calendars, ahead.clock.classes, strict=True):
        member = of_step[targets][..., None] == passed + np.arange(len(names))
        inside = np.einsum("ht,htc->hc", totals.inside, member)
        bounded = np.einsum("ht,htc->hc", totals.bounded, member)
        dim, passed = f"target_{kind}" if kind in taken else kind, passed + len(names)
        share = xr.Variable(("horizon", dim), inside / bounded, attributes("coverage"))
        variables |= {f"coverage_by_{kind}": share, dim: xr.Variable(dim, names)}
    return variables
