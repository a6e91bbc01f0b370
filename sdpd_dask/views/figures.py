"""The report's pictures, as data URLs."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.space.locations import Points, Space

_PIXELS, _POINTS = 400, 20_000
#: A location shows the last of these that applies to it.
_STATUS = {
    Status.ESTIMATED: "#009e73",
    Status.GAPS: "#56b4e9",
    Status.OUTSIDE_INTERVAL: "#0072b2",
    Status.REJECTED: "#882255",
    Status.WEAK: "#f0e442",
    Status.COMPLEX_ROOTS: "#e69f00",
    Status.NONSTATIONARY: "#d55e00",
    Status.ISLAND: "#cc79a7",
    Status.TOO_SHORT: "#555555",
    Status.CONSTANT: "#999999",
    Status.MASKED: "#e6e6e6",
}


def _url(figure: Any) -> str:
    figure.savefig(buffer := io.BytesIO(), dpi=100, format="png", metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _canvas() -> Axes:
    return Figure(figsize=(5.4, 3.4), layout="constrained").subplots()


@dataclass(frozen=True)
class Maps:
    """An image for a grid, points for stations, and a ranked plot without coordinates."""

    space: Space

    @cached_property
    def _points(self) -> Points | None:
        return self.space.points() if len(self.space.dims) == 1 else None

    @property
    def kind(self) -> str:
        return "grid" if len(self.space.dims) == 2 else "points" if self._points else "ranked"

    def values(self, values: np.ndarray, signed: bool) -> str:
        """Colours span the 2nd to the 98th percentile."""
        axes, finite = _canvas(), values[np.isfinite(values)]
        low, high = np.percentile(finite, [2, 98]) if len(finite) else (0, 1)
        if self.kind == "ranked":
            ranks = np.unique(np.linspace(0, len(finite) - 1, min(len(finite), 2000)).astype(int))
            axes.plot(ranks + 1, np.sort(finite)[ranks], ".", color="#0072b2")
            axes.set_xlabel("locations, ranked")
            axes.grid(alpha=0.3)
            if not signed and len(finite) and finite.max() > 20 * finite.min() > 0:
                axes.set_yscale("log")
            elif high > low and np.ptp(finite) > 3 * (high - low):
                axes.set_ylim(2 * low - high, 2 * high - low)
            return _url(axes.figure)
        colours = "viridis"
        if signed and low < 0 < high:
            colours, low, high = "RdBu_r", -max(-low, high), max(-low, high)
        drawn = self._draw(axes, values, colormaps[colours], Normalize(low, high))
        axes.figure.colorbar(drawn, extend="both")
        return _url(axes.figure)

    def status(self, status: np.ndarray) -> str:
        axes, shown = _canvas(), np.zeros(len(status))
        for k, flag in enumerate(_STATUS):
            shown[status & flag > 0] = k
        present, counts = np.unique(shown.astype(int), return_counts=True)
        flags = [list(_STATUS)[k] for k in present]
        words, colours = [f.word.replace("_", " ") for f in flags], [_STATUS[f] for f in flags]
        if self.kind == "ranked":
            axes.barh(words, counts, color=colours)
            axes.set_xlabel("locations")
        else:
            palette = ListedColormap(list(_STATUS.values()))
            self._draw(axes, shown, palette, Normalize(-0.5, len(_STATUS) - 0.5))
            keys = [Patch(color=c, label=word) for c, word in zip(colours, words, strict=True)]
            axes.figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False)
        return _url(axes.figure)

    def _draw(self, axes: Axes, values: np.ndarray, colours: Any, norm: Normalize) -> Any:
        style = {"cmap": colours.with_extremes(bad="#e6e6e6"), "norm": norm}
        if (points := self._points) is not None:
            some = np.flatnonzero(np.isfinite(points.x + points.y))
            some = some[:: max(1, len(some) // _POINTS)]
            size = np.clip(6000 / max(1, len(some)), 2, 45)
            names = ("longitude", "latitude") if points.spherical else ("x", "y")
            axes.set(xlabel=names[0], ylabel=names[1])
            axes.locator_params(nbins=5)
            edge = {"edgecolors": "#666666", "linewidths": 0.3 * (size > 10), "plotnonfinite": True}
            return axes.scatter(points.x[some], points.y[some], size, values[some], **style, **edge)
        # Every n-th cell and no averaging, so that each colour is a value that was estimated.
        rows, columns = (slice(None, None, -(-n // _PIXELS)) for n in self.space.shape)
        y, x = (self._axis(k, span) for k, span in enumerate((rows, columns)))
        axes.set_xlabel(self.space.dims[1][:40], parse_math=False)
        axes.set_ylabel(self.space.dims[0][:40], parse_math=False)
        return axes.pcolormesh(x, y, values.reshape(self.space.shape)[rows, columns], **style)

    def _axis(self, k: int, span: slice) -> np.ndarray:
        dim, numbers = self.space.dims[k], np.arange(self.space.shape[k])
        labels = self.space.coords[dim].to_numpy() if dim in self.space.coords else numbers
        if labels.dtype.kind not in "iuf" or len(set(np.sign(np.diff(labels.astype(float))))) > 1:
            labels = numbers
        return labels[span]


def skill(backtest: xr.Dataset, names: dict[str, str]) -> str:
    axes, ratio = _canvas(), backtest["rmse"] / backtest["rmse"].sel(forecaster="ar1")
    for method, name in names.items():
        style: dict[str, Any] = (
            {"color": "black", "linewidth": 2.5, "zorder": 3} if method == "model" else {}
        )
        axes.plot(backtest["horizon"], ratio.sel(forecaster=method), "o-", label=name, **style)
    axes.set(xlabel="steps ahead", ylabel="RMSE over AR(1)'s", xticks=backtest["horizon"].values)
    axes.figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return _url(axes.figure)
