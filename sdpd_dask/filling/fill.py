"""The pass that fills a panel's gaps, and its values as a lazy Dataset."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from sdpd_dask.engine import Engine, Kept, Needs, Summed, Tile
from sdpd_dask.engine.passes.baselines import find_baselines, nothing_more
from sdpd_dask.kernels.prediction.filling import filled
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.kernels.transforms import differences, from_levels, to_levels
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.space.locations import plain_attrs
from sdpd_dask.results.panel_store import lazy_panel
from sdpd_dask.results.variables import attributes


class Filled(NamedTuple):
    values: Kept[np.ndarray]
    gaps: Kept[np.ndarray]
    per_step: Summed[np.ndarray]


def filled_panel(fit: Model, panel: Panel, engine: Engine) -> tuple[xr.Dataset, int]:
    """The panel with its gaps filled, and how many values that were."""
    transform, panel = panel.transform, panel.as_stored()
    steps, seasons, shape = panel.time.steps, fit.seasons(panel), fit.space.shape
    # Gaps are bridged in levels, where the differences' mean is a trend.
    seasons = seasons._replace(detrend=seasons.detrend or differences(transform))
    needs = Needs.usual("fill", seasons=seasons.number, work=1 << 24, exchanged=11 * steps)
    needs = needs.plus(scratch_per_location=(panel.source.dtype.itemsize + 1) * steps)
    run = engine.run_over(panel, needs, seasons, fit.links)
    find_baselines(run, nothing_more)
    values, gaps, per_step = run.map("fill", _fill, transform)

    dims, name = (panel.time.dim, *fit.space.dims), panel.name or "y"
    variables = {
        "y" if name == "filled" else name: xr.Variable(
            dims, lazy_panel(run, values, shape, run.dtype), plain_attrs(panel.attrs)
        ),
        "filled": xr.Variable(dims, lazy_panel(run, gaps, shape, bool), attributes("filled")),
        dims[0]: panel.time.coordinate(panel.time.ordered),
    }
    return fit.labelled(variables), int(per_step.value[panel.time.slots].sum())


def _fill(tile: Tile, transform: str | None) -> Filled:
    stored, weights = tile.read(halo=True), tile.weights
    series = Series.fit(to_levels(stored, transform), tile.seasons)
    y, values = series.usable_anomalies(np.arange(tile.size_with_halo)), stored[: tile.size]
    gaps = (
        np.isnan(series.values[: tile.size])
        & np.isin(series.status[: tile.size], (0, Status.CONSTANT))[:, None]
    )
    wanting, clock = np.flatnonzero(gaps.any(axis=1)), np.arange(tile.steps) - (tile.steps - 1) / 2
    lows, highs = (extreme.reduce(series.values, axis=1) for extreme in (np.fmin, np.fmax))
    for batch in batches(len(wanting), tile.steps):
        links = weights[rows := wanting[batch]]
        guess = filled(y, rows, links.indptr.astype(int), links.indices.astype(int), links.data)
        level = series.level[rows]
        for row in (row for row in level if np.isnan(row).any()):  # Seasons never observed.
            known = np.flatnonzero(~np.isnan(row))
            row[:] = np.interp(np.arange(len(row)), known, row[known], period=len(row))
        guess += level[:, series.seasons.of_step] + series.slope[rows, None] * clock
        for k, near in enumerate(np.split(links.indices, links.indptr[1:-1])):
            near = np.append(near, rows[k])
            guess[k].clip(np.fmin.reduce(lows[near]), np.fmax.reduce(highs[near]), guess[k])
        values[rows] = np.where(gaps[rows], from_levels(guess, transform), values[rows])
    return Filled(Kept(values), Kept(gaps), Summed(gaps.sum(axis=0)))
