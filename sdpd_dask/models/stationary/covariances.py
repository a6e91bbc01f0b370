"""The paper's estimator from the matrices Σ0 and Σ1, and not from the series.

The matrices are thresholded sample covariances (the option `threshold`), or the user's own (the
option `covariances`). Either way only a few of their rows are held at a time.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.engine import Kept, Needs, Run, Tile
from sdpd_dask.engine.passes.baselines import Baselines, keep_anomalies
from sdpd_dask.engine.passes.correlations import SIDE
from sdpd_dask.engine.progress import report
from sdpd_dask.kernels.covariances import (
    VALIDATION_SAMPLE,
    covariances_between,
    thresholded,
    validated_threshold,
)
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import Estimates, Status
from sdpd_dask.models.protocol.designs import collected
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator, EstimatorWithoutData
from sdpd_dask.models.stationary.kernels import section3
from sdpd_dask.models.stationary.kernels.matrix_moments import MatrixMoments, local_rows
from sdpd_dask.panel.readers.arrays.zarr_stores import open_zarr
from sdpd_dask.panel.readers.tables.ids import as_ids, positions
from sdpd_dask.panel.space.locations import Space


@dataclass(frozen=True)
class Thresholded(Estimator[Kept[np.ndarray]]):
    threshold: float | str

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = Needs.usual("estimate", seasons=seasons, work=8 * SIDE * (14 * SIDE + 8 * steps))
        return needs.plus(bytes_per_location=16 * steps, scratch_per_location=8 * steps)

    def first_pass(self, tile: Tile, series: Series) -> Kept[np.ndarray]:
        return keep_anomalies(tile, series)

    def estimate(self, run: Run, baselines: Baselines, first: Kept[np.ndarray]) -> Estimated:
        if isinstance(self.threshold, str):
            sample = run.rows(first, run.sample(baselines.usable, VALIDATION_SAMPLE))
            levels = [validated_threshold(sample, lag) for lag in (0, 1)]
        else:
            levels = [self.threshold] * 2
        estimates = estimation_pass(run, baselines, _from_thresholded, first, levels)
        return Estimated(estimates, {}, {"root_selection": "exact", "threshold_levels": levels})


def _from_thresholded(tile: Tile, anomalies: Kept[np.ndarray], levels: list[float]) -> Estimates:
    def both_lags(left: Any, rows: Any, right: Any, columns: Any) -> tuple[Any, Any]:
        lag0, lag1 = (
            thresholded(covariances_between(left, right, lag), level, rows, columns, lag)
            for lag, level in enumerate(levels)
        )
        return lag0, lag1

    series, parts = tile.series(halo=True), []
    size = max(16, int(2 * SIDE / (1 + tile.weights.nnz / tile.size)))
    for rows in np.array_split(np.arange(tile.size), -(-tile.size // size)):
        local, needed = local_rows(tile.weights, rows)
        y, numbers = series.own(needed), tile.locations_with_halo[needed]
        strips = (both_lags(y, numbers, b, a) for a, b in tile.everyone(anomalies, SIDE))
        moments = MatrixMoments(local, both_lags(y, numbers, y, numbers), strips)
        seen = ~np.isnan(y[: len(rows)])
        moments.pairs = (seen[:, 1:] & seen[:, :-1]).sum(axis=1)
        moments.has_gaps = ~seen.all(axis=1)
        parts.append((rows, section3.estimate(moments, tile.islands[rows])))
    return collected(tile.size, parts)


@dataclass(frozen=True)
class SuppliedCovariances(EstimatorWithoutData):
    """Σ0 and Σ1 as the user supplied them: dense, sparse, lazy or stored.

    Any data give only the labels, the baselines, and which locations are usable.
    """

    matrices: tuple[Any, ...]
    ids: np.ndarray | None
    identities: list[Identity]

    @classmethod
    def open(cls, pair: Any, storage_options: Mapping[str, Any]) -> "SuppliedCovariances":
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError("covariances must be a pair: give Σ0 and Σ1 = E y_t y_{t−1}'")
        matrices, labels, identities = [], [], []
        for lag, matrix in enumerate(pair):
            identity = Identity("a supplied covariance", None)
            if isinstance(matrix, str) or hasattr(matrix, "__fspath__"):
                with reading(place := Place.of(matrix, storage_options)):
                    identity = Identity.of_files(str(place), [place])
                    matrix = open_zarr(place)["covariance"].chunk(SIDE * 2)
            if hasattr(matrix, "iloc"):
                matrix = xr.DataArray(matrix)
            if isinstance(matrix, xr.DataArray):
                if matrix.attrs.get("lag", lag) != lag:
                    raise InputError("the covariances' lags are not 0 and then 1: give them so")
                labels += [matrix[d].to_numpy() for d in matrix.dims if d in matrix.coords]
                matrix = matrix.data
            if not hasattr(matrix, "dask"):
                matrix = _in_memory(matrix)
                sparse = scipy.sparse.issparse(matrix)
                parts = (matrix.indptr, matrix.indices, matrix.data) if sparse else (matrix,)
                identity = replace(identity, digest=digest(*parts))
            matrices.append(matrix)
            identities.append(identity)
        shapes = [matrix.shape for matrix in matrices]
        if len(shapes[0]) != 2 or {*shapes[0], *shapes[1]} != {shapes[0][0]} or len(shapes[1]) != 2:
            raise InputError(f"the covariances have the shapes {shapes}: both must be p × p")
        if any(not np.array_equal(side, labels[0]) for side in labels):
            raise InputError("the covariances' rows and columns differ in their labels: match them")
        return cls(tuple(matrices), labels[0] if labels else None, identities)

    def space(self) -> Space:
        coords = {} if self.ids is None else {"location": self.ids}
        return Space(("location",), self.matrices[0].shape[:1], xr.Dataset(coords=coords))

    def refuse_unlike(self, space: Space) -> None:
        if (size := self.matrices[0].shape[0]) != space.size:
            raise InputError(
                f"the covariances cover {size:,} locations, not the data's {space.size:,}"
            )
        if self.ids is not None and (own := space.ids()) is not None:
            moved = positions(as_ids(own), as_ids(self.ids)) != np.arange(size)
            if moved.any():
                raise InputError(f"the covariances list {some(own[moved])} elsewhere: reorder them")

    def status(self) -> np.ndarray:
        """Zero where a location has a variance."""
        spans = np.array_split(np.arange(len(self)), -(-len(self) // (2 * SIDE)))
        squares = (
            self.matrices[0][span[0] : span[-1] + 1, span[0] : span[-1] + 1] for span in spans
        )
        variance = np.concatenate([_in_memory(square).diagonal() for square in squares])
        if (variance < 0).any():
            raise InputError("Σ0 has a negative variance: give Σ0 first, and then Σ1")
        return Status.MASKED.where(np.isnan(variance)) | Status.CONSTANT.where(variance == 0)

    def __len__(self) -> int:
        return self.matrices[0].shape[0]

    @property
    def inputs(self) -> Sequence[Identity]:
        return self.identities

    def needs(self, steps: int, seasons: int) -> Needs:
        return Needs.usual(seasons=seasons)

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        usable = run.collect(baselines.usable)
        if (usable & (self.status() != 0)).any():
            raise InputError("Σ0 has no variance for some locations that have data: supply them")
        estimates = run.keep("supplied", self.estimate_alone(run.whole_weights(), usable))
        local = estimation_pass(run, baselines, Tile.own, estimates, reads=False)
        return Estimated(local, {}, {"root_selection": "exact"})

    def estimate_alone(self, weights: csr_array, usable: np.ndarray) -> Estimates:
        return collected(len(self), self._batches(weights, np.flatnonzero(usable)))

    def _batches(
        self, weights: csr_array, usable: np.ndarray
    ) -> Iterator[tuple[np.ndarray, Estimates]]:
        size = max(16, int((1 << 24) / len(self) / (1 + weights.nnz / len(self))))
        if all(map(scipy.sparse.issparse, self.matrices)):
            size = max(size, SIDE)
        for rows in np.array_split(np.arange(len(self)), -(-len(self) // size)):
            local, needed = local_rows(weights, rows)
            order, known = np.argsort(needed), np.isin(needed, usable)
            a, b = (_in_memory(m[needed[order]])[np.argsort(order)] for m in self.matrices)
            strip = a[:, usable], b[:, usable]
            if not all(np.isfinite(part[known].sum()) for part in strip):
                raise InputError(
                    "the covariances of usable locations hold NaN: write 0 for unknown"
                )
            square = tuple(_without_nan(part[:, needed]) for part in (a, b))
            island = np.diff(local.indptr) == 0
            yield rows, section3.estimate(MatrixMoments(local, square, [strip]), island)
            report("estimate", int(rows[-1]) + 1, len(self))


def _without_nan(part: Any) -> Any:
    return part if scipy.sparse.issparse(part) else np.nan_to_num(part)


def _in_memory(matrix: Any) -> Any:
    with reading("the covariances", "give square matrices of numbers"):
        matrix = matrix.compute() if hasattr(matrix, "dask") else matrix
        if hasattr(matrix, "fill_value") and hasattr(matrix, "asformat"):  # pydata sparse
            matrix = matrix.asformat("coo").to_scipy_sparse()
        return csr_array(matrix) if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)
