"""Filling a panel's gaps."""

from dataclasses import replace
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.analysis import passes
from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.analysis.reading import open_data
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError
from sdpd_dask.kernels.filling import filled
from sdpd_dask.kernels.series import batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.machine import require_memory
from sdpd_dask.models.panel_store import series_chunks
from sdpd_dask.models.survey import read_series, tile_needs
from sdpd_dask.options import AnalysisOptions
from sdpd_dask.panel import Panel
from sdpd_dask.panel.space import plain_attrs
from sdpd_dask.results.variables import attributes
from sdpd_dask.storage import Place


def fill_gaps(
    result: Any, data: Any, *, output: Any = None, overwrite: bool = False, **options: Any
) -> xr.Dataset:
    """Fill missing values from the neighbours' current values and the adjacent times.

    Observed values are untouched. A series with under 8 consecutive pairs keeps its gaps.

    Parameters
    ----------
    result
        A fit with a sparse W, or its store. It gives W, and says which cycle and trend to allow.
    data
        The panel, on the fit's locations.
    output, overwrite
        A Zarr store to write, as for `fit`. With it, the panel may be larger than memory.
    **options
        The options of ``sdpd fill --help``. The data are read as the fit read its own.

    Returns
    -------
    xarray.Dataset
        The panel under its own name (``y`` if it has none), in time order; and ``filled``, which
        is true where a value was missing and has been filled.
    """
    given = {"output": output, "overwrite": overwrite, **options}
    return Filling(result, data, AnalysisOptions.parse(given)).run().dataset


def _fill(tile: Tile) -> Record:
    series, weights = read_series(tile, halo=True), tile.weights()
    y, values = series.own(np.arange(len(series.values))), series.values[: tile.size]
    y[series.status != 0] = np.nan
    gaps = np.isnan(values) & np.isin(series.status[: tile.size], (0, Status.CONSTANT))[:, None]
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
        values[rows] = np.where(gaps[rows], guess, values[rows])
    tile.spill("values", values)
    tile.spill("filled", gaps)
    return {"count": gaps.sum(axis=0)}


class Filling(passes.Analysis):
    panel: Panel

    def __init__(self, result: Any, data: Any, options: AnalysisOptions) -> None:
        fitted = Fitted(result, options.storage_options)
        if fitted.links is None:
            raise InputError("filling needs a sparse W: fit with weights such as 'correlation:20'")
        super().__init__("filled panel", fitted, open_data(fitted, data, options), options)
        if options.output is None:
            size = (
                (self.panel.source.dtype.itemsize + 1) * self.panel.time.steps * fitted.space.size
            )
            require_memory(2 * size, "the filled panel", "give an output")

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        fitted, panel, steps = self.fitted, self.panel, self.panel.time.steps
        needs = tile_needs(
            ("survey", "fill"), passes.seasons_of(fitted, panel), 1 << 24, 11 * steps
        )
        kept = (panel.source.dtype.itemsize + 1) * steps
        needs = replace(needs, scratch_per_location=needs.scratch_per_location + kept)
        space = passes.workspace(self.job, panel, fitted.links, needs, scratch)
        passes.resurvey(fitted, space)
        space.map("fill", _fill)
        dims, name = (panel.time.dim, *fitted.space.dims), panel.name or "y"
        variables = {
            "y" if name == "filled" else name: xr.Variable(
                dims, self._lazy(space, "values", space.dtype), plain_attrs(panel.attrs)
            ),
            "filled": xr.Variable(dims, self._lazy(space, "filled", bool), attributes("filled")),
            dims[0]: panel.time.coordinate(panel.time.ordered),
        }
        count = int(space.total("fill", "count")["count"][panel.time.slots].sum())
        return passes.labelled(fitted, variables, self.attrs(filled=count))

    def _lazy(self, space: Workspace, name: str, dtype: Any) -> dask.array.Array:
        """What the tiles spilled, gathered a box at a time as it is written."""
        shape, slots = self.fitted.space.shape, np.sort(self.panel.time.slots)
        chunks = series_chunks(len(slots), shape, space.dtype.itemsize)
        numbers = dask.array.from_array(
            np.arange(self.fitted.space.size).reshape(1, *shape), (1, *chunks[1:]), name=False
        )

        def box(block: np.ndarray) -> np.ndarray:
            rows = space.gather_rows(name, block.ravel(), dtype=dtype)
            return rows.T[slots].reshape(len(slots), *block.shape[1:])

        meta, sizes = np.empty((0,) * numbers.ndim, dtype), ((len(slots),), *numbers.chunks[1:])
        return numbers.map_blocks(box, chunks=sizes, meta=meta, name=f"{name}-{space.token}")
