"""What a pass sees: one tile of the panel, its rows of W, and the outputs of earlier passes."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.blocks import fetch
from sdpd_dask.engine.outputs import (
    Kept,
    KeptMaps,
    Nearby,
    Sent,
    SentFar,
    as_arrays,
    from_arrays,
    outputs_in,
)
from sdpd_dask.engine.scratch import Record, load, read_runs, save
from sdpd_dask.kernels.series import Seasons, Series, batches, transpose_into
from sdpd_dask.kernels.transforms import transformed
from sdpd_dask.panel.panel import Term

T = TypeVar("T")


@dataclass(frozen=True)
class Tile:
    """Some locations, with all their times. Their *halo* is their neighbours in other tiles.

    An array "with the halo" has the tile's own rows first, and then the halo's.
    """

    scratch: Place
    index: int
    dtype: np.dtype
    #: Whether this is the first pass to read the panel, which passes the border's values on.
    is_first: bool
    #: For each variable, what gives its values: see `Source.blocks`. None if they are in scratch.
    blocks: Sequence[Any]

    @cached_property
    def _layout(self) -> Record:
        return load(self.scratch / f"layout/tile-{self.index}")

    @cached_property
    def _far_layout(self) -> Record:
        return load(self.scratch / f"layout/far-{self.index}")

    @cached_property
    def _axis(self) -> Record:
        return load(self.scratch / "layout/time")

    @property
    def locations(self) -> np.ndarray:
        """The numbers that the tile's locations have in the panel."""
        return self._layout["locations"]

    @property
    def locations_with_halo(self) -> np.ndarray:
        return np.r_[self.locations, self._layout["neighbours"]]

    @property
    def size(self) -> int:
        return len(self.locations)

    @property
    def size_with_halo(self) -> int:
        return self.size + len(self._layout["halo"])

    @property
    def border(self) -> np.ndarray:
        """The rows that other tiles have in their halos."""
        return np.unique(self._layout["sent"])

    @property
    def steps(self) -> int:
        return int(self._axis["steps"])

    @property
    def variables(self) -> int:
        """How many variables the run reads: the panel, which is number 0, and its covariates."""
        return len(self.blocks)

    @property
    def terms(self) -> list[Term]:
        """The regressors that are made of the covariates."""
        return [Term(k, bool(spatial), lag) for k, spatial, lag in self._axis["terms"].tolist()]

    @property
    def usable_steps(self) -> int:
        """At how many times a series without gaps has its own lag, and all its terms."""
        return self.steps - max([1, *(term.lag for term in self.terms)])

    @property
    def seasons(self) -> Seasons:
        return Seasons(
            self._axis["season"], int(self._axis["seasons"]), bool(self._axis["detrend"])
        )

    @cached_property
    def weights(self) -> csr_array:
        """The tile's rows of W, with a column for each location of the tile and its halo."""
        stored = load(self.scratch / f"weights/{self.index}")
        columns = stored["positions"] - self._layout["first"]
        outside = np.flatnonzero((columns < 0) | (columns >= self.size))
        columns[outside] = self.size + np.searchsorted(
            self._layout["halo"], stored["positions"][outside]
        )
        shape = (self.size, self.size_with_halo)
        return csr_array((stored["values"], columns, stored["starts"]), shape=shape)

    def series(self, variable: int = 0, *, halo: bool = False) -> Series:
        """The values with the baselines that the run removes from them."""
        return Series.fit(self.read(variable, halo=halo), self.seasons)

    def read(self, variable: int = 0, *, halo: bool = False) -> np.ndarray:
        """The values as (locations, T), with NaN for skipped steps and missing values.

        The halo's values come from the first pass, so only later passes can ask for them.
        """
        if halo and self.is_first:
            raise ValueError("the first pass that reads the panel has no halo")
        block, copy = self.blocks[variable], self.scratch / f"decoded-{variable}/{self.index}"
        shape = (self.size_with_halo if halo else self.size, self.steps)
        if block is None and self._axis["keeps"]:
            values = np.empty(shape, self.dtype)
            copy.read_into(values[: self.size])
        else:
            values = self._decoded(variable, shape)
            if self._axis["keeps"]:
                copy.write([values[: self.size]])
        borders = self.scratch / f"borders-{variable}"
        if self.is_first:
            self._send(borders, values, self._layout)
        if halo:
            self._receive(borders, values, self._layout)
        return values

    def own(self, kept: Kept[T]) -> T:
        """What an earlier pass kept for this tile's locations."""
        size = self.size_with_halo if isinstance(kept, Nearby) else self.size
        return from_arrays(kept.address.kind, kept.address.read(self.index, size))

    def fill_halo(self, sent: Sent[np.ndarray], rows: np.ndarray) -> None:
        """Complete an array with the halo, from what the other tiles sent in an earlier pass."""
        self._receive(sent.folder, rows, self._layout)

    def with_surroundings(self, sent: SentFar[np.ndarray], own: np.ndarray) -> np.ndarray:
        """The tile's own rows, and then those of all locations within `Needs.reach` links."""
        rows = np.empty((self.size + len(self._far_layout["halo"]), *own.shape[1:]), own.dtype)
        rows[: self.size] = own
        self._receive(sent.folder, rows, self._far_layout)
        return rows

    @cached_property
    def surrounding_weights(self) -> csr_array:
        """W among the rows of `with_surroundings`. The outermost of them lack some links."""
        stored = load(self.scratch / f"weights/far-{self.index}")
        size = len(stored["starts"]) - 1
        return csr_array((stored["values"], stored["columns"], stored["starts"]), (size, size))

    def everyone(
        self, kept: Kept[np.ndarray], most: int = 1 << 30
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All tiles' locations and kept rows, in blocks of at `most` so many, less rows of NaN."""
        for k in range(int(self._axis["tiles"])):
            locations = load(self.scratch / f"layout/tile-{k}", ["locations"])["locations"]
            for start in range(0, len(locations), most):
                numbers = locations[start : start + most]
                rows = kept.address.read_rows(k, len(locations), start, start + len(numbers))
                if (known := ~np.isnan(rows).all(axis=1)).any():
                    yield (numbers, rows) if known.all() else (numbers[known], rows[known])

    def carry_out(self, name: str, function: Callable[..., Any], *inputs: Any) -> None:
        """Run a pass here and store its outputs. The record, written last, shows that it ended."""
        record, kept = {}, []
        for path, output in outputs_in(function(self, *inputs)):
            if isinstance(output, Sent):
                layout = self._far_layout if isinstance(output, SentFar) else self._layout
                self._send(self.scratch / f"{name}-sent-{path}", output.value, layout)
                continue
            for field, array in as_arrays(output.value).items():
                if is_kept := isinstance(output, Kept | KeptMaps):
                    if len(array) != self.size:
                        raise ValueError(f"the pass {name} must keep one row for each location")
                    kept.append(array.T if isinstance(output, KeptMaps) else array)
                record[f"{path}:{field}"] = array[:0] if is_kept else array
        if kept:
            (self.scratch / f"{name}-kept/{self.index}").write(kept)
        save(self.scratch / f"{name}/{self.index}", record)

    def _decoded(self, variable: int, shape: tuple[int, int]) -> np.ndarray:
        block = self.blocks[variable]
        stored = self._staged(variable) if block is None else fetch(block, self.dtype)
        values = np.empty(shape, self.dtype)
        own, slots = values[: self.size], self._axis["slots"]
        if transform := str(self._axis["transforms"][variable]):
            own = np.empty((self.size, slots.max() + 1), self.dtype)
        if len(slots) < own.shape[1]:
            own[:] = np.nan
        if stored.flags.f_contiguous:
            own[:, slots] = stored.T
        else:
            readable = np.ascontiguousarray(stored).view()
            readable.flags.writeable = False  # Numba would compile once more for each kind.
            transpose_into(own, readable, slots)
        del stored
        for missing in self._axis[f"missing-{variable}"]:
            own[own == missing] = np.nan
        for batch in batches(self.size * bool(transform), self.steps):
            values[batch] = transformed(own[batch], transform)
        return values

    def _staged(self, variable: int) -> np.ndarray:
        slabs, pieces = self._axis["slabs"], []
        for box, first, count in self._layout["pieces"]:
            piece = np.empty((slabs[-1], count), self.dtype)
            read_runs(
                [
                    (
                        self.scratch / f"stage-{variable}/{k}-{box}",
                        piece[start:stop],
                        first * (stop - start) * self.dtype.itemsize,
                    )
                    for k, (start, stop) in enumerate(itertools.pairwise(slabs))
                ]
            )
            pieces.append(piece)
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)

    def _send(self, folder: Place, rows: np.ndarray, layout: Record) -> None:
        if len(sent := layout["sent"]):
            runs = np.split(sent, np.cumsum(layout["runs"])[:-1])
            (folder / str(self.index)).write(rows[run] for run in runs)

    def _receive(self, folder: Place, rows: np.ndarray, layout: Record) -> None:
        runs, start = [], self.size
        for sender, first, count in layout["received"]:
            runs.append((folder / str(sender), rows[start : start + count], first * rows[0].nbytes))
            start += count
        read_runs(runs)
