"""Σ0 and Σ1 as lazy, labelled arrays of blocks."""

import warnings
from typing import Any, Literal

import dask
import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.engine.tile import fetch, missing_codes
from sdpd_dask.engine.tiling import reading_grid
from sdpd_dask.errors import InputError
from sdpd_dask.kernels.covariances import covariance_block, thresholded, validated_threshold
from sdpd_dask.kernels.series import Seasons, Series
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.correlated import refuse_too_many_pairs
from sdpd_dask.models.from_covariances import VALIDATION_SAMPLE
from sdpd_dask.models.job import Job, Outcome
from sdpd_dask.models.survey import sample_of
from sdpd_dask.options import CovarianceOptions
from sdpd_dask.panel import Panel, open_panel
from sdpd_dask.panel.sources import windows
from sdpd_dask.results.store import create_array, write_arrays
from sdpd_dask.results.variables import attributes
from sdpd_dask.storage import Place

#: Locations along each side of a block, which then takes 32 MiB if it is dense.
BLOCK = 2048
_SERIES_VALUES = 1 << 22


def covariance(
    data: Any,
    lag: Literal[0, 1] = 0,
    threshold: float | Literal["auto"] | None = None,
    *,
    output: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.DataArray:
    """The sample covariance E y_t y_{t−lag}' between all locations, as a lazy dask array.

    The divisor is T − 1 − lag. With gaps, each entry uses the times at which both series are
    observed. A masked location's entries are NaN, or absent if there is a threshold.

    Parameters
    ----------
    data
        Any input of `fit`.
    lag
        0 for Σ0, or 1 for Σ1.
    threshold
        Keep only the variances and the entries of at least this size, in pydata ``sparse``
        blocks. ``"auto"`` chooses the size by validation over five blocks of time, and so reads
        the data at once.
    output, overwrite
        A Zarr store to compute it into, block by block.
    **options
        The options of ``sdpd covariance --help``, such as ``anomalies`` and ``region``.

    Returns
    -------
    xarray.DataArray
        Over ``location`` (at time t) and ``other`` (at t − lag). A grid's cells are in
        row-major order, with their coordinates.
    """
    named = {k: value for k, value in locals().items() if k in CovarianceOptions.model_fields}
    job = Covariance(data, CovarianceOptions.parse(named | options))
    return job.lazy() if output is None else job.run().dataset["covariance"]


class Covariance:
    def __init__(self, data: Any, options: CovarianceOptions) -> None:
        self.options, self.panel = options, open_panel(data, options)
        refuse_too_many_pairs(self.panel.space.size, "a covariance matrix")
        self.seasons = self.panel.time.seasons(options.anomalies, options.detrend)[0]
        self.job = Job("covariance", options, self.panel.inputs, options.decisive(defaults=False))

    def lazy(self, dense: bool = False) -> xr.DataArray:
        lag, level, space = self.options.lag, self.options.threshold, self.panel.space
        y = _anomalies(self.panel, self.seasons)
        if isinstance(level, str):
            usable = ~dask.array.isnan(y).all(axis=1).compute()
            level = validated_threshold(y[sample_of(usable, VALIDATION_SAMPLE)].compute(), lag)
        numbers = dask.array.arange(space.size, chunks=y.chunks[0])
        settings: dict[str, Any] = {"lag": lag, "level": level, "dense": dense or level is None}
        nothing = np.empty((0, 4)), np.arange(0)
        # dask remarks that n blocks of series become n² blocks, which is the purpose.
        with warnings.catch_warnings(action="ignore", category=dask.array.PerformanceWarning):
            values = dask.array.blockwise(
                _block, "ij", y, "it", numbers, "i", y, "jt", numbers, "j", concatenate=True,
                meta=_block(*nothing, *nothing, **settings), **settings,
            )  # fmt: skip
        coords = space.listed("location") | space.listed("other", prefix="other_")
        attrs = attributes("covariance", self.panel.attrs.get("units")) | {"lag": lag}
        attrs |= {} if level is None else {"threshold": level}
        return xr.DataArray(values, coords, ("location", "other"), "covariance", attrs)

    def run(self) -> Outcome:
        return self.job.run(self._work)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        if draft is None:
            raise InputError("a covariance matrix needs an output: give the path of a Zarr store")
        array = self.lazy(dense=True)
        write_arrays(array.coords.to_dataset(), draft)
        self.job.runner.require_visible(draft / "zarr.json", self.panel.source.places)
        array.data.store(create_array(draft, array), lock=False)
        attrs = self.job.attrs(
            f"covariance at lag {self.options.lag} of {self.panel.identity.name}",
            options=self.options.decisive(defaults=True),
            input=self.panel.describe(),
            cluster=self.job.runner.describe(),
        )
        return array.to_dataset().assign_attrs(attrs)


def _anomalies(panel: Panel, seasons: Seasons) -> dask.array.Array:
    """As (p, T), in blocks of whole series."""
    source, grid = panel.source, reading_grid(panel.source.edges, _SERIES_VALUES)
    pieces = np.empty([len(edges) - 1 for edges in grid], object)
    for k, (window, block) in enumerate(zip(windows(grid), source.blocks(grid), strict=True)):
        shape = tuple(span.stop - span.start for span in window)
        if not source.portable:  # Tasks would each carry the whole of an array in memory.
            block = block() if not source.costly else block
        read = dask.delayed(_window, pure=False)(block, shape, source.dtype)
        pieces.flat[k] = dask.array.from_delayed(read, shape, source.dtype)
    stored = dask.array.block(pieces.tolist()).reshape(len(panel.time.slots), -1)
    size = max(1, min(BLOCK, _SERIES_VALUES // panel.time.steps))
    stored = stored.rechunk((-1, size), method="tasks").T
    settings = (panel.time.slots, seasons, missing_codes(panel.missing_values, source.dtype))
    chunks = (stored.chunks[0], (panel.time.steps,))
    return stored.map_blocks(_centred, settings, chunks=chunks, meta=np.empty((0, 0)))


def _window(block: Any, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return fetch(block, dtype).reshape(shape)


def _centred(stored: np.ndarray, settings: Any) -> np.ndarray:
    slots, seasons, missing = settings
    values = np.full((len(stored), slots.max() + 1), np.nan, stored.dtype)
    values[:, slots] = np.where(np.isin(stored, missing), np.nan, stored)
    series = Series.fit(values, Seasons(*seasons))
    y = series.own(np.arange(len(values)))
    y[series.status != 0] = np.nan
    y[series.status == Status.CONSTANT] = 0
    return y


def _block(
    left: Any, rows: Any, right: Any, columns: Any, lag: int, level: float | None, dense: bool
) -> Any:
    kept = [np.flatnonzero(~np.isnan(y).all(axis=1)) for y in (left, right)]
    found, shape = covariance_block(left[kept[0]], right[kept[1]], lag), (len(left), len(right))
    if level is not None:
        thresholded(found, level, rows[kept[0]], columns[kept[1]], lag)
    if dense:
        if found.shape == shape:
            return found
        block = np.full(shape, np.nan if level is None else 0.0)
        block[np.ix_(*kept)] = found
        return block
    import sparse

    i, j = np.nonzero(found)
    where = np.array([kept[0][i], kept[1][j]])
    return sparse.COO(where, found[i, j], shape, sorted=True, has_duplicates=False)
