"""The frame of a map: its extent, its pixels and its axes.

`Plane` is for locations with plain x and y. `Globe` is for longitude and latitude: it chooses a
projection that suits them, and adds land, coastlines and a graticule. `canvases` paints on either.
"""

from functools import cached_property
from typing import Any

import cartopy.crs as ccrs
import numpy as np
import pyproj
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from sdpd_dask.views.maps.coasts import Coasts
from sdpd_dask.weights.sphere import EARTH_RADIUS_KM, unit_vectors

LAND, INK = "#ddd8cc", "#30343a"
_PIXELS = 600_000
_SPHERE = ccrs.Globe(None, None, 1e3 * EARTH_RADIUS_KM, 1e3 * EARTH_RADIUS_KM)


class Plane:
    def __init__(self, x: np.ndarray, y: np.ndarray, margin: float) -> None:
        """A frame around the points (x, y), with a margin that is a share of their extent."""
        x, y = x[np.isfinite(x + y)], y[np.isfinite(x + y)]
        longer = max(np.ptp(x), np.ptp(y)) or 1.0
        wide, high = (max(margin * longer, (longer / 10 - np.ptp(v)) / 2) for v in (x, y))
        self.extent = (x.min() - wide, x.max() + wide, y.min() - high, y.max() + high)
        self.labels = ("", "")

    @property
    def aspect(self) -> float:
        left, right, bottom, top = self.extent
        return (right - left) / (top - bottom)

    @cached_property
    def pixel_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The centres of the pixels' columns, and of their rows."""
        counts = (np.sqrt(_PIXELS * self.aspect), np.sqrt(_PIXELS / self.aspect))
        ends = (self.extent[:2], self.extent[2:])
        x, y = (np.linspace(*e, 2 * int(n) + 1)[1::2] for e, n in zip(ends, counts, strict=True))
        return x, y

    @cached_property
    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's position, in the coordinates of the locations."""
        x, y = np.meshgrid(*self.pixel_axes)
        return x, y

    def project(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x, y

    def turned(self, x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Vectors at some positions, in the directions of the page."""
        return np.array([u, v])

    def in_space(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Cartesian coordinates for finding nearest neighbours: on a globe, 3-D unit vectors."""
        return np.stack([x, y], axis=-1)

    @cached_property
    def background(self) -> np.ndarray:
        """The pixels' colours where there is nothing to show."""
        return np.full((*self.pixels[0].shape, 4), 255, np.uint8)

    def axes(self, figure: Any, place: Any) -> Any:
        axes = figure.add_subplot(place, aspect="equal", xlim=self.extent[:2], ylim=self.extent[2:])
        axes.set(xlabel=self.labels[0], ylabel=self.labels[1], autoscale_on=False)
        axes.tick_params(labelsize=8)
        axes.locator_params(nbins=5)
        return axes

    def show(self, axes: Any, colours: np.ndarray, zorder: float) -> None:
        """Draw an image of the frame's pixels."""
        axes.imshow(colours, origin="lower", extent=self.extent, zorder=zorder, aspect="equal")


class Globe(Plane):
    def __init__(self, lon: np.ndarray, lat: np.ndarray, margin: float) -> None:
        lon, lat = lon[np.isfinite(lon + lat)], lat[np.isfinite(lon + lat)]
        self.projection, self.is_whole = _projection_for(lon, lat)
        self._proj = pyproj.Proj(self.projection)
        super().__init__(*self.project(lon, lat), margin)
        (left, right), (bottom, top) = self.projection.x_limits, self.projection.y_limits
        a, b, c, d = (left, right, bottom, top) if self.is_whole else self.extent
        self.extent = (max(a, left), min(b, right), max(c, bottom), min(d, top))

    def project(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = (np.where(np.isfinite(v), v, np.nan) for v in self._proj((x + 180) % 360 - 180, y))
        return x, y

    @cached_property
    def pixels(self) -> tuple[np.ndarray, np.ndarray]:
        x, y = np.meshgrid(*self.pixel_axes)
        lon, lat = (np.where(np.isfinite(v), v, np.nan) for v in self._proj(x, y, inverse=True))
        # Pixels outside the world's outline get wrapped longitudes, which do not project back.
        beyond = ~(np.abs(self.project(lon, lat)[0] - x) < x[0, 1] - x[0, 0])
        lon[beyond] = lat[beyond] = np.nan
        return lon, lat

    def turned(self, x: np.ndarray, y: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
        y, speed = y.clip(-89.9, 89.9), np.hypot(u, v)
        hair = 1e-4 / np.where(speed > 0, speed, 1)
        ahead = self.project(x + hair * u / np.cos(np.radians(y)), y + hair * v)
        step = np.subtract(ahead, self.project(x, y))
        return step * speed / np.maximum(np.hypot(*step), 1e-300)

    def in_space(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return unit_vectors(x, y)

    @cached_property
    def _coasts(self) -> Coasts:
        lat, x = self.pixels[1], self.pixel_axes[0]
        return Coasts((x[1] - x[0]) / 1e3, np.nanmin(lat), np.nanmax(lat))

    @cached_property
    def background(self) -> np.ndarray:
        colours = np.full((*self.pixels[0].shape, 4), 255, np.uint8)
        colours[self._land, :3] = list(bytes.fromhex(LAND[1:]))
        return colours

    @cached_property
    def _land(self) -> np.ndarray:
        return self._coasts.is_land(*self.pixels)

    def is_land(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Whether each of these positions, which must lie within the frame, is on land."""
        places = zip(self.pixel_axes, self.project(lon, lat), strict=True)
        column, row = (np.searchsorted(axis[:-1], at) for axis, at in places)
        return self._land[row, column]

    @cached_property
    def _coastlines(self) -> np.ndarray:
        points = np.column_stack(self.project(*self._coasts.lines().T))
        left, right, bottom, top = self.extent
        reach = np.array([right - left, top - bottom])
        points[(np.abs(points - [(left + right) / 2, (bottom + top) / 2]) > reach).any(1)] = np.nan
        # A line that leaves at one side of the world comes back at the other.
        jumps = np.abs(np.diff(points[:, 0])) > 0.3 * self.projection.x_limits[1]
        return np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)

    def axes(self, figure: Any, place: Any) -> Any:
        axes = figure.add_subplot(place, projection=self.projection)
        axes.set(xlim=self.extent[:2], ylim=self.extent[2:], autoscale_on=False)
        axes.spines["geo"].set(linewidth=0.6, edgecolor=INK, zorder=8)
        axes.plot(*self._coastlines.T, color="white", linewidth=1.5, alpha=0.6, zorder=4.9)
        axes.plot(*self._coastlines.T, color=INK, linewidth=0.6, zorder=5, gid="coastlines")
        self._graticule(axes)
        return axes

    def _graticule(self, axes: Any) -> None:
        """Faint meridians and parallels, named where they cross the lower and the left edge.

        Cartopy's own labelled graticule takes longer to lay out than all the rest of a map.
        """
        (lon, lat), (x, y) = self.pixels, self.pixel_axes
        middle = self.projection.proj4_params.get("lon_0", 0)
        lon = (lon - middle + 180) % 360 - 180 + middle
        spans = [(np.nanmin(angles), np.nanmax(angles)) for angles in (lon, lat)]
        counts = (7, 3 if self.aspect > 4 else 6)
        meridians, parallels = (
            np.array(MaxNLocator(count, steps=[1, 2, 3, 5, 6, 10]).tick_values(*span))
            for count, span in zip(counts, spans, strict=True)
        )
        along, up = (np.linspace(*span, 200) for span in spans)
        lines = [self.project(np.full(200, meridian), up) for meridian in meridians]
        lines += [self.project(along, np.full(200, p)) for p in parallels if abs(p) < 90]
        style: Any = {"colors": INK, "linewidths": 0.3, "alpha": 0.35, "zorder": 4.8}
        graticule = LineCollection([*map(np.column_stack, lines)], gid="graticule", **style)
        axes.add_collection(graticule, autolim=False)

        edges = [
            (axes.xaxis, lon[0], x, meridians, "EW"),
            (axes.yaxis, lat[:, 0], y, parallels, "NS"),
        ]
        for axis, angles, places, ticks, letters in () if self.is_whole else edges:
            crossings = np.diff(angles > ticks[:, None]) & (np.abs(np.diff(angles)) < 90)
            tick, pixel = np.nonzero(crossings)
            signed = ((ticks[tick] + 180) % 360 - 180).round(6)
            names = [f"{abs(a):g}°{letters[int(a < 0)] if a % 180 else ''}" for a in signed]
            axis.set_ticks((places[pixel] + places[pixel + 1]) / 2, names, fontsize=8)
            axis.set_visible(True)

    def show(self, axes: Any, colours: np.ndarray, zorder: float) -> None:
        where = {"extent": self.extent, "transform": self.projection}
        axes.imshow(colours, origin="lower", zorder=zorder, **where)


def _projection_for(lon: np.ndarray, lat: np.ndarray) -> tuple[Any, bool]:
    """A projection that suits some positions, and whether to show the whole world."""
    meridians = np.unique(np.round(lon % 360, 1))
    gaps = np.diff(meridians, append=meridians[0] + 360)
    width = 360 - gaps.max()
    middle = (meridians[gaps.argmax()] + gaps.max() + width / 2 + 180) % 360 - 180
    if width > 300:  # All round the globe, a map keeps its data's own convention.
        middle = 180.0 if lon.min() >= 0 else 0.0
    south, north = lat.min(), lat.max()
    centre = (middle, (south + north) / 2)
    if width > 200 and (south > 10 or north < -10):
        centre = (0.0 if width > 300 else middle, 90.0 * np.sign(north))
    is_near = (unit_vectors(lon, lat) @ unit_vectors(*np.array(centre))).min() > np.cos(
        np.radians(81)
    )
    if is_near and max(-south, north) > 25:
        return ccrs.LambertAzimuthalEqualArea(*centre, globe=_SPHERE), False
    if max(-south, north) < 45:
        return ccrs.Mercator(middle, globe=_SPHERE), False
    return ccrs.EqualEarth(middle, globe=_SPHERE), width > 250 and north - south > 100
