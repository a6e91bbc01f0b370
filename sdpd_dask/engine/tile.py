"""What a task sees: one tile of the panel, and the scratch files around it."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine.scratch import Record, load, read_runs, save
from sdpd_dask.kernels.series import transpose_into
from sdpd_dask.storage import Place


def fetch(block: Any, dtype: np.dtype) -> np.ndarray:
    """A window of the input as (times, locations), from its reader or as dask delivered it."""
    values = block() if callable(block) else block
    if hasattr(values, "todense"):
        values = values.todense()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(dtype), np.nan)
    return np.asarray(values, dtype).reshape(len(values), -1)


def missing_codes(values: Sequence[float], dtype: np.dtype) -> np.ndarray:
    """The declared missing values as stored: 1e20 is another number once it has been a float32."""
    with np.errstate(over="ignore"):
        return np.unique(np.r_[values, np.array(values, np.float32)].astype(dtype))


def stage(target: Place, layout: Place, dtype: np.dtype, block: Any) -> None:
    """Write a window of the input with each tile's columns together."""
    values, route = fetch(block, dtype), load(layout)
    columns = np.split(route["sent"], np.cumsum(route["runs"])[:-1])
    target.write(values.take(run, axis=1) for run in columns)


@dataclass(frozen=True)
class Tile:
    """Some locations, with all their times. Their *halo* is their neighbours in other tiles."""

    scratch: Place
    index: int
    dtype: np.dtype
    #: For each variable, what gives its values: see `Source.blocks`. None if they are in scratch.
    blocks: Sequence[Any]

    @cached_property
    def _layout(self) -> Record:
        return load(self.scratch / f"layout/tile-{self.index}")

    @cached_property
    def _axis(self) -> Record:
        return load(self.scratch / "layout/time")

    @property
    def locations(self) -> np.ndarray:
        return self._layout["locations"]

    @property
    def size(self) -> int:
        return len(self.locations)

    @property
    def halo_size(self) -> int:
        return len(self._layout["halo"])

    @property
    def with_halo(self) -> np.ndarray:
        """The location of each row of `read(halo=True)`."""
        return np.r_[self.locations, self._layout["neighbours"]]

    @property
    def border(self) -> np.ndarray:
        """The rows that other tiles have in their halos: all that `send` looks at."""
        return np.unique(self._layout["sent"])

    @property
    def steps(self) -> int:
        return int(self._axis["slots"].max()) + 1

    def read(self, variable: int = 0, *, halo: bool = False) -> np.ndarray:
        """The stored values as (locations, T), followed by the halo's if an earlier pass sent them.

        Steps that the input skips, and its missing values, are NaN.
        """
        block, kept = self.blocks[variable], self.scratch / f"kept-{variable}/{self.index}"
        shape = (self.size + halo * self.halo_size, self.steps)
        if block is None and self._axis["keeps"]:
            values = np.empty(shape, self.dtype)
            kept.read_into(values[: self.size])
        else:
            values = self._decoded(variable, shape)
            if self._axis["keeps"]:
                kept.write([values[: self.size]])
        if halo:
            self.receive(f"values-{variable}", values[self.size :])
        return values

    def _decoded(self, variable: int, shape: tuple[int, int]) -> np.ndarray:
        block = self.blocks[variable]
        stored = self._staged(variable) if block is None else fetch(block, self.dtype)
        values = np.empty(shape, self.dtype)
        own, slots = values[: self.size], self._axis["slots"]
        if len(slots) < self.steps:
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

    def send(self, name: str, rows: np.ndarray) -> None:
        """Leave for a later pass those of this tile's `rows` that are in other tiles' halos."""
        if len(sent := self._layout["sent"]):
            runs = np.split(sent, np.cumsum(self._layout["runs"])[:-1])
            (self.scratch / f"halo-{name}/{self.index}").write(rows[run] for run in runs)

    def send_values(self, values: np.ndarray, variable: int = 0) -> None:
        """Let later passes `read` with the halo."""
        self.send(f"values-{variable}", values)

    def receive(self, name: str, out: np.ndarray) -> None:
        """Fill `out` with the halo's rows, as the other tiles sent them."""
        runs, start = [], 0
        for sender, first, count in self._layout["received"]:
            file = self.scratch / f"halo-{name}/{sender}"
            runs.append((file, out[start : start + count], first * out[0].nbytes))
            start += count
        read_runs(runs)

    def weights(self) -> csr_array:
        """This tile's rows of W, with columns numbered as the rows of `read(halo=True)`."""
        stored = load(self.scratch / f"weights/{self.index}")
        columns = stored["positions"] - self._layout["first"]
        outside = np.flatnonzero((columns < 0) | (columns >= self.size))
        columns[outside] = self.size + np.searchsorted(
            self._layout["halo"], stored["positions"][outside]
        )
        shape = (self.size, self.size + self.halo_size)
        return csr_array((stored["values"], columns, stored["starts"]), shape=shape)

    def shared(self, name: str) -> Record:
        """What the driver shared with all tiles."""
        return load(self.scratch / f"shared/{name}")

    def given(self, name: str) -> Record:
        """Per-location arrays from the driver, for this tile and then its halo."""
        return load(self.scratch / f"given-{name}/{self.index}")

    def spill(self, name: str, matrix: np.ndarray) -> None:
        """Keep a matrix that is too large for the record."""
        (self.scratch / f"spill-{name}/{self.index}").write([matrix])

    def spilled(self, name: str, tile: int, shape: tuple[int, int]) -> np.ndarray:
        """The float64 matrix that any tile spilled in an earlier pass."""
        return (self.scratch / f"spill-{name}/{tile}").read_into(np.empty(shape))

    def everyone(self, name: str, most: int = 1 << 30) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The locations and the rows that all tiles spilled, in blocks, less rows of only NaN."""
        for k in range(int(self._axis["tiles"])):
            locations = load(self.scratch / f"layout/tile-{k}", ["locations"])["locations"]
            for start in range(0, len(locations), most):
                numbers = locations[start : start + most]
                rows = np.empty((len(numbers), self.steps))
                (self.scratch / f"spill-{name}/{k}").read_into(rows, start * rows[0].nbytes)
                if (known := ~np.isnan(rows).all(axis=1)).any():
                    yield (numbers, rows) if known.all() else (numbers[known], rows[known])


Kernel = Callable[[Tile], Record]


def run_kernel(
    kernel: Kernel, scratch: Place, name: str, index: int, dtype: np.dtype, *blocks: Any
) -> None:
    save(scratch / f"{name}/{index}", kernel(Tile(scratch, index, dtype, blocks)))


def add_records(sources: Sequence[Place], names: Sequence[str], target: Place) -> None:
    total = load(sources[0], names)
    for source in sources[1:]:
        for name, value in load(source, names).items():
            total[name] += value
    save(target, total)
