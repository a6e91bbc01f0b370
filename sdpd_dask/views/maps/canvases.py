"""Painting a colour on each location: as grid or mesh cells, as dots, or as polygons.

`canvas_for` picks the kind that suits the locations, and `plots.layers` supplies the colours.
Estimates that are not trusted are painted pale and hatched.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib.collections import PathCollection
from matplotlib.patches import Rectangle
from matplotlib.path import Path

from sdpd_dask.panel.space.locations import Points, Space
from sdpd_dask.panel.space.systems import Placed
from sdpd_dask.views.maps import cells
from sdpd_dask.views.maps.frames import INK, Globe, Plane

HATCH, HATCH_COLOUR = "/////", "#6b7078"
#: The most dots of stippling along a map's longer side.
_DOTS_ACROSS = 120


def faded(colours: np.ndarray, doubtful: np.ndarray) -> np.ndarray:
    return np.where(doubtful[:, None], 1 - (1 - colours) * [0.5, 0.5, 0.5, 1], colours)


class Canvas(ABC):
    def __init__(self, frame: Plane, points: Points) -> None:
        self.frame, self.points = frame, points

    @abstractmethod
    def paint(self, axes: Any, colours: np.ndarray, doubtful: np.ndarray) -> None:
        """`colours` is RGBA for each location, and clear where there is no value."""

    def notes(self, has_value: np.ndarray) -> list[str]:
        """Sentences on how to read what `paint` drew."""
        return []

    def stipple(self, axes: Any, chosen: np.ndarray) -> None:
        """A dot on each chosen location. Where dots would hide the colours, some stand for all."""
        x, y = self.frame.project(self.points.x[chosen], self.points.y[chosen])
        places = np.column_stack([x, y])[np.isfinite(x + y)]
        left, right, bottom, top = self.frame.extent
        spacing = max(right - left, top - bottom) / _DOTS_ACROSS
        shown = np.unique(places // spacing, axis=0, return_index=True)[1]
        size = np.clip(6000 / len(chosen), 5, 18)
        rim = {"edgecolors": "white", "linewidths": 0.4}  # So that a dot shows on dark colours.
        axes.scatter(*places[shown].T, size, "black", zorder=7.5, gid="stipple", **rim)

    def mark(self, axes: Any, location: int, label: str) -> None:
        x, y = self.frame.project(self.points.x[[location]], self.points.y[[location]])
        box = {"boxstyle": "circle,pad=0.2", "facecolor": "white", "edgecolor": INK}
        if np.isfinite(x + y).all():
            style = {"size": 8, "ha": "center", "va": "center", "bbox": box, "zorder": 9}
            line = {"arrowstyle": "-", "color": INK, "shrinkA": 0, "shrinkB": 0}
            axes.annotate(
                label, (x[0], y[0]), (10, 12), textcoords="offset points", arrowprops=line, **style
            )


class Cells(Canvas):
    def __init__(self, frame: Plane, points: Points, shape: tuple[int, ...]) -> None:
        super().__init__(frame, points)
        find = cells.of_grid if len(shape) == 2 else cells.of_mesh
        #: The location that each pixel shows, or −1.
        self.shown = find(frame, points.x.reshape(shape), points.y.reshape(shape))

    def paint(self, axes: Any, colours: np.ndarray, doubtful: np.ndarray) -> None:
        """Hatching lies between two images, and shows where the upper one is clear."""
        has_value = np.r_[colours[:, 3] > 0, False][self.shown]
        image = (255 * faded(colours, doubtful)).astype(np.uint8)[self.shown]
        image[~has_value] = self.frame.background[~has_value]
        self.frame.show(axes, image, 1)
        if (hatched := doubtful[self.shown] & has_value).any():
            style: Any = {"fill": False, "hatch": HATCH, "edgecolor": HATCH_COLOUR, "linewidth": 0}
            left, right, bottom, top = self.frame.extent
            cover = Rectangle((left, bottom), right - left, top - bottom, zorder=2, **style)
            axes.add_patch(cover).set_hatch_linewidth(0.35)
            self.frame.show(axes, image * ~(hatched[..., None] & (np.arange(4) == 3)), 3)


class Dots(Canvas):
    def paint(self, axes: Any, colours: np.ndarray, doubtful: np.ndarray) -> None:
        self.frame.show(axes, self.frame.background, 1)
        x, y = self.frame.project(self.points.x, self.points.y)
        size, absent = np.clip(9000 / len(x), 6, 110), colours[:, 3] == 0
        axes.scatter(
            x[absent], y[absent], size / 5, "#8a8f96", marker="x", linewidths=0.7, zorder=6
        )
        for chosen, hatch in (doubtful & ~absent, HATCH + "//"), (~doubtful & ~absent, None):
            style = {"edgecolors": HATCH_COLOUR if hatch else INK, "linewidths": 0.5 * (size > 10)}
            face = faded(colours, doubtful)[chosen]
            dots = axes.scatter(x[chosen], y[chosen], size, face, hatch=hatch, zorder=7, **style)
            dots.set_hatch_linewidth(0.4)

    def notes(self, has_value: np.ndarray) -> list[str]:
        return [] if has_value.all() else ["Crosses are locations without a value."]


class Polygons(Canvas):
    def __init__(self, space: Space) -> None:
        corners = space.coords["outline_xy"]
        rings: dict[int, list[np.ndarray]] = {}
        for location, ring in space.outlines():
            rings.setdefault(location, []).append(ring)
        centres, self.owners = np.full((space.size, 2), np.nan), list(rings)
        for location, own in rings.items():
            longest = max(own, key=len)
            centres[location] = (longest.min(axis=0) + longest.max(axis=0)) / 2
        x, y = corners.values.T
        spherical = "longitude" in corners.attrs.get("comment", "")
        self._is_guess = not spherical and _look_like_degrees(x, y, centres[self.owners])
        frame = (Globe if spherical or self._is_guess else Plane)(x, y, 0.03)
        self.paths = [
            Path.make_compound_path(
                *(Path(np.column_stack(frame.project(*ring.T)), closed=True) for ring in own)
            )
            for own in rings.values()
        ]
        super().__init__(frame, Points(centres[:, 0], centres[:, 1], isinstance(frame, Globe)))

    def notes(self, has_value: np.ndarray) -> list[str]:
        return ["The polygons name no coordinate system, and are taken to be in degrees."] * (
            self._is_guess
        )

    def paint(self, axes: Any, colours: np.ndarray, doubtful: np.ndarray) -> None:
        self.frame.show(axes, self.frame.background, 1)
        face, hatched = faded(colours, doubtful)[self.owners], doubtful[self.owners]
        hatched = hatched & (face[:, 3] > 0)
        for chosen, hatch in (hatched, HATCH), (~hatched, None):
            paths = [self.paths[k] for k in np.flatnonzero(chosen)]
            style: Any = {"edgecolors": HATCH_COLOUR, "linewidths": min(0.5, 100 / len(face))}
            shapes = PathCollection(paths, facecolors=face[chosen], hatch=hatch, zorder=6, **style)
            shapes.set_hatch_linewidth(0.4)
            axes.add_collection(shapes, autolim=False)


def _look_like_degrees(x: np.ndarray, y: np.ndarray, centres: np.ndarray) -> bool:
    """Whether, read as degrees, nearly all polygons lie on land and none is near (0, 0)."""
    if np.abs(x).max() > 180 or np.abs(y).max() > 90 or np.hypot(x, y).min() < 20:
        return False
    return bool(Globe(x, y, 0.03).is_land(*centres.T).mean() > 0.85)


def canvas_for(space: Space, are_cells: bool) -> Canvas | None:
    """None if nothing says where the locations lie."""
    if "outline_xy" in space.coords:
        return Polygons(space)
    if (points := Placed(space).points) is None:
        return None
    is_grid = len(space.dims) == 2
    margin = 0.5 / (max(space.shape) - 1) if is_grid else 0.02 if are_cells else 0.08
    frame = (Globe if points.spherical else Plane)(points.x, points.y, margin)
    if is_grid and not points.spherical:
        frame.labels = tuple(dim[:40].replace("$", r"\$") for dim in space.dims[::-1])  # type: ignore[assignment]
    return Cells(frame, points, space.shape) if is_grid or are_cells else Dots(frame, points)
