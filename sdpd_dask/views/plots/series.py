"""The figures of outputs over time: a forecast, a filled panel, or any other panel.

Each has two maps, and below them the series of a few locations that are marked on the maps.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.views.plots.figure import BLUE, RED, Picture, chart, plain, time_axis
from sdpd_dask.views.plots.layers import Atlas, Layer
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.words import place_name, share

_LETTERS = "ABCDEFGHIJKL"
MOST_SERIES = len(_LETTERS)


def typical_locations(values: np.ndarray, count: int = 3) -> np.ndarray:
    """Locations at evenly spread ranks of a map, so that none is picked for looking good."""
    ranked = np.argsort(values, kind="stable")[: np.isfinite(values).sum()]
    ranks = ((np.arange(count) + 0.5) / count * len(ranked)).astype(int)
    return ranked[np.unique(ranks)] if len(ranked) else ranked


class _MapsAndSeries:
    """A figure with maps on top, and below them an empty chart for each of `locations`."""

    def __init__(
        self, shown: Shown, layers: list[Layer], locations: np.ndarray, across: int
    ) -> None:
        self.atlas = atlas = Atlas(shown)
        across = max(1, min(across, len(locations)))
        layers, rows = layers if atlas.canvas else [], -(-len(locations) // across)
        stacked = atlas.aspect > 3
        top = (
            len(layers) * atlas.height(10) if stacked else min(4.8, atlas.height(5)) * bool(layers)
        )
        below = max(0.1, rows * (2.5 if across > 1 else 1.8))
        self.figure = figure = Picture.sized(10, top + below)
        figure.set_layout_engine("constrained")
        halves: Any = figure.subfigures(2, height_ratios=[top, below]) if layers else (None, figure)
        upper, lower = halves
        for k, layer in enumerate(layers):
            assert atlas.canvas is not None
            if k == 0:
                grid = upper.add_gridspec(*((len(layers), 1) if stacked else (1, len(layers))))
            axes = atlas.draw(upper, grid[k], layer, 100 if stacked else 50)
            for letter, location in zip(_LETTERS, locations, strict=False):
                atlas.canvas.mark(axes, location, letter)
        grid, self.charts = lower.add_gridspec(max(1, rows), across), []
        for k, location in enumerate(locations):
            name = f"{_LETTERS[k]}: " * bool(layers) + place_name(shown.space, location)
            self.charts.append(chart(lower, grid[k], name))
            if k % across == 0:
                self.charts[-1].set_ylabel(plain(_units(shown), 30), size=8.5)

    def done(self, title: str, notes: Sequence[str] = ()) -> Picture:
        return self.figure.captioned(title, [*notes, *self.atlas.notes])


def _units(shown: Shown) -> str:
    return str(shown.main.attrs.get("units", ""))


def _times(shown: Shown) -> pd.Index:
    return shown.dataset.get_index(shown.time_dim)


def _level(shown: Shown) -> str:
    options = shown.provenance["options"]
    return f"{100 * options['level']:g}% interval" if "level" in options else "interval"


def _map_at(shown: Shown, array: xr.DataArray, step: int) -> np.ndarray:
    return shown.flat(array.isel({shown.time_dim: step})).astype(float)


def forecast_locations(shown: Shown) -> np.ndarray:
    width = _map_at(shown, shown.dataset["upper"] - shown.dataset["lower"], -1)
    return typical_locations(width if np.isfinite(width).any() else _map_at(shown, shown.main, -1))


def forecast(shown: Shown, locations: np.ndarray, past: xr.DataArray | None) -> Picture:
    """Forecasts with their intervals, after the observations `past`, of shape (location, time)."""
    dataset, times = shown.dataset, _times(shown)
    last = shown.label(dataset[shown.time_dim][-1])
    width = _map_at(shown, dataset["upper"] - dataset["lower"], -1)
    layers = [
        Layer(f"Forecast for {last}", _map_at(shown, dataset["forecast"], -1), units=_units(shown)),
        Layer(f"Width of its {_level(shown)}", width, "light", _units(shown)),
    ]
    layout = _MapsAndSeries(shown, layers, locations, 3)
    past = past if past is not None and past.size else None
    if past is not None:
        past = past[:, -max(24, 3 * len(times)) :]
        times = past.get_index(past.dims[1]).append(times)
    for k, (axes, location) in enumerate(zip(layout.charts, locations, strict=True)):
        when = time_axis(axes, times)
        centre, lower, upper = (
            shown.at(dataset[name], location).to_numpy() for name in ("forecast", "lower", "upper")
        )
        ahead = when[-len(centre) :]
        if past is not None:
            axes.plot(when[: -len(centre)], past[k], color="black", linewidth=1)
            axes.plot(when[-len(centre) - 1 :][:2], [past[k, -1], centre[0]], ":", color=BLUE)
        axes.fill_between(
            ahead, lower, upper, color=BLUE, alpha=0.22, linewidth=6 * (len(ahead) < 2)
        )
        axes.plot(ahead, centre, "o-", color=BLUE, linewidth=1.4, markersize=3)
    notes = [f"Blue is the forecast, in its {_level(shown)}."]
    notes += ["Black is what was observed."] * (past is not None)
    return layout.done(f"Forecast of {shown.subject}", notes)


def filled(shown: Shown, locations: np.ndarray | None) -> Picture:
    """A map before and after filling, and series in which the filled values stand out."""
    dataset, dim = shown.dataset, shown.time_dim
    flags, values = dataset["filled"], shown.main
    counts = xr.Dataset({"by_time": flags.sum(shown.space.dims), "by_place": flags.sum(dim)})
    counts = counts.compute(scheduler="threads")
    by_time, by_place = counts["by_time"].to_numpy(), shown.flat(counts["by_place"]) * 1.0
    step = int(next(iter(typical_locations(np.where(by_time, by_time, np.nan), 1)), -1))
    if locations is None:
        locations = typical_locations(np.where(by_place, by_place, np.nan))
    when = shown.label(dataset[dim][step])
    after = Layer("After filling", _map_at(shown, values, step), units=_units(shown))
    after = replace(after, limits=after.colour_scale().get_clim())
    observed = np.where(_map_at(shown, flags, step), np.nan, after.values)
    layout = _MapsAndSeries(
        shown, [replace(after, title=f"Observed, {when}", values=observed), after], locations, 1
    )
    for axes, location in zip(layout.charts, locations, strict=True):
        is_filled = shown.at(flags, location).to_numpy().astype(bool)
        span = _span_to_draw(is_filled)
        times, is_filled = time_axis(axes, _times(shown)[span]), is_filled[span]
        series = shown.at(values, location)[span].to_numpy()
        axes.plot(times, series, color=RED, lw=0.8)
        axes.plot(times, np.where(is_filled, np.nan, series), ".-", color="black", lw=0.8, ms=2)
        axes.plot(times, np.where(is_filled, series, np.nan), ".", color=RED, ms=4)
        if "lower" in dataset:
            ends = (shown.at(dataset[n], location)[span].to_numpy() for n in ("lower", "upper"))
            axes.vlines(times[is_filled], *(e[is_filled] for e in ends), color=RED, alpha=0.25)
    count = int(by_time.sum())
    title = (
        f"Gaps in {shown.subject}: {count:,} values filled, {share(count, flags.size)} of the panel"
    )
    note = "Black is observed, and orange is filled" + f", in its {_level(shown)}" * (
        "lower" in dataset
    )
    return layout.done(title, [f"{note}. The maps show a time with a typical number of gaps."])


def _span_to_draw(is_filled: np.ndarray, steps: int = 150) -> slice:
    """The span of `steps` times in which the share of filled values is nearest to a third."""
    shares = np.convolve(is_filled, np.ones(min(steps, len(is_filled))), "valid") / steps
    start = int(np.where(shares > 0, np.abs(shares - 1 / 3), 1).argmin())
    return slice(start, start + steps)


def panel(shown: Shown, locations: np.ndarray | None) -> Picture:
    values, dim = shown.main, shown.time_dim
    last = _map_at(shown, values, -1)
    spread = shown.flat(_spread(values, dim))
    locations = typical_locations(spread) if locations is None else locations
    layers = [
        Layer(f"At {shown.label(values[dim][-1])}", last, units=_units(shown)),
        Layer("Standard deviation over time", spread, "light", _units(shown)),
    ]
    layout = _MapsAndSeries(shown, layers, locations, 1)
    for axes, location in zip(layout.charts, locations, strict=True):
        axes.plot(time_axis(axes, _times(shown)), shown.at(values, location), color=BLUE, lw=0.7)
    name = shown.subject if shown.kind != "residuals" else f"Residuals of {shown.subject}"
    return layout.done(name if shown.kind != "simulation" else "A simulated panel")


def _spread(values: xr.DataArray, dim: Any) -> xr.DataArray:
    """The standard deviation, without NumPy's warning at locations that have no data."""
    count = values.notnull().sum(dim)
    count = count.where(count > 1)
    return np.sqrt(((values - values.sum(dim) / count) ** 2).sum(dim) / count)  # type: ignore[return-value]
