"""Drawing the transport model's drift over a map.

A grid or a fine mesh gets streamlines, and other locations get an arrow each. Drifts that may be
chance are faint. `plots.layers` calls this for a layer that has a `Flow`.
"""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba

from sdpd_dask.views.maps.canvases import Canvas, Cells

_DARK = "#15181d"
_FEWEST_FOR_LINES, _MOST_ARROWS, _STEPS = 400, 600, 10


class Flow(NamedTuple):
    """The drift at each location: `u` east and `v` north, or along x and y on a plane."""

    u: np.ndarray
    v: np.ndarray
    #: Where the drift is trusted, and differs from zero by more than chance would explain.
    sure: np.ndarray
    units: str
    #: The scale at which it was measured, as in "the scale of 8 cells".
    scale: str
    #: The speed of the longest arrows, if several maps share it.
    fast: float | None = None

    def high_speed(self) -> float:
        """The 85th percentile of the clear drifts' speeds, or zero if nothing moves."""
        speed = np.hypot(self.u, self.v)
        chosen = speed[self.sure & (speed > 0)]
        chosen = chosen if len(chosen) else speed[speed > 0]
        return float(np.percentile(chosen, 85)) if len(chosen) else 0.0


def draw_flow(axes: Any, canvas: Canvas, flow: Flow) -> str:
    """Draw the drift, and return a sentence for the caption."""
    speed = np.hypot(flow.u, flow.v)
    if not (known := speed > 0).any():
        return ""
    fast = flow.fast or flow.high_speed()
    if isinstance(canvas, Cells) and known.sum() >= _FEWEST_FOR_LINES:
        _streamlines(axes, canvas, flow, fast)
    else:
        _arrows(axes, canvas, flow, fast, np.flatnonzero(known))
    return (
        f"Arrows show where anomalies move. The longest stand for {float(f'{fast:.2g}'):,g} "
        f"{flow.units} or more, at {flow.scale}. Faint ones may be chance."
    )


def _streamlines(axes: Any, canvas: Cells, flow: Flow, fast: float) -> None:
    """Curved arrows from a lattice of starts, all traced at once. Faster ones are longer."""
    frame, (x, y) = canvas.frame, canvas.frame.pixel_axes
    u, v, sure = (np.r_[values, np.nan][canvas.shown] for values in flow[:3])
    apart = (
        max(len(x), len(y))
        / np.clip(axes.bbox.width / 17, 26, 62)
        / max(1, frame.aspect / 4) ** 0.5
    )
    row, column = np.mgrid[apart / 2 : len(y) : apart, apart / 4 : len(x) - apart / 2 : apart]
    column[1::2] += apart / 2
    paths = [np.column_stack([column.ravel(), row.ravel()])]
    start = tuple(paths[0].astype(int).T[::-1])
    for _ in range(_STEPS):
        at = tuple(paths[-1].astype(int).clip(0, [len(x) - 1, len(y) - 1]).T[::-1])
        step = (
            np.nan_to_num(frame.turned(frame.pixels[0][at], frame.pixels[1][at], u[at], v[at]).T)
            / fast
        )
        step /= np.hypot(*step.T).clip(1e-9, None)[:, None] ** 0.5
        step /= np.hypot(*step.T).clip(1, None)[:, None]
        paths.append(paths[-1] + step * 1.7 * apart / _STEPS)
    lines = np.stack(paths, axis=1) * (x[1] - x[0]) + [x[0], y[0]]
    drawn = (lines[:, -1] != lines[:, 0]).any(axis=1)
    lines, sure = lines[drawn], sure[start][drawn] > 0
    way = lines[:, -1] - lines[:, _STEPS // 2]
    way = np.where(way.any(axis=1)[:, None], way, lines[:, -1] - lines[:, 0])
    way *= 0.4 * apart * (x[1] - x[0]) * np.where(sure, 1, 0.7)[:, None] / np.hypot(*way.T)[:, None]
    across = 0.33 * way[:, ::-1] * [1, -1]
    heads = lines[:, -1:] + np.stack([across, way, -across], axis=1)
    colours = [to_rgba(_DARK, 0.9 if is_sure else 0.27) for is_sure in sure]
    shafts = LineCollection(list(lines), colors=colours, linewidths=0.75, zorder=6, gid="drift")
    axes.add_collection(shafts, autolim=False)
    axes.add_collection(PolyCollection(heads, facecolors=colours, zorder=6), autolim=False)


def _arrows(axes: Any, canvas: Canvas, flow: Flow, fast: float, chosen: np.ndarray) -> None:
    chosen = np.random.default_rng(0).permutation(chosen)[:_MOST_ARROWS]
    x, y = canvas.points.x[chosen], canvas.points.y[chosen]
    u, v = canvas.frame.turned(x, y, flow.u[chosen], flow.v[chosen])
    shrink = np.maximum(np.hypot(u, v), fast)
    axes.quiver(
        *canvas.frame.project(x, y),
        *(u / shrink, v / shrink),
        color=[to_rgba(_DARK, 0.95 if sure else 0.25) for sure in flow.sure[chosen]],
        scale=1.1 * np.sqrt(max(len(chosen), 100) * canvas.frame.aspect),
        width=0.004,
        zorder=8,
        gid="drift",
    )
