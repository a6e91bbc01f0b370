"""Counting a fit's locations by status, and sampling its maps for the percentiles in a summary.

A result may have a hundred million locations, so maps are read piece by piece and never held whole.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr
from dask.array.core import normalize_chunks, slices_from_chunks

from sdpd_dask.engine.lazy import chunks_of
from sdpd_dask.kernels.status import is_trusted, status_counts
from sdpd_dask.results.variables import location_status

#: A map of more locations is described by a sample of this many.
SAMPLE = 1 << 19


class Census:
    """The counts over all locations of one fit, and a fixed sample of those locations."""

    def __init__(self, result: xr.Dataset) -> None:
        status = location_status(result).variable
        self._result, self._dims, self.size = result, status.dims, status.size
        self.is_sampled = self.size > SAMPLE
        # One random location from each of equal stretches: a fixed stride could align with a grid.
        edges = np.linspace(0, self.size, min(self.size, SAMPLE) + 1).astype(np.int64)
        self._chosen = np.random.default_rng(0).integers(edges[:-1], edges[1:])

        counts, trusted, sampled = Counter[str](), 0, []
        for piece, chosen in self._pieces(status):
            counts.update(status_counts(piece))
            trusted += int(is_trusted(piece).sum())
            sampled.append(piece[chosen])
        #: How many of all the locations have each flag.
        self.counts = dict(counts)
        # The classic model has one status for the whole fit, besides that of each location.
        is_sound = bool(result["status"].ndim or is_trusted(result["status"].item()))
        self.trusted = trusted * is_sound
        #: Which locations of the sample are trusted.
        self.is_trusted = is_trusted(np.concatenate(sampled)) & is_sound

    def sample(self, name: str) -> np.ndarray:
        """A variable at the locations of the sample, or its one value if it is the same at all."""
        variable = self._result[name].variable
        if not variable.ndim:
            return variable.to_numpy()[None]
        return np.concatenate([piece[chosen] for piece, chosen in self._pieces(variable)])

    def _pieces(self, variable: xr.Variable) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A map's values piece by piece in row-major order, with the sample's indices in each."""
        shape, start = tuple(variable.sizes[dim] for dim in self._dims), 0
        for window in slices_from_chunks(normalize_chunks(chunks_of(shape), shape)):
            part = variable.isel(dict(zip(self._dims, window, strict=True)))
            piece = part.compute(scheduler="synchronous").transpose(*self._dims).data.ravel()
            first, last = np.searchsorted(self._chosen, [start, start + len(piece)])
            yield piece, self._chosen[first:last] - start
            start += len(piece)
