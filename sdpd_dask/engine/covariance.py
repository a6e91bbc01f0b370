"""Σ0 and Σ1 as lazy dask arrays, for the function `covariance`.

They are p × p, so they are no pass over tiles: dask computes each chunk from two groups of series.
"""

import warnings
from typing import Any

import dask
import dask.array
import numpy as np

from sdpd_dask.engine.parts import fetch, missing_codes
from sdpd_dask.engine.tiling import reading_grid
from sdpd_dask.kernels.covariances import (
    VALIDATION_SAMPLE,
    covariances_between,
    thresholded,
    validated_threshold,
)
from sdpd_dask.kernels.series import Seasons, Series, sample_of
from sdpd_dask.kernels.status import Status
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.sources import lengths, windows

#: Locations along each side of a chunk, which then takes 32 MiB if it is dense.
SIDE = 2048
_SERIES_VALUES = 1 << 22


def lazy_covariance(
    panel: Panel, seasons: Seasons, lag: int, level: float | str | None, dense: bool
) -> tuple[dask.array.Array, float | None]:
    """The matrix, thresholded at `level`, and what that level came to if it was "auto"."""
    y = _anomalies(panel, seasons)
    if isinstance(level, str):
        usable = ~dask.array.isnan(y).all(axis=1).compute()
        level = validated_threshold(y[sample_of(usable, VALIDATION_SAMPLE)].compute(), lag)
    numbers = dask.array.arange(panel.space.size, chunks=y.chunks[0])
    settings: dict[str, Any] = {"lag": lag, "level": level, "dense": dense or level is None}
    nothing = np.empty((0, 4)), np.arange(0)
    # dask remarks that n chunks of series become n² chunks, which is the purpose.
    with warnings.catch_warnings(action="ignore", category=dask.array.PerformanceWarning):
        values = dask.array.blockwise(
            _submatrix, "ij", y, "it", numbers, "i", y, "jt", numbers, "j", concatenate=True,
            meta=_submatrix(*nothing, *nothing, **settings), **settings,
        )  # fmt: skip
    return values, level


def _anomalies(panel: Panel, seasons: Seasons) -> dask.array.Array:
    """As (p, T), in chunks of whole series."""
    source, grid = panel.source, reading_grid(panel.source.edges, _SERIES_VALUES)
    pieces = np.empty([len(edges) - 1 for edges in grid], object)
    for k, (window, loader) in enumerate(zip(windows(grid), source.loaders(grid), strict=True)):
        shape = lengths(window)
        if not source.portable:  # Tasks would each carry the whole of an array in memory.
            loader = loader() if not source.costly else loader
        read = dask.delayed(_window, pure=False)(loader, shape, source.dtype)
        pieces.flat[k] = dask.array.from_delayed(read, shape, source.dtype)
    stored = dask.array.block(pieces.tolist()).reshape(len(panel.time.slots), -1)
    size = max(1, min(SIDE, _SERIES_VALUES // panel.time.steps))
    stored = stored.rechunk((-1, size), method="tasks").T
    settings = (panel.time.slots, seasons, missing_codes(panel.missing_values, source.dtype))
    chunks = (stored.chunks[0], (panel.time.steps,))
    return stored.map_blocks(_centred, settings, chunks=chunks, meta=np.empty((0, 0)))


def _window(loader: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return fetch(loader, dtype).reshape(shape)


def _centred(stored: np.ndarray, settings: Any) -> np.ndarray:
    slots, seasons, missing = settings
    values = np.full((len(stored), slots.max() + 1), np.nan, stored.dtype)
    values[:, slots] = np.where(np.isin(stored, missing), np.nan, stored)
    series = Series.fit(values, Seasons(*seasons))
    y = series.usable_anomalies(np.arange(len(values)))
    y[series.status == Status.CONSTANT] = 0
    return y


def _submatrix(
    left: Any, rows: Any, right: Any, columns: Any, lag: int, level: float | None, dense: bool
) -> Any:
    kept = [np.flatnonzero(~np.isnan(y).all(axis=1)) for y in (left, right)]
    found, shape = covariances_between(left[kept[0]], right[kept[1]], lag), (len(left), len(right))
    if level is not None:
        thresholded(found, level, rows[kept[0]], columns[kept[1]], lag)
    if dense:
        if found.shape == shape:
            return found
        full = np.full(shape, np.nan if level is None else 0.0)
        full[np.ix_(*kept)] = found
        return full
    import sparse

    i, j = np.nonzero(found)
    where = np.array([kept[0][i], kept[1][j]])
    return sparse.COO(where, found[i, j], shape, sorted=True, has_duplicates=False)
