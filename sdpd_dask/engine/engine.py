"""The way into the engine: a scheduler and a scratch folder, in which runs are started."""

import copy
import functools
import math
import shutil
import sys
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array
from dask.utils import format_bytes
from scipy.sparse import csr_array

from sdpd_dask.base.errors import ResourceError
from sdpd_dask.base.machine import machine_memory
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.engine.lazy import writing_tasks
from sdpd_dask.engine.planner import Geometry, Needs, Plan, plan
from sdpd_dask.engine.run import Run
from sdpd_dask.engine.runner import Runner
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.panel.panel import Panel
from sdpd_dask.weights.stencil import Links


def _active_runner(options: Options) -> Runner:
    """The runner for the active client, or else for a local scheduler."""
    if "distributed" in sys.modules:  # Without it there is no client, and it is slow to import.
        from distributed import Client

        from sdpd_dask.engine.cluster import ClusterRunner

        client = getattr(dask.base.get_scheduler(), "__self__", None)
        if isinstance(client, Client):
            return ClusterRunner(options, client)
    return Runner(options)


class Engine:
    def __init__(self, options: Options, scratch: Place) -> None:
        """The scheduler is looked up on first use, so a cluster may be started after this."""
        self.scratch = self._root = scratch
        self._has_output = bool(options.given.get("output"))
        self._runner = functools.cache(functools.partial(_active_runner, options))

    @property
    def runner(self) -> Runner:
        return self._runner()

    @property
    def local_folder(self) -> str | None:
        """A place for this process's own temporary files, if scratch is on a disk."""
        return self.scratch.path if self.scratch.is_local else None

    def within(self, folder: str) -> "Engine":
        """The same engine with a scratch folder of its own, which each run needs."""
        inner = copy.copy(self)
        inner.scratch = self.scratch / folder
        return inner

    def store(self, arrays: Iterable[tuple[dask.array.Array, Any]], root: Place) -> None:
        """Write lazy arrays to Zarr arrays: on the workers, if they see the store's `root`."""
        if tasks := writing_tasks(arrays):
            self.runner.run("write", tasks, here=not self.runner.workers_see(root))

    def close(self) -> None:
        """Remove what the workers have kept on their own disks."""
        if self._runner.cache_info().currsize:
            self.runner.release()

    def plan(self, panel: Panel, links: Links | None, needs: Needs) -> Plan:
        """A plan that the workers, this machine's memory and the scratch disk can all hold.

        Covariates are read in the same windows as the panel.
        """
        root, free, panels = self._root, math.inf, [panel, *panel.covariates]
        if root.is_local:
            folders = (Path(root.path), *Path(root.path).parents)
            free = shutil.disk_usage(next(p for p in folders if p.exists())).free
            free += sum(stamp.size for stamp in root.files().values())
        geometry = Geometry(
            steps=panel.time.steps,
            edges=panel.source.edges,
            itemsize=max(one.source.dtype.itemsize for one in panels),
            reachable=self.runner.shares_memory or all(one.source.portable for one in panels),
            variables=len(panels),
            costly=any(one.source.costly for one in panels),
        )
        # A copy of a local input pays off only while the system can keep it in its file cache.
        is_remote = any(not place.is_local for place in panel.source.places)
        spare = free / 2 if is_remote else min(free / 4, machine_memory() / 8)
        budget = replace(self.runner.budget(), spare_bytes=spare, has_output=self._has_output)
        found = plan(geometry, links, needs, budget)
        if found.driver_bytes > machine_memory():
            raise ResourceError(
                f"the job cannot fit: this process needs {format_bytes(found.driver_bytes)} for W "
                "and the results. Use a larger machine, a region, or fewer neighbours"
                + ". With an output it holds neither"
                * bool(found.stencil)
            )
        if found.scratch_bytes > free:
            raise ResourceError(
                f"not enough space: the job needs {format_bytes(found.scratch_bytes)} of scratch "
                f"at {root}, and {format_bytes(int(free))} is free. Free some, or set scratch"
            )
        return found

    def start(self, panel: Panel, plan: Plan, seasons: Seasons) -> Run:
        return Run(panel, seasons, plan, self.runner, self.scratch)

    def run_over(
        self,
        panel: Panel,
        needs: Needs,
        seasons: Seasons | None = None,
        weights: csr_array | None = None,
    ) -> Run:
        """Plan and start a run over one panel, with a W that is final already."""
        seasons = seasons or Seasons.none(panel.time.steps)
        run = self.start(panel, self.plan(panel, weights, needs), seasons)
        if weights is not None:
            run.use_weights(weights)
        return run
