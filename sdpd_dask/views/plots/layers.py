"""Drawing quantities as maps, with their colour scales and legends.

A `Layer` is one value for each location, and says how to colour it. An `Atlas` arranges layers in a
figure, and draws them with `views.maps`, or as a ranked chart if the locations have no positions.
All figures that contain maps use these two.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize, to_rgba_array
from matplotlib.patches import Patch

from sdpd_dask.views.maps.canvases import Canvas, canvas_for
from sdpd_dask.views.maps.flow import Flow, draw_flow
from sdpd_dask.views.plots.figure import BLUE, GREY, Picture, chart, entitle, plain
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.words import place_name

#: None of these runs from red to green, or has the grey of land or the white of an empty sea.
#: "light" has no dark end, so that arrows show on it.
_SCALES = {
    "light": ListedColormap(colormaps["YlGnBu"](np.linspace(0.06, 0.7, 256))),
    "size": colormaps["viridis"],
    "signed": colormaps["RdYlBu_r"],
}


@dataclass(frozen=True)
class Layer:
    """One map: a value for each location, and how to show it."""

    title: str
    values: np.ndarray
    #: "signed" is centred on zero, if the values reach well to both sides of it.
    scale: Literal["light", "size", "signed"] = "signed"
    units: str = ""
    #: The locations whose estimates are not trusted. They are drawn pale and hatched.
    doubtful: np.ndarray | None = None
    #: The locations that get a black dot, such as those whose change is beyond chance.
    stippled: np.ndarray | None = None
    limits: tuple[float, float] | None = None
    #: If the values are category numbers: each category's name and colour.
    classes: Sequence[tuple[str, str]] = ()
    flow: Flow | None = None
    #: A sentence for the caption.
    note: str | None = None

    def colour_scale(self) -> ScalarMappable:
        """From the 2nd to the 98th percentile: of the trusted values, if there are enough."""
        values = self.values[known := np.isfinite(self.values)]
        if self.doubtful is not None and len(values):
            if np.sum(known & ~self.doubtful) > max(4, len(values) / 10):
                values = self.values[known & ~self.doubtful]
            else:  # Untrusted estimates can be of any size, and a few must not stretch the scale.
                middle = np.median(values)
                reach = 10 * np.median(np.abs(values - middle)) or np.inf
                values = values.clip(middle - reach, middle + reach)
        low, high = self.limits or (np.percentile(values, [2, 98]) if len(values) else (0, 1))
        scale: str = "size" if self.scale == "signed" else self.scale
        if self.scale == "signed" and min(-low, high) > 0.15 * (high - low):
            scale, low, high = "signed", -max(-low, high), max(-low, high)
        if not high > low:
            low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
        return ScalarMappable(Normalize(low, high), _SCALES[scale])


class Atlas:
    """Draws layers over the locations of one output."""

    def __init__(self, shown: Shown) -> None:
        self.space = shown.space
        self.canvas: Canvas | None = canvas_for(shown.space, shown.are_cells)
        #: Sentences on how to read what was drawn.
        self.notes: list[str] = []

    @property
    def aspect(self) -> float:
        if self.canvas is None:
            return 1.5 if self.space.size > 60 else 0.8
        return self.canvas.frame.aspect

    def height(self, width: float) -> float:
        """The inches that a map needs, with its title and its scale."""
        if self.aspect > 4:
            return (width - 0.6) / self.aspect + 1.3
        return min(6.0, (width - 1.25) / self.aspect) + 0.7

    def figure(
        self,
        layers: Sequence[Layer],
        title: str | None,
        width: float = 10,
        with_notes: bool = True,
        cautions: Sequence[str] = (),
    ) -> Picture:
        count, self.notes = len(layers), []
        columns = min(count, 1 if self.aspect > (1.6 if count < 3 else 3.5) else 2)
        columns = 3 if self.aspect < 1.1 and count in (3, 5, 6, 9) else columns
        width, rows = min(width, columns * (6 * self.aspect + 1.5)), -(-count // columns)
        figure = Picture.sized(
            max(width, 5),
            rows * (self.height(width / columns) + 0.5 * any(x.classes for x in layers)),
        )
        grid = figure.add_gridspec(rows, columns)
        for k, layer in enumerate(layers):
            self.draw(figure, grid[k], layer, int(10.5 * width / columns))
        return figure.captioned(title, [*self.notes, *cautions] if with_notes else [])

    def draw(self, figure: Picture, place: Any, layer: Layer, letters: int = 70) -> Any:
        """Draw a layer in the grid cell `place`. Its title wraps after `letters` characters."""
        known = np.isfinite(layer.values)
        doubtful = known & (False if layer.doubtful is None else layer.doubtful)
        self.notes += filter(None, [layer.note])
        if self.canvas is None:
            return self._without_positions(chart(figure, place, layer.title), layer, doubtful)
        entitle(axes := self.canvas.frame.axes(figure, place), layer.title, letters)
        if layer.classes:
            palette = to_rgba_array([colour for _, colour in layer.classes])
            colours = palette[np.where(known, layer.values, 0).astype(int)]
            present = [layer.classes[int(k)] for k in np.unique(layer.values[known])]
            keys = [Patch(facecolor=colour, label=name) for name, colour in present]
            where = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 2}
            axes.legend(
                handles=keys, ncols=max(2, letters // 28), fontsize=8, frameon=False, **where
            )
        else:
            colours = (scale := layer.colour_scale()).to_rgba(np.where(known, layer.values, 0))
            self._colour_bar(axes, scale, layer)
        self.canvas.paint(axes, colours * known[:, None], doubtful)
        if layer.stippled is not None:
            self.canvas.stipple(axes, layer.stippled)
        if layer.flow is not None:
            self.notes.append(draw_flow(axes, self.canvas, layer.flow))
        if doubtful.any():
            self.notes.append("Pale, hatched estimates are not trusted.")
        self.notes += self.canvas.notes(known)
        if not known.any():
            axes.text(0.5, 0.5, "no values", transform=axes.transAxes, ha="center", zorder=9)
        return axes

    def _colour_bar(self, axes: Any, scale: ScalarMappable, layer: Layer) -> None:
        below = (layer.values < scale.norm.vmin).any()
        above = (layer.values > scale.norm.vmax).any()
        is_strip = self.aspect > 4
        box = (0.3, -0.05 * self.aspect, 0.4, 0.012 * self.aspect)
        bar = axes.figure.colorbar(
            scale,
            cax=axes.inset_axes(
                box if is_strip else (1.025, 0.08, 0.028 / max(1, self.aspect / 1.5), 0.84)
            ),
            orientation="horizontal" if is_strip else "vertical",
            extend=("neither", "min", "max", "both")[int(below) + 2 * int(above)],
        )
        bar.set_label(plain(layer.units, 30), size=8)
        bar.ax.tick_params(labelsize=8)
        bar.outline.set_linewidth(0.4)

    def _without_positions(self, axes: Any, layer: Layer, doubtful: np.ndarray) -> Any:
        """A chart in place of a map: the locations ranked by value, and named if they are few."""
        order = np.argsort(layer.values)[: np.isfinite(layer.values).sum()]
        if layer.classes:
            present, counts = np.unique(layer.values[order].astype(int), return_counts=True)
            names, colours = ([layer.classes[k][part] for k in present] for part in (0, 1))
            axes.barh(names, counts, color=colours)
            axes.set_xlabel("locations", size=9)
            return axes
        ranks = np.unique(np.linspace(0, len(order) - 1, min(len(order), 2000)).astype(int))
        chosen = order[ranks]
        faces = np.where(doubtful[chosen], "white", BLUE)
        if layer.stippled is not None:
            faces = np.where(layer.stippled[chosen], "black", faces)
        axes.scatter(layer.values[chosen], ranks + 1, 18, [*faces], edgecolors=BLUE, linewidths=0.6)
        axes.set_xlabel(plain(layer.units), size=9)
        if self.space.size <= 60:
            names = [plain(place_name(self.space, k), 20) for k in chosen]
            axes.set_yticks(ranks + 1, names, size=6.5 if len(names) > 30 else 8)
        else:
            axes.set_ylabel("locations, ranked", size=9, color=GREY)
        low, high = layer.colour_scale().get_clim()
        if len(order) and np.ptp(layer.values[order]) > 5 * (high - low):
            axes.set_xlim(2 * low - high, 2 * high - low)
            self.notes.append("The most extreme values lie off the scale.")
        if doubtful.any():
            self.notes.append("Hollow estimates are not trusted.")
        return axes
