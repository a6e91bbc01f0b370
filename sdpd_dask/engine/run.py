"""The driver's side of a run: passes over the tiles, and the small reductions between them.

Every task ends by writing one whole file, and depends only on files of earlier passes. So a task
can be repeated anywhere, and a run that finds some of those files takes up from there.
"""

import itertools
import json
import logging
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar, TypeVarTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.copies import Copies
from sdpd_dask.engine.gathering import Gatherer
from sdpd_dask.engine.layout import at_once, write_common, write_tiles, write_weights
from sdpd_dask.engine.lazy import chunks_of, lazy_if_large
from sdpd_dask.engine.outputs import (
    Address,
    Kept,
    KeptMaps,
    Listed,
    Sent,
    Spreads,
    Summed,
    as_arrays,
    from_arrays,
    rebuilt,
)
from sdpd_dask.engine.planner import Plan
from sdpd_dask.engine.runner import Runner, Task
from sdpd_dask.engine.scratch import (
    DamagedScratch,
    Record,
    Saved,
    add_records,
    check,
    load,
    save,
    sum_of,
    write,
)
from sdpd_dask.engine.staging import stage
from sdpd_dask.engine.tile import StencilUse, Tile
from sdpd_dask.kernels.series import Seasons, sample_of
from sdpd_dask.panel.panel import Panel
from sdpd_dask.weights.matrix import refuse_too_many

log = logging.getLogger(__name__)

T = TypeVar("T")
Inputs = TypeVarTuple("Inputs")

#: The driver adds up at most this many tiles' records itself, or any number within this many bytes.
_FAN_IN, _SUMMED_BYTES = 16, 1 << 25
#: A larger array among a pass's inputs goes through scratch, and not into every task.
_INLINE_BYTES = 1 << 10


class Run:
    """Passes over one plan's tiles.

    The first pass that reads must read every variable, since it sends each border to the halos.
    """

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
        self._stencil_use: StencilUse | None = None
        self._names, self._is_resumed = {"layout", "copies"}, False
        self._copies = None
        if plan.keeps:
            self._copies = Copies(scratch / "copies" if scratch.is_local else runner.new_folder())
        self._lay_out()

    def map(
        self,
        name: str,
        function: Callable[[Tile, *Inputs], T],
        *inputs: *Inputs,
        reads: bool = True,
    ) -> T:
        """One pass: call ``function(tile, *inputs)`` on every tile, and combine its outputs.

        Inputs are small values, arrays, outputs of earlier passes, or tuples of those. Only a pass
        that `reads` may look at the panel's values.
        """
        if name in self._names:  # Its files would be taken for this pass's, as on resuming.
            raise ValueError(f"this run has used the name {name!r} already")
        self._names.add(name)
        numbers, tasks = itertools.count(), {}
        stored = _each(inputs, lambda v: self._stored(v, f"{name}-inputs/{next(numbers)}"))
        settings = (self.dtype, reads and not self._has_read, self._copies, self._stencil_use)
        has_own_copy = reads and self._copies and not self._scratch.is_local
        for k, loaders in enumerate(self._loaders(reads)):
            tile = partial(Tile, self._scratch, k, *settings)
            work = partial(_carry_out, tile, name, function, stored)
            tasks[str(k)] = Task(work, loaders, (self._copies, k) if has_own_copy else None)
        self._run(name, name, tasks)
        self._has_read |= reads
        return self._combined(name)

    @property
    def has_weights(self) -> bool:
        """Whether the tiles have rows of a sparse W."""
        return self._weights is not None or self._stencil_use is not None

    def use_weights(self, matrix: csr_array) -> None:
        """Give each tile its rows of W, whose links must be among those that were planned for."""
        self._weights = matrix
        write_weights(self._scratch / "layout", self.plan, matrix)

    def use_stencil(self, scaling: str, spreads: Spreads | None) -> None:
        """Have each tile make its rows of W from the planned stencil, less unusable locations."""
        self._stencil_use = StencilUse(scaling, spreads)

    def whole_weights(self) -> csr_array:
        """All of W in this process, for the few steps that no tile can take alone."""
        if self._weights is not None:
            return self._weights
        assert self.plan.stencil
        assert self._stencil_use
        refuse_too_many(self.plan.links, "this estimator, which holds all of W,")
        scaling, spreads = self._stencil_use
        return self.plan.stencil.matrix(self.collect(spreads.own) > 0 if spreads else None, scaling)

    def keep(self, name: str, value: T, halo: bool = False) -> Kept[T]:
        """Make arrays with a row for each location an input of passes, perhaps with the `halo`."""
        folder, arrays = self._scratch / f"{name}-kept", as_arrays(value)

        def write_tile(k: int) -> None:
            locations = np.r_[self._tiling[k], self.plan.near[k].halo] if halo else self._tiling[k]
            write(folder / str(k), (rows[locations] for rows in arrays.values()))

        at_once(write_tile, len(self._tiles))
        likes = {field: rows[:0].copy() for field, rows in arrays.items()}
        return Kept[Any](Address(folder, 0, likes, type(value), halo))

    def collect(self, kept: Kept[T]) -> T:
        """All that was kept, in this process and in the panel's order."""
        size, likes = self.space.size, kept.address.like
        whole = {name: np.empty((size, *v.shape[1:]), v.dtype) for name, v in likes.items()}
        for k in self._tiles:
            locations = self._tiling[k]
            for name, values in kept.address.read(k, len(locations)).items():
                whole[name][locations] = values
        return from_arrays(kept.address.kind, whole)

    def sample(self, eligible: Kept[np.ndarray], most: int) -> np.ndarray:
        """The sorted numbers of some locations where `eligible` is true, whatever the tiling."""
        return sample_of(self.collect(eligible), most)

    def rows(self, kept: Kept[np.ndarray], locations: np.ndarray) -> np.ndarray:
        """What was kept for some locations."""
        return self.row_reader(kept)(locations)

    def row_reader(self, kept: Kept[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        """`rows` as a function that can go to other processes."""
        return partial(self._gatherer.rows, kept.address)

    def one_map(self, maps: KeptMaps[np.ndarray], number: int) -> np.ndarray:
        everywhere = (slice(0, length) for length in self.space.shape)
        return self.window_reader(maps)(slice(number, number + 1), *everywhere).ravel()

    def window_reader(self, maps: KeptMaps[np.ndarray]) -> Callable[..., np.ndarray]:
        """A function of a slice of the maps and slices of the grid. It can go to a worker."""
        return partial(self._gatherer.maps, maps.address)

    def on_grid(self, kept: Kept[np.ndarray]) -> Any:
        """What was kept, with the grid's dimensions last. If large, it is read as it is needed."""
        like, window = kept.address.like[""], partial(self._gatherer.window, kept.address)
        further = like.shape[1:]
        chunks = (*further, *chunks_of(self.space.shape, math.prod(further)))
        shape = (*further, *self.space.shape)
        return lazy_if_large(
            lambda *spans: window(*spans[len(further) :]), chunks, shape, like.dtype
        )

    def maps_on_grid(self, maps: KeptMaps[np.ndarray], *counts: int) -> Any:
        """The same for maps, which are numbered along dimensions of these lengths."""
        read, dtype = self.window_reader(maps), maps.address.like[""].dtype

        def read_window(*spans: slice) -> np.ndarray:
            numbers, space = spans[: len(counts)], spans[len(counts) :]
            first = int(np.ravel_multi_index([span.start for span in numbers], counts))
            return read(slice(first, first + numbers[-1].stop - numbers[-1].start), *space)

        chunks = (*[1] * (len(counts) - 1), *chunks_of((counts[-1], *self.space.shape)))
        return lazy_if_large(read_window, chunks, (*counts, *self.space.shape), dtype)

    @cached_property
    def _gatherer(self) -> Gatherer:
        return Gatherer.of(self._tiling, self.space.shape, self._scratch / "layout/positions")

    def _stored(self, value: Any, name: str) -> Any:
        if not isinstance(value, np.ndarray) or value.nbytes <= _INLINE_BYTES:
            return value
        save(self._scratch / name, {"input": value})
        return _StoredInput(self._scratch / name)

    def _combined(self, name: str) -> Any:
        """The outputs of a pass that has ended. The first tile's record tells which there are."""
        places = [self._scratch / f"{name}/{k}" for k in self._tiles]
        first, before = Saved(places[0]), 0

        def output(kind: Any, of: Any, path: str) -> Any:
            nonlocal before
            keys = {key.partition(":")[2]: key for key in first if key.startswith(f"{path}:")}
            if issubclass(kind, Sent):
                return kind(self._scratch / f"{name}-sent-{path}")
            found = {key: first[key] for key in keys.values()}
            if kind is Summed and len(places) > 1:
                size = sum(array.nbytes for array in found.values())
                found = self._added(f"{name}-sum-{path}", places, [*found], size)
            elif kind is Listed:
                parts = [load(place, found) for place in places]
                found = {key: np.concatenate([part[key] for part in parts]) for key in found}
            arrays = {field: found[key] for field, key in keys.items()}
            if kind in (Summed, Listed):
                return kind(from_arrays(of, arrays))
            address = Address(self._scratch / f"{name}-kept", before, arrays, of)
            before += address.width
            return kind(address)

        return rebuilt(json.loads(first["outline"].tobytes()), output)

    def _added(self, name: str, sources: list[Place], keys: list[str], size: int) -> Record:
        """Tasks add the records, of `size` bytes, in groups until few are left for this process."""
        is_small = self._scratch.is_local and len(sources) * max(size, 1 << 16) <= _SUMMED_BYTES
        if len(sources) <= _FAN_IN or is_small:
            return sum_of(sources, keys)
        groups = [sources[k : k + _FAN_IN] for k in range(0, len(sources), _FAN_IN)]
        sums = [self._scratch / f"{name}/{k}" for k in range(len(groups))]
        tasks = {str(k): Task(partial(add_records, g, keys, sums[k])) for k, g in enumerate(groups)}
        self._run("reduce", name, tasks)
        return self._added(f"{name}+", sums, keys, size)

    def _run(self, label: str, folder: str, tasks: Mapping[str, Task], here: bool = False) -> None:
        finished = set()
        if self._is_resumed:
            place = self._scratch / folder
            if place.is_local:  # NFS would remember that it was absent, after workers have made it.
                os.makedirs(place.path, exist_ok=True)
            finished = set(place.children()) & set(tasks)
        if finished:
            log.info("%s: resuming, with %d of %d tasks done", label, len(finished), len(tasks))
            self.resumed += len(finished)
        waiting = [task for key, task in tasks.items() if key not in finished]
        self._runner.run(label, waiting, done=len(finished), here=here)

    def _loaders(self, reads: bool) -> list[tuple[Any, ...]]:
        """Each tile's loaders. One that dask must compute is left out if a copy is surely there."""
        if not reads or self.plan.staged:
            return [(None,) * len(self._variables)] * len(self._tiles)
        is_copied = self._has_read and self._copies and self._scratch.is_local
        loaders = zip(*(p.source.loaders(self.plan.grid) for p in self._variables), strict=True)
        if is_copied and not self._is_resumed:
            return [tuple(None if hasattr(b, "dask") else b for b in tile) for tile in loaders]
        return list(loaders)

    def _lay_out(self) -> None:
        """Write the layout, see that the workers can reach everything, and stage if planned."""
        layout, earlier = self._scratch / "layout", self._scratch.files()
        write_common(layout, self.panel, self.seasons, self.plan)
        sources = [variable.source for variable in self._variables if variable.source.portable]
        self._runner.require_visible(layout / "common", [p for s in sources for p in s.places])
        if earlier:
            self._is_resumed = self._is_whole({name: file.size for name, file in earlier.items()})
            if not self._is_resumed:
                self._scratch.remove()
                write_common(layout, self.panel, self.seasons, self.plan)
        write_tiles(layout, self.plan)
        for variable in range(len(self._variables) * self.plan.staged):
            self._stage(variable)

    def _is_whole(self, sizes: Mapping[str, int]) -> bool:
        """Whether the files that an earlier run left match their checksums. Copies have none."""
        (self._scratch / "copies").remove()
        unchecked = re.compile(r"(^|/)(copies/|layout/|\.partial-)")
        files = [(self._scratch / k, size) for k, size in sizes.items() if not unchecked.search(k)]
        groups = (files[k : k + _FAN_IN] for k in range(0, len(files), _FAN_IN))
        try:
            self._runner.run("check", [Task(partial(check, group)) for group in groups])
        except DamagedScratch:
            log.info("the scratch files of an earlier run are damaged: starting afresh")
            return False
        return True

    def _stage(self, variable: int) -> None:
        boxes = self.plan.windows // (len(self.plan.grid[0]) - 1)
        source, folder = self._variables[variable].source, f"stage-{variable}"
        tasks = {}
        for k, loader in enumerate(source.loaders(self.plan.grid)):
            slab, box = divmod(k, boxes)
            target = self._scratch / f"{folder}/{slab}-{box}"
            work = partial(stage, target, self._scratch / "layout", box, self.dtype)
            tasks[f"{slab}-{box}"] = Task(work, (loader,))
        self._run("stage", folder, tasks, here=not source.portable)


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
    tile: Callable[..., Tile], name: str, function: Callable[..., Any], inputs: Any, *loaders: Any
) -> None:
    loaded = _each(inputs, lambda v: load(v.place)["input"] if isinstance(v, _StoredInput) else v)
    tile(loaders).carry_out(name, function, *loaded)
