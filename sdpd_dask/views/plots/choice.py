"""Choosing the figure that `sdpd.plot` draws, by the kind of output.

The two smallest figures are drawn here too: an impulse response, and a matrix between locations.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from sdpd_dask.views.plots import changes, fits, scores, series, several
from sdpd_dask.views.plots.figure import Picture, chart
from sdpd_dask.views.plots.layers import Atlas, Layer
from sdpd_dask.views.shown import Shown


def figure_of(
    shown: Shown, names: tuple[str, ...], locations: np.ndarray | None, past: xr.DataArray | None
) -> Picture:
    if shown.kind == "fit":
        return (fits if shown.count == 1 else several).figure_of(shown, names)
    if shown.is_inference:
        return changes.figure_of(shown, names)
    if shown.is_matrix:
        return _matrix(shown)
    if not names:
        if shown.kind == "forecast":
            chosen = series.forecast_locations(shown) if locations is None else locations
            return series.forecast(shown, chosen, past)
        if shown.kind == "filled panel":
            return series.filled(shown, locations)
        if shown.kind in ("backtest", "diagnosis"):
            return getattr(scores, shown.kind)(shown)
        if shown.kind == "response":
            return _response(shown)
        if shown.time_dim:
            return series.panel(shown, locations)
    layers = [x for name in names or [str(shown.main.name)] for x in fits.plain_layers(shown, name)]
    return Atlas(shown).figure(layers, None)


def _response(shown: Shown) -> Picture:
    """Maps of an impulse response at up to four steps. It soon fades, so each has its own scale."""
    response = shown.dataset["response"]
    response = response.sum("shock", skipna=False) if "shock" in response.dims else response
    steps, layers = response.sizes["step"], []
    for k in sorted({0, min(1, steps - 1), steps // 2, steps - 1}):
        step = response["step"].item(k)
        title = f"After {step} step{'s' * (step > 1)}" if step else "At the moment of the shock"
        layer = Layer(title, shown.flat(response.isel(step=k)))
        largest = np.abs(np.nan_to_num(layer.values)).max() or 1
        layers.append(replace(layer, limits=(-largest, largest)))
    return Atlas(shown).figure(
        layers, "The response to a shock of one unit", cautions=["Each map has its own scale."]
    )


def _matrix(shown: Shown, most: int = 600) -> Picture:
    """An image of a matrix between locations, thinned to at most `most` rows and columns."""
    matrix = shown.main
    every = -(-max(matrix.shape) // most)
    values = matrix[::every, ::every].compute().data
    values = values.todense() if hasattr(values, "todense") else values
    figure = Picture.sized(7, 6)
    axes = chart(figure, figure.add_gridspec()[0], str(matrix.attrs.get("long_name", "")))
    scale = Layer("", np.ravel(values)).colour_scale()
    image = axes.imshow(
        values, scale.cmap, scale.norm, extent=(0, matrix.shape[1], matrix.shape[0], 0)
    )
    axes.set(xlabel=str(matrix.dims[1]), ylabel=str(matrix.dims[0]))
    axes.grid(False)
    figure.colorbar(image, shrink=0.8, extend="both")
    return figure
