"""The driver's side of a run: passes over the tiles, and the small reductions between them.

Every task ends by writing one whole file, and depends only on files of earlier passes. So a task
can be repeated anywhere, and a run that finds some of those files takes up from there.
"""

import itertools
import logging
import typing
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar, TypeVarTuple

import dask.array
import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.blocks import stage
from sdpd_dask.engine.layout import at_once, write_tiles, write_time, write_weights
from sdpd_dask.engine.outputs import (
    Address,
    Kept,
    KeptMaps,
    Listed,
    Nearby,
    Sent,
    Summed,
    from_arrays,
    rebuilt,
)
from sdpd_dask.engine.planner import Plan
from sdpd_dask.engine.runner import Runner, Task
from sdpd_dask.engine.scratch import Record, add_records, load, names_in, save
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.tiling import Tiling
from sdpd_dask.kernels.series import Seasons, sample_of
from sdpd_dask.panel.panel import Panel

log = logging.getLogger(__name__)

T = TypeVar("T")
Inputs = TypeVarTuple("Inputs")

_FAN_IN = 16
#: A larger array among a pass's inputs goes through scratch, and not into every task.
_INLINE_BYTES = 1 << 10


class Run:
    """Passes over one plan's tiles. The first to read the panel must read every variable."""

    def __init__(
        self, panel: Panel, seasons: Seasons, plan: Plan, runner: Runner, scratch: Place
    ) -> None:
        self.panel, self.seasons, self.plan = panel, seasons, plan
        self._variables = [panel, *panel.covariates]
        self.space, self.steps = panel.space, plan.geometry.steps
        self.dtype = np.dtype(f"f{plan.geometry.itemsize}")
        #: How many tasks an earlier run had finished.
        self.resumed = 0
        self._runner, self._scratch, self._tiling = runner, scratch, plan.tiling
        self._tiles, self._has_read = range(len(plan.tiling)), False
        self._weights: csr_array | None = None
        self._names = {"layout", "weights"}
        self._lay_out()

    def map(
        self,
        name: str,
        function: Callable[[Tile, *Inputs], T],
        *inputs: *Inputs,
        reads: bool = True,
        returns: Any = None,
    ) -> T:
        """One pass: call ``function(tile, *inputs)`` on every tile, and combine its outputs.

        Inputs are small values, arrays, outputs of earlier passes, or tuples of those. A pass that
        `reads` may look at the panel. `returns` stands in for the function's return annotation.
        """
        if name in self._names:  # Its files would be taken for this pass's, as on resuming.
            raise ValueError(f"this run has used the name {name!r} already")
        self._names.add(name)
        returns = returns or typing.get_type_hints(function)["return"]
        numbers = itertools.count()
        stored = _each(inputs, lambda v: self._stored(v, f"{name}-inputs/{next(numbers)}"))
        is_first, tasks = reads and not self._has_read, {}
        for k, blocks in enumerate(self._blocks(reads)):
            tile = partial(Tile, self._scratch, k, self.dtype, is_first)
            tasks[str(k)] = Task(partial(_carry_out, tile, name, function, stored), blocks)
        self._run(name, name, tasks)
        self._has_read |= reads
        return self._combined(name, returns)

    def exchange(self, name: str, function: Callable[[Tile, *Inputs], T], *inputs: *Inputs) -> T:
        """A pass whose outputs are all `Sent`. It is skipped if no tile has a halo."""
        if self.plan.halo_locations:
            return self.map(name, function, *inputs)
        return rebuilt(typing.get_type_hints(function)["return"], lambda *_: Sent(self._scratch))

    def use_weights(self, matrix: csr_array) -> None:
        """Give each tile its rows of W, whose links must be among those that were planned for."""
        self._weights = matrix
        write_weights(self._scratch / "weights", self.plan, matrix)

    def whole_weights(self) -> csr_array:
        """All of W in this process, for the few steps that no tile can take alone."""
        assert self._weights is not None
        return self._weights

    def keep(self, name: str, rows: np.ndarray) -> Kept[np.ndarray]:
        """Make an array with a row for each location an input of passes."""
        folder = self._scratch / f"{name}-kept"
        at_once(lambda k: (folder / str(k)).write([rows[self._tiling[k]]]), self._tiles)
        return Kept[Any](Address(folder, 0, {"": rows[:0].copy()}, np.ndarray))

    def keep_nearby(self, name: str, rows: np.ndarray) -> Kept[np.ndarray]:
        """As `keep`, where a tile needs its halo's rows too."""
        folder, tiling, halos = self._scratch / f"{name}-kept", self._tiling, self.plan.halos
        at_once(
            lambda k: (folder / str(k)).write([rows[tiling[k]], rows[tiling.order[halos[k]]]]),
            self._tiles,
        )
        return Nearby[Any](Address(folder, 0, {"": rows[:0].copy()}, np.ndarray))

    def collect(self, kept: Kept[T]) -> T:
        """All that was kept, in this process and in the panel's order."""
        return from_arrays(kept.address.kind, self.collect_arrays(kept))

    def collect_arrays(self, kept: Kept[Any]) -> dict[str, np.ndarray]:
        """As `collect`, with the arrays of a NamedTuple by their names."""
        size, likes = self.space.size, kept.address.like
        whole = {name: np.empty((size, *v.shape[1:]), v.dtype) for name, v in likes.items()}
        for k in self._tiles:
            for name, values in kept.address.read(k, len(self._tiling[k])).items():
                whole[name][self._tiling[k]] = values
        return whole

    def sample(self, eligible: Kept[np.ndarray], most: int) -> np.ndarray:
        """The sorted numbers of some locations where `eligible` is true, whatever the tiling."""
        return sample_of(self.collect(eligible), most)

    def rows(self, kept: Kept[np.ndarray], locations: np.ndarray) -> np.ndarray:
        """What was kept for some locations."""
        return self.row_reader(kept)(locations)

    def row_reader(self, kept: Kept[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """`rows` as a function that can go to other processes."""
        return partial(_read_rows, kept.address, self._tiling)

    def one_map(self, maps: KeptMaps[np.ndarray], number: int) -> np.ndarray:
        address, dtype = maps.address, maps.address.like[""].dtype
        whole = np.empty(self.space.size, dtype)
        for k in self._tiles:
            values = np.empty(size := len(self._tiling[k]), dtype)
            (address.folder / str(k)).read_into(
                values, size * address.before + number * values.nbytes
            )
            whole[self._tiling[k]] = values
        return whole

    def lazy(
        self,
        block: Callable[..., np.ndarray],
        chunks: Any,
        shape: tuple[int, ...],
        dtype: Any = float,
    ) -> dask.array.Array:
        """An array too large to collect. `block` gives the values in a tuple of slices."""

        def read(block_info: Any = None) -> np.ndarray:
            spans = block_info[None]["array-location"]
            return block(*(slice(*span) for span in spans)).reshape(block_info[None]["chunk-shape"])

        sizes = dask.array.core.normalize_chunks(chunks, shape)
        meta, name = np.empty((0,) * len(shape), dtype), f"kept-{uuid.uuid4().hex}"
        return dask.array.map_blocks(read, chunks=sizes, meta=meta, name=name)

    def _stored(self, value: Any, name: str) -> Any:
        if not isinstance(value, np.ndarray) or value.nbytes <= _INLINE_BYTES:
            return value
        save(self._scratch / name, {"input": value})
        return _StoredInput(self._scratch / name)

    def _combined(self, name: str, returns: Any) -> Any:
        """The outputs of a pass that has ended. The first tile's record tells which there are."""
        records = [self._scratch / f"{name}/{k}" for k in self._tiles]
        names, before = names_in(records[0]), 0

        def output(kind: Any, of: Any, path: str) -> Any:
            nonlocal before
            keys = {key.partition(":")[2]: key for key in names if key.startswith(f"{path}:")}
            if issubclass(kind, Sent):
                return kind(self._scratch / f"{name}-sent-{path}")
            if not keys:
                return None
            if kind is Summed:
                found = self._added(f"{name}-sum-{path}", records, [*keys.values()])
            elif kind is Listed:
                parts = [load(record, keys.values()) for record in records]
                found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
            else:
                found = load(records[0], keys.values())
            arrays = {field: found[key] for field, key in keys.items()}
            if kind in (Summed, Listed):
                return kind(from_arrays(of, arrays))
            address = Address(self._scratch / f"{name}-kept", before, arrays, of)
            before += address.width
            return kind(address)

        return rebuilt(returns, output)

    def _added(self, name: str, sources: list[Place], keys: list[str]) -> Record:
        """Tasks add the records in groups, until one group is left for this process."""
        groups = [sources[k : k + _FAN_IN] for k in range(0, len(sources), _FAN_IN)]
        sums = [self._scratch / f"{name}/{k}" for k in range(len(groups))]
        if len(groups) == 1:
            add_records(groups[0], keys, sums[0])
            return load(sums[0])
        tasks = {str(k): Task(partial(add_records, g, keys, sums[k])) for k, g in enumerate(groups)}
        self._run("reduce", name, tasks)
        return self._added(f"{name}+", sums, keys)

    def _run(self, label: str, folder: str, tasks: Mapping[str, Task], here: bool = False) -> None:
        finished = set((self._scratch / folder).children()) & set(tasks)
        if finished:
            log.info("%s: resuming, with %d of %d tasks done", label, len(finished), len(tasks))
            self.resumed += len(finished)
        waiting = [task for key, task in tasks.items() if key not in finished]
        self._runner.run(label, waiting, done=len(finished), here=here)

    def _blocks(self, reads: bool) -> list[tuple[Any, ...]]:
        if not reads or self.plan.staged or (self._has_read and self.plan.keeps):
            return [(None,) * len(self._variables)] * len(self._tiles)
        return list(zip(*(p.source.blocks(self.plan.grid) for p in self._variables), strict=True))

    def _lay_out(self) -> None:
        """Write the layout, see that the workers can reach everything, and stage if planned."""
        write_time(
            layout := self._scratch / "layout", self.panel, self.seasons, self.plan, self.dtype
        )
        sources = [variable.source for variable in self._variables if variable.source.portable]
        self._runner.require_visible(layout / "time", [p for s in sources for p in s.places])
        write_tiles(layout, self.plan)
        for variable in range(len(self._variables) * self.plan.staged):
            self._stage(variable)

    def _stage(self, variable: int) -> None:
        boxes = self.plan.windows // (len(self.plan.grid[0]) - 1)
        source, folder = self._variables[variable].source, f"stage-{variable}"
        tasks = {}
        for k, block in enumerate(source.blocks(self.plan.grid)):
            slab, box = divmod(k, boxes)
            target, layout = self._scratch / f"{folder}/{slab}-{box}", f"layout/box-{box}"
            work = partial(stage, target, self._scratch / layout, self.dtype)
            tasks[f"{slab}-{box}"] = Task(work, (block,))
        self._run("stage", folder, tasks, here=not source.portable)


def _read_rows(address: Address, tiling: Tiling, locations: np.ndarray) -> np.ndarray:
    found = np.empty((len(locations), *address.like[""].shape[1:]), address.like[""].dtype)
    positions = tiling.positions[locations]
    order = np.argsort(positions)
    tiles = tiling.tile_of(positions[order])
    rows = positions[order] - tiling.offsets[tiles]
    # Rows that lie close together in one file are read in one piece.
    apart = (np.diff(tiles) > 0) | (np.diff(rows) * address.width > 1 << 16)
    for run in filter(len, np.split(np.arange(len(rows)), np.flatnonzero(apart) + 1)):
        k, first = int(tiles[run[0]]), rows[run[0]]
        piece = address.read_rows(k, len(tiling[k]), first, rows[run[-1]] + 1)
        found[order[run]] = piece[rows[run] - first]
    return found


@dataclass(frozen=True)
class _StoredInput:
    place: Place


def _each(value: Any, change: Callable[[Any], Any]) -> Any:
    """Apply `change` to whatever lies inside some nested tuples."""
    if not isinstance(value, tuple):
        return change(value)
    parts = [_each(part, change) for part in value]
    return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)


def _carry_out(
    tile: Callable[..., Tile], name: str, function: Callable[..., Any], inputs: Any, *blocks: Any
) -> None:
    loaded = _each(inputs, lambda v: load(v.place)["input"] if isinstance(v, _StoredInput) else v)
    tile(blocks).carry_out(name, function, *loaded)
