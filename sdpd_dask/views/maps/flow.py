"""Drift over a map: streamlines on a grid or a fine mesh, and arrows anywhere else."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LinearSegmentedColormap, Normalize, to_rgba

from sdpd_dask.views.maps.canvases import Canvas, Cells

_DARK = "#15181d"
_FEWEST_FOR_LINES, _MOST_ARROWS = 400, 600


class Flow(NamedTuple):
    """East and north on the globe, or along x and y on a plane."""

    u: np.ndarray
    v: np.ndarray
    #: Where it is trusted, and differs from zero by more than chance would explain.
    sure: np.ndarray
    units: str


def draw_flow(axes: Any, canvas: Canvas, flow: Flow) -> str:
    """Draw it, and say in a sentence how to read it."""
    speed = np.hypot(flow.u, flow.v)
    if not (known := speed > 0).any():
        return ""
    fast = np.percentile(speed[flow.sure & known if (flow.sure & known).any() else known], 85)
    if isinstance(canvas, Cells) and known.sum() >= _FEWEST_FOR_LINES:
        _streamlines(axes, canvas, flow, fast)
        scale = f"Lines follow the drift, and are thickest from {fast:.2g} {flow.units}."
    else:
        _arrows(axes, canvas, flow, fast, np.flatnonzero(known))
        scale = f"Arrows show the drift, and are longest from {fast:.2g} {flow.units}."
    return f"{scale} Faint ones may be chance."


def _streamlines(axes: Any, canvas: Cells, flow: Flow, fast: float) -> None:
    frame, coarse = canvas.frame, np.s_[1::3]
    x, y = (centres[coarse] for centres in frame.pixel_axes)
    shown = canvas.shown[coarse, coarse]
    u, v, sure = (np.r_[values, np.nan][shown] for values in flow[:3])
    u, v = frame.turned(*(position[coarse, coarse] for position in frame.pixels), u, v)
    speed = np.nan_to_num(np.hypot(u, v) / fast).clip(max=1)
    shades = LinearSegmentedColormap.from_list("sure", [to_rgba(_DARK, 0.16), to_rgba(_DARK, 0.95)])
    lines = min(3.0, np.sqrt(canvas.points.x.size) / 22) * np.sqrt([frame.aspect, 1 / frame.aspect])
    axes.streamplot(
        *(x, y, u / fast, v / fast),
        density=lines,
        color=np.nan_to_num(sure),
        cmap=shades,
        norm=Normalize(0, 1),
        linewidth=0.3 + 0.75 * speed,
        arrowsize=0.6,
        minlength=0.03,
        maxlength=0.35,
        zorder=4,
    ).lines.set(gid="drift", capstyle="butt")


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
