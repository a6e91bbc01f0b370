"""The driver's side of a run: passes over tiles, and the small reductions between them.

Every task ends by writing one whole file, and depends only on files of earlier passes. So a task
can be repeated anywhere, and a run that finds some of those files takes up from there.
"""

import itertools
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Geometry, Needs, Plan, plan
from sdpd_dask.engine.runner import Runner, Task
from sdpd_dask.engine.scratch import Record, load, save
from sdpd_dask.engine.tile import Kernel, add_records, missing_codes, run_kernel, stage
from sdpd_dask.engine.tiling import Exchange, Tiling
from sdpd_dask.panel import Panel
from sdpd_dask.panel.panel import digest
from sdpd_dask.storage import Place

log = logging.getLogger(__name__)

_FAN_IN = 16


def plan_for(
    panels: Sequence[Panel], links: csr_array | None, needs: Needs, runner: Runner, spare: int
) -> Plan:
    """Plan for variables of one shape, by the first one's chunks."""
    geometry = Geometry(
        steps=panels[0].time.steps,
        edges=panels[0].source.edges,
        itemsize=max(panel.source.dtype.itemsize for panel in panels),
        reachable=runner.shares_memory or all(panel.source.portable for panel in panels),
        variables=len(panels),
        costly=any(panel.source.costly for panel in panels),
    )
    return plan(geometry, links, needs, replace(runner.budget(), spare_bytes=spare))


def layout_digest(plan: Plan) -> str:
    """Scratch files serve only a plan with the same digest."""
    return digest(plan.staged, plan.keeps, plan.tiling.order, plan.tiling.offsets, *plan.grid)


class Workspace:
    def __init__(self, panels: Sequence[Panel], plan: Plan, runner: Runner, scratch: Place) -> None:
        self.panels, self.plan, self.runner, self.scratch = panels, plan, runner, scratch
        self.tiling = plan.tiling
        self.dtype = np.dtype(f"f{plan.geometry.itemsize}")
        #: How many tasks an earlier run had finished.
        self.resumed = 0
        self._in_scratch = plan.staged
        #: For the names of dask arrays that read this scratch.
        self.token = uuid.uuid4().hex

    def prepare(self) -> None:
        """Write the layout, see that the workers can reach everything, and stage if planned."""
        time = {"slots": self.panels[0].time.slots, "slabs": self.plan.grid[0]}
        time |= {"keeps": np.array(self.plan.keeps), "tiles": np.array(len(self.tiling))}
        for k, panel in enumerate(self.panels):
            time[f"missing-{k}"] = missing_codes(panel.missing_values, self.dtype)
        save(self.scratch / "layout/time", time)
        inputs = [place for p in self.panels if p.source.portable for place in p.source.places]
        self.runner.require_visible(self.scratch / "layout/time", inputs)

        halo, pieces = self.plan.exchange, [np.empty((0, 3), np.int64)] * len(self.tiling)
        if self.plan.staged:
            boxes = Tiling.of_boxes(self.plan.grid[1:])
            route = Exchange.of(boxes, [boxes.positions[self.tiling[k]] for k in self._tiles])
            pieces = route.received
            self._save_each(
                "layout/box-", lambda k: {"sent": route.sent[k], "runs": route.runs[k]}, len(boxes)
            )
        self._save_each(
            "layout/tile-",
            lambda k: {
                "locations": self.tiling[k],
                "first": np.array(self.tiling.offsets[k], np.int32),
                "halo": self.plan.halos[k],
                "neighbours": self.tiling.order[self.plan.halos[k]],
                "sent": halo.sent[k],
                "runs": halo.runs[k],
                "received": halo.received[k],
                "pieces": pieces[k],
            },
        )
        if self.plan.staged:
            for k in range(len(self.panels)):
                self._stage(k, len(boxes))

    def _stage(self, variable: int, boxes: int) -> None:
        source, folder = self.panels[variable].source, f"stage-{variable}"
        tasks = {}
        for k, block in enumerate(source.blocks(self.plan.grid)):
            slab, box = divmod(k, boxes)
            target, layout = self.scratch / f"{folder}/{slab}-{box}", f"layout/box-{box}"
            work = partial(stage, target, self.scratch / layout, self.dtype)
            tasks[f"{slab}-{box}"] = Task(work, (block,))
        self._run("stage", folder, tasks, here=not source.portable)

    def _blocks(self, reads: bool) -> list[tuple[Any, ...]]:
        if self._in_scratch or not reads:
            return [(None,) * len(self.panels)] * len(self.tiling)
        return list(zip(*(p.source.blocks(self.plan.grid) for p in self.panels), strict=True))

    @property
    def _tiles(self) -> range:
        return range(len(self.tiling))

    def map(self, name: str, kernel: Kernel, *, reads: bool = True) -> None:
        """One pass: run the kernel on every tile, and keep each record under `name`.

        The first pass that `reads` must read every variable.
        """
        tasks = {
            str(k): Task(partial(run_kernel, kernel, self.scratch, name, k, self.dtype), blocks)
            for k, blocks in enumerate(self._blocks(reads))
        }
        self._run(name, name, tasks)
        self._in_scratch |= reads and self.plan.keeps

    def _run(self, label: str, folder: str, tasks: Mapping[str, Task], here: bool = False) -> None:
        finished = set((self.scratch / folder).children()) & set(tasks)
        if finished:
            log.info("%s: resuming, with %d of %d tasks done", label, len(finished), len(tasks))
            self.resumed += len(finished)
        waiting = [task for key, task in tasks.items() if key not in finished]
        self.runner.run(label, waiting, done=len(finished), here=here)

    def total(self, name: str, *keys: str) -> Record:
        """Sum some of a pass's arrays over the tiles, in a fixed order."""
        sources = [self.scratch / f"{name}/{k}" for k in self._tiles]
        for level in itertools.count():
            folder = f"{name}-{'-'.join(keys)}-{level}"
            groups = [sources[k : k + _FAN_IN] for k in range(0, len(sources), _FAN_IN)]
            sources = [self.scratch / f"{folder}/{k}" for k in range(len(groups))]
            if len(groups) == 1:
                add_records(groups[0], keys, sources[0])
                return load(sources[0])
            tasks = {
                str(k): Task(partial(add_records, group, keys, sources[k]))
                for k, group in enumerate(groups)
            }
            self._run("reduce", folder, tasks)
        raise AssertionError("unreachable")

    def records(self, name: str, *keys: str) -> Iterator[Record]:
        """Each tile's record from a pass, in turn."""
        return (load(self.scratch / f"{name}/{k}", keys or None) for k in self._tiles)

    def gather(self, name: str, *keys: str) -> Record:
        """A pass's per-location arrays, in the panel's order."""
        size, gathered = len(self.tiling.order), {}
        for k, record in enumerate(self.records(name, *keys)):
            for key, values in record.items():
                if key not in gathered:
                    gathered[key] = np.empty((size, *values.shape[1:]), values.dtype)
                gathered[key][self.tiling[k]] = values
        return gathered

    def gather_row(self, name: str, row: int) -> np.ndarray:
        """One row of the (rows, locations) matrices that the tiles spilled."""
        gathered = np.empty(len(self.tiling.order))
        for k in self._tiles:
            values = np.empty(len(self.tiling[k]))
            (self.scratch / f"spill-{name}/{k}").read_into(values, row * values.nbytes)
            gathered[self.tiling[k]] = values
        return gathered

    def gather_rows(
        self, name: str, locations: np.ndarray, width: int = 0, dtype: Any = float
    ) -> np.ndarray:
        """Some locations' rows of the (locations, width) matrices that the tiles spilled."""
        gathered = np.empty((len(locations), width or self.plan.geometry.steps), dtype)
        positions = self.tiling.positions[locations]
        order = np.argsort(positions)
        tiles = self.tiling.tile_of(positions[order])
        rows = positions[order] - self.tiling.offsets[tiles]
        # Rows that lie close together in one file are read in one piece.
        apart = (np.diff(tiles) > 0) | (np.diff(rows) * gathered[0].nbytes > 1 << 16)
        for run in np.split(np.arange(len(rows)), np.flatnonzero(apart) + 1):
            first, file = rows[run[0]], self.scratch / f"spill-{name}/{tiles[run[0]]}"
            piece = np.empty((rows[run[-1]] + 1 - first, gathered.shape[1]), dtype)
            file.read_into(piece, first * piece[0].nbytes)
            gathered[order[run]] = piece[rows[run] - first]
        return gathered

    def share(self, name: str, record: Record) -> None:
        save(self.scratch / f"shared/{name}", record)

    def give(self, name: str, arrays: Record) -> None:
        """Hand each tile its own and its halo's part of some per-location arrays."""

        def part(k: int) -> Record:
            locations = np.r_[self.tiling[k], self.tiling.order[self.plan.halos[k]]]
            return {key: values[locations] for key, values in arrays.items()}

        self._save_each(f"given-{name}/", part)

    def give_weights(self, matrix: csr_array) -> None:
        """Hand each tile its rows of W, whose links must be among those that were planned for."""
        positions = self.tiling.positions

        def part(k: int) -> Record:
            rows = matrix[self.tiling[k]]
            return {
                "starts": rows.indptr,
                "positions": positions[rows.indices],
                "values": rows.data,
            }

        self._save_each("weights/", part)

    def _save_each(self, prefix: str, part: Callable[[int], Record], count: int = 0) -> None:
        numbers: Iterable[int] = range(count) if count else self._tiles
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(lambda k: save(self.scratch / f"{prefix}{k}", part(k)), numbers))
