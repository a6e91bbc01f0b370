"""The life of any job that may write a store: check, claim, work in scratch, publish, clean up."""

import contextlib
import logging
import math
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr
from dask.utils import format_bytes
from scipy.sparse import csr_array

from sdpd_dask._version import __version__
from sdpd_dask.engine.blas import single_threaded
from sdpd_dask.engine.planner import Needs, Plan
from sdpd_dask.engine.runner import Runner
from sdpd_dask.engine.workspace import layout_digest, plan_for
from sdpd_dask.errors import BusyError, ClusterError, InputError, ResourceError
from sdpd_dask.machine import machine_memory
from sdpd_dask.options import RunOptions
from sdpd_dask.panel import Identity, Panel
from sdpd_dask.panel.panel import digest
from sdpd_dask.results.provenance import now, provenance_attrs
from sdpd_dask.results.publish import Output, refuse_overlap
from sdpd_dask.results.store import POINTER, open_stored, seal, write_arrays
from sdpd_dask.storage import Place, writing

log = logging.getLogger(__name__)

#: Makes the dataset, given a scratch folder and, if there is an output, the folder to write it
#: to. It may write there itself; if it has not, its dataset is written for it.
Work = Callable[[Place, Place | None], xr.Dataset]


class Outcome(NamedTuple):
    dataset: xr.Dataset
    output: Place | None
    #: False if the output already held this result.
    computed: bool


class Job:
    def __init__(
        self, kind: str, options: RunOptions, inputs: Sequence[Identity], settings: object
    ) -> None:
        """Check the output against `inputs` and `settings`, which decide the result."""
        self.kind, self.started, self.options, self.inputs = kind, now(), options, inputs
        known = all(identity.digest for identity in inputs)
        self.fingerprint = digest([i.digest for i in inputs], settings) if known else None
        self.output, self.up_to_date = None, False
        if options.output is not None:
            place = Place.of(options.output, options.storage_options)
            self.output = Output(place, kind, options.overwrite)
            refuse_overlap(place, (p for identity in inputs for p in identity.places))
            with writing(place):
                self.up_to_date = self.output.is_up_to_date(self.fingerprint)
        self.scratch_root = self._scratch_root()

    def _scratch_root(self) -> Place:
        """A folder of our own. Its name is the output's, so that a second run finds it."""
        output = None if self.output is None or self.output.place.is_private else self.output
        if self.options.scratch is None and output:
            return output.work / "scratch"
        base = Place.of(self.options.scratch or tempfile.gettempdir(), self.options.storage_options)
        for place in (place for identity in self.inputs for place in identity.places):
            if place.holds(base):
                raise InputError(f"scratch lies inside the input {place}: put it somewhere else")
        return base / f"sdpd-{digest(str(output.place))[:16] if output else uuid.uuid4().hex}"

    def attrs(self, action: str, **facts: Any) -> dict[str, Any]:
        """The global attributes of this job's dataset, which is finished now."""
        return provenance_attrs(
            self.kind, action, self.started, fingerprint=self.fingerprint, **facts
        )

    @cached_property
    def runner(self) -> Runner:
        return Runner.active(self.options)

    def plan(self, panels: Sequence[Panel], links: csr_array | None, needs: Needs) -> Plan:
        """A plan that the workers, this machine's memory and the scratch disk can all hold."""
        root, free = self.scratch_root, math.inf
        if root.is_local:
            folders = (Path(root.path), *Path(root.path).parents)
            free = shutil.disk_usage(next(p for p in folders if p.exists())).free
            free += sum(stamp.size for stamp in root.files().values())
        # A copy of the input pays off while the system can keep it in its file cache.
        spare = int(min(free / 4, machine_memory() / 8)) * root.is_local
        plan = plan_for(panels, links, needs, self.runner, spare)
        if plan.driver_bytes > machine_memory():
            raise ResourceError(
                f"the job cannot fit: this process needs {format_bytes(plan.driver_bytes)} for W "
                "and the results. Use a larger machine, a region, or fewer neighbours"
            )
        if plan.scratch_bytes > free:
            raise ResourceError(
                f"not enough space: the job needs {format_bytes(plan.scratch_bytes)} of scratch "
                f"at {root}, and {format_bytes(int(free))} is free. Free some, or set scratch"
            )
        return plan

    def run(self, work: Work | None, plan: Plan | None = None) -> Outcome:
        """Do the work, unless the output is up to date: `work` may then be None."""
        output = self.output
        if output is None:
            assert work is not None
            with writing(self.scratch_root), self._scratch(plan) as scratch:
                dataset = work(scratch, None).load(scheduler="threads")
                self._refuse_changed_input()
                return Outcome(dataset, None, True)
        with writing(output.place):
            if self.up_to_date and not output.work.exists():
                return self._unchanged(output)
            with output.claimed():
                if output.is_up_to_date(self.fingerprint):
                    self.scratch_root.remove()
                    return self._unchanged(output)
                if work is None:
                    raise BusyError(f"another run has just replaced {output.place}: run again")
                draft = output.draft()
                with self._scratch(plan) as scratch:
                    dataset = work(scratch, draft)
                    if not draft.exists():
                        write_arrays(dataset, draft)
                    seal(draft, dataset.attrs)
                    self._refuse_changed_input()
                self._commit(output, draft)
                lazy = any(v.chunks is not None for v in dataset.variables.values())
                return Outcome(open_stored(output.place) if lazy else dataset, output.place, True)

    def _commit(self, output: Output, draft: Place) -> None:
        try:
            output.commit(draft)
        except OSError as error:
            if (output.place / POINTER).exists():
                raise ResourceError(
                    f"the new result is whole, but moving it into place failed ({error}): "
                    f"open_result reads {output.place} already, and running again finishes the move"
                ) from error
            raise

    def _unchanged(self, output: Output) -> Outcome:
        log.info("%s is up to date: the input and the options are unchanged", output.place)
        return Outcome(open_stored(output.place), output.place, False)

    def _refuse_changed_input(self) -> None:
        for identity in self.inputs:
            if identity.has_changed():
                raise InputError(f"{identity.name} changed during the run: run again once it rests")

    @contextlib.contextmanager
    def _scratch(self, plan: Plan | None) -> Iterator[Place]:
        """Scratch outlives the run only if it was cut off and the same job could take it up."""
        lasting = self.output is not None and not self.output.place.is_private
        resumable, key = False, uuid.uuid4().hex
        if lasting and plan is not None and self.fingerprint is not None:
            resumable, key = True, digest(self.fingerprint, layout_digest(plan), __version__)[:24]
        for name in self.scratch_root.children():
            if name != key:
                (self.scratch_root / name).remove()
        if self.scratch_root.is_local and not lasting:  # The temporary folder is everyone's.
            Path(self.scratch_root.path).mkdir(mode=0o700, parents=True)
        keep = False
        try:
            with single_threaded():
                yield self.scratch_root / key
        except (KeyboardInterrupt, SystemExit, ClusterError):
            keep = resumable and not any(identity.has_changed() for identity in self.inputs)
            raise
        finally:
            if not keep:
                self.scratch_root.remove()
