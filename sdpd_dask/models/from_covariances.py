"""The paper's estimator from thresholded covariances, or from the user's own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.progress import report
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError, some
from sdpd_dask.kernels import covariances
from sdpd_dask.kernels.covariances import covariance_block, local_rows, thresholded
from sdpd_dask.kernels.series import Series
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.base import Model, Variables, as_variables, joined
from sdpd_dask.models.correlated import BLOCK
from sdpd_dask.models.survey import Survey, read_series, sample_of, spill_series, tile_needs
from sdpd_dask.panel import Identity
from sdpd_dask.panel.files import open_zarr
from sdpd_dask.panel.panel import digest
from sdpd_dask.panel.space import Space
from sdpd_dask.panel.tables.ids import as_ids, positions
from sdpd_dask.storage import Place, reading

#: How many locations the validation of a threshold looks at.
VALIDATION_SAMPLE = 600


@dataclass
class Thresholded(Model):
    threshold: float | str
    levels: tuple[float, ...] = ()  #: For Σ0 and Σ1, once they are known.

    def needs(self, steps: int, seasons: int) -> Needs:
        needs = tile_needs(("survey", "estimate"), seasons, 8 * BLOCK * (14 * BLOCK + 8 * steps))
        return replace(
            needs,
            bytes_per_location=needs.bytes_per_location + 16 * steps,
            scratch_per_location=needs.scratch_per_location + 8 * steps,
        )

    def resolved(self) -> dict[str, Any]:
        return {"root_selection": "exact", "threshold_levels": list(self.levels)}

    def summarise(self, tile: Tile, series: Series) -> Record:
        spill_series(tile, series)
        return {}

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        if isinstance(self.threshold, str):
            sample = space.gather_rows("series", sample_of(found.usable, VALIDATION_SAMPLE))
            self.levels = tuple(covariances.validated_threshold(sample, lag) for lag in (0, 1))
        else:
            self.levels = (self.threshold,) * 2
        space.map("estimate", self._estimate_tile)
        return as_variables(space, space.gather("estimate"), found)

    def _estimate_tile(self, tile: Tile) -> Record:
        series, weights, everyone = read_series(tile, halo=True), tile.weights(), tile.with_halo
        size = max(16, int(2 * BLOCK / (1 + weights.nnz / tile.size)))
        parts = []
        for rows in np.array_split(np.arange(tile.size), -(-tile.size // size)):
            local, needed = local_rows(weights, rows)
            y, numbers = series.own(needed), everyone[needed]
            strips = (self._blocks(y, numbers, b, a) for a, b in tile.everyone("series", BLOCK))
            parts.append(covariances.estimate(local, self._blocks(y, numbers, y, numbers), strips))
            seen = ~np.isnan(y[: len(rows)])
            parts[-1]["n_obs"][:] = (seen[:, 1:] & seen[:, :-1]).sum(axis=1)
            parts[-1]["status"] |= Status.GAPS.where(~seen.all(axis=1))
        return joined(parts)

    def _blocks(self, left: Any, rows: Any, right: Any, columns: Any) -> tuple[Any, Any]:
        lag0, lag1 = (
            thresholded(covariance_block(left, right, lag), level, rows, columns, lag)
            for lag, level in enumerate(self.levels)
        )
        return lag0, lag1


@dataclass(frozen=True)
class Covariances:
    """Σ0 and Σ1 as the user supplied them: dense, sparse, lazy or stored."""

    matrices: tuple[Any, ...]
    ids: np.ndarray | None
    identities: list[Identity]

    @classmethod
    def open(cls, pair: Any, storage_options: Mapping[str, Any]) -> "Covariances":
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise InputError("covariances must be a pair: give Σ0 and Σ1 = E y_t y_{t−1}'")
        matrices, labels, identities = [], [], []
        for lag, matrix in enumerate(pair):
            identity = Identity("a supplied covariance", None)
            if isinstance(matrix, str) or hasattr(matrix, "__fspath__"):
                with reading(place := Place.of(matrix, storage_options)):
                    identity = Identity.of_files(str(place), [place])
                    matrix = open_zarr(place)["covariance"].chunk(BLOCK * 2)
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
        spans = np.array_split(np.arange(len(self)), -(-len(self) // (2 * BLOCK)))
        squares = (
            self.matrices[0][span[0] : span[-1] + 1, span[0] : span[-1] + 1] for span in spans
        )
        variance = np.concatenate([_in_memory(square).diagonal() for square in squares])
        if (variance < 0).any():
            raise InputError("Σ0 has a negative variance: give Σ0 first, and then Σ1")
        return Status.MASKED.where(np.isnan(variance)) | Status.CONSTANT.where(variance == 0)

    def __len__(self) -> int:
        return self.matrices[0].shape[0]

    def estimate(self, weights: csr_array, usable: np.ndarray) -> Record:
        return joined(self._batches(weights, np.flatnonzero(usable)))

    def _batches(self, weights: csr_array, usable: np.ndarray) -> Iterator[Record]:
        size = max(16, int((1 << 24) / len(self) / (1 + weights.nnz / len(self))))
        if all(map(scipy.sparse.issparse, self.matrices)):
            size = max(size, BLOCK)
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
            yield covariances.estimate(local, (square[0], square[1]), [strip])
            report("estimate", int(rows[-1]) + 1, len(self))


def _without_nan(block: Any) -> Any:
    return block if scipy.sparse.issparse(block) else np.nan_to_num(block)


def _in_memory(matrix: Any) -> Any:
    with reading("the covariances", "give square matrices of numbers"):
        matrix = matrix.compute() if hasattr(matrix, "dask") else matrix
        if hasattr(matrix, "fill_value") and hasattr(matrix, "asformat"):  # pydata sparse
            matrix = matrix.asformat("coo").to_scipy_sparse()
        return csr_array(matrix) if scipy.sparse.issparse(matrix) else np.asarray(matrix, float)


@dataclass(frozen=True)
class FromCovariances(Model):
    """The data give only the labels, the baselines, and which locations are usable."""

    supplied: Covariances

    def needs(self, steps: int, seasons: int) -> Needs:
        return tile_needs(("survey",), seasons)

    def resolved(self) -> dict[str, Any]:
        return {"root_selection": "exact"}

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        assert weights is not None
        if (found.usable & (self.supplied.status() != 0)).any():
            raise InputError("Σ0 has no variance for some locations that have data: supply them")
        return as_variables(space, self.supplied.estimate(weights, found.usable), found)
