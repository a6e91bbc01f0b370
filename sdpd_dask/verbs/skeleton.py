"""The steps that every job takes: open, skip if up to date, plan, compute, publish.

A job is one call of a function such as `fit` or `forecast`, from Python or from the command. Each
subclasses `Job`, and supplies only what it opens and what it computes. All jobs therefore give the
same guarantees: mistakes show before anything is written, a result that is up to date is not
computed again, and an old output stays whole until the new one is.
"""

import contextlib
import logging
import tempfile
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import xarray as xr

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import (
    BusyError,
    ClusterError,
    InputError,
    InputOutage,
    ResourceError,
    recording_warnings,
    refuse_warnings,
    strictly,
)
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, cleaning_up, is_outage, writing
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.engine.blas import single_threaded
from sdpd_dask.engine.scratch import DamagedScratch
from sdpd_dask.models.protocol.model import Model, model_of
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.provenance import Product, now, read_provenance
from sdpd_dask.results.publish import Output, refuse_overlap
from sdpd_dask.results.stacks import choose, holds_several, single
from sdpd_dask.results.store import as_result, open_stored, seal, write_arrays

log = logging.getLogger(__name__)


class Outcome(NamedTuple):
    """What `Job.run` returns: the result, and where it is stored, if anywhere."""

    dataset: xr.Dataset
    output: Place | None
    #: False if the output already held this result.
    computed: bool


@contextlib.contextmanager
def opening_inputs(options: Options) -> Iterator[list[str]]:
    """The context in which a job opens its inputs. It yields the warnings issued so far.

    With the option `strict` a warning is raised as an error. A failure of the disk or the object
    store becomes a `ResourceError`.
    """
    warnings: list[str] = []
    with recording_warnings(warnings), strictly(options.strict), writing("an input"):
        yield warnings


class Job(ABC):
    """One call of a public function that reads a panel or writes a store.

    A subclass opens its inputs in `__init__`, within `opening_inputs`, and writes nothing there.
    It computes its result in `work`. `run` does the rest.
    """

    #: What the output holds, such as "fit" or "forecast". The provenance records it.
    kind: ClassVar[str]

    def __init__(self, options: Options, inputs: Sequence[Identity], warnings: list[str]) -> None:
        """Check that the output may be written, and whether it already holds this job's result.

        `warnings` is the list from `opening_inputs`. Those of the work are added to it, and all
        are stored with the result.
        """
        self.warnings = warnings
        self.started, self.options, self.inputs = now(), options, inputs
        whole = _fingerprint([identity.digest for identity in inputs], options)
        #: A hash of the inputs and options. None if an input cannot be identified unread.
        self.fingerprint = whole
        if options.given.get("end") is not None:  # Later times do not concern this job.
            parts = [identity.part_digest or identity.digest for identity in inputs]
            self.fingerprint = _fingerprint(parts, options)
        #: Earlier releases recorded that of the whole inputs.
        self._fingerprints = [*filter(None, (self.fingerprint, whole))]
        self.output: Output | None = None
        #: The stored result, if the output already holds one with this fingerprint.
        self._found: xr.Dataset | None = None
        if options.output is not None:
            place = Place.of(options.output, options.storage_options)
            self.output = Output(place, self.kind, options.overwrite)
            refuse_overlap(place, (p for identity in inputs for p in identity.places))
            with writing(place):
                self._found = self.output.result_of(*self._fingerprints)
        self.scratch_root = self._scratch_root()
        self.engine = Engine(options, self.scratch_root)

    @property
    def up_to_date(self) -> bool:
        return self._found is not None

    def plan(self) -> Plan | None:
        """How the work is cut into tiles, if that is known before any value is read.

        A job with a plan is refused early if it cannot fit in memory, and can be resumed.
        """
        return None

    @abstractmethod
    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        """Compute the result. `draft` is the folder for the new store, or None without an output.

        A job may write its arrays into `draft` itself. Otherwise `run` writes the returned dataset.
        """

    def run(self) -> Outcome:
        """Compute the result and publish it, or return the stored one if that is up to date."""
        with writing(self.scratch_root):
            plan, output = None if self.up_to_date else self.plan(), self.output
        if output is None:
            with writing(self.scratch_root), self.working(plan) as engine:
                dataset = self._compute(engine, plan, None).load(scheduler="threads")
                self._refuse_changed_input()
                return Outcome(dataset, None, True)
        with writing(output.place):
            # A work folder means that another run is active, or was killed and needs clearing up.
            if self._found is not None and not output.work.exists():
                return self._unchanged(output, self._found)
            with output.claimed():
                if (found := output.result_of(*self._fingerprints)) is not None:
                    self.scratch_root.remove()
                    return self._unchanged(output, found)
                if self.up_to_date:
                    raise BusyError(f"another run has just replaced {output.place}: run again")
                draft = output.draft()
                with self.working(plan) as engine:
                    dataset = self._compute(engine, plan, draft)
                    if not draft.exists():
                        write_arrays(dataset, draft, engine)
                    self._refuse_changed_input()
                    seal(draft, dataset.attrs)
                    output.commit(draft)
                lazy = any(v.chunks is not None for v in dataset.variables.values())
                return Outcome(open_stored(output.place) if lazy else dataset, output.place, True)

    def run_lazily(self, name: str) -> xr.DataArray:
        """One variable of the result as a dask array, whose values stay in the scratch folder.

        The folder is deleted once that array, and every array derived from it, is garbage.
        """
        self._make_private_scratch()
        try:
            with writing(self.scratch_root), single_threaded(), contextlib.closing(self.engine):
                array = self._compute(self.engine, None, None)[name]
                self._refuse_changed_input()
        except BaseException:
            self.scratch_root.remove()
            raise
        # Every array derived from this one shares this layer of the dask graph.
        weakref.finalize(array.data.dask.layers[array.data.name], self.scratch_root.remove)
        return array

    def keep_scratch_beside(self, file: Place) -> None:
        """Put scratch beside an output file, since remote workers cannot see a temporary folder."""
        if self.options.scratch is None and not (
            file.is_private or self.engine.runner.shares_memory
        ):
            folder = file.path.rpartition("/")[0]
            self.scratch_root = Place(file.fs, f"{folder}/.sdpd-{uuid.uuid4().hex}")
            self.engine = Engine(self.options, self.scratch_root)

    def _make_private_scratch(self) -> None:
        if self.scratch_root.is_local:  # Other users can read the temporary folder.
            Path(self.scratch_root.path).mkdir(mode=0o700, parents=True)

    def _compute(self, engine: Engine, plan: Plan | None, draft: Place | None) -> xr.Dataset:
        """Do the `work`, and add the provenance with all warnings."""
        with recording_warnings(self.warnings), strictly(self.options.strict):
            product = self.work(engine, plan, draft)
        if self.options.strict:  # `work` may have caught the error that a warning raised.
            refuse_warnings(self.warnings)
        return product.finished(self.kind, self.started, self.fingerprint, self.warnings)

    def _scratch_root(self) -> Place:
        """This job's scratch folder. It is named after the output, so that a rerun finds it."""
        output = None if self.output is None or self.output.place.is_private else self.output
        if self.options.scratch is None and output:
            return output.work / "scratch"
        base = Place.of(self.options.scratch or tempfile.gettempdir(), self.options.storage_options)
        for place in (place for identity in self.inputs for place in identity.places):
            if place.holds(base):
                raise InputError(f"scratch lies inside the input {place}: put it somewhere else")
        return base / f"sdpd-{digest(str(output.place))[:16] if output else uuid.uuid4().hex}"

    def _unchanged(self, output: Output, dataset: xr.Dataset) -> Outcome:
        if self.options.strict:
            refuse_warnings(read_provenance(dataset).get("warnings", ()))
        log.info("%s is up to date: the input and the options are unchanged", output.place)
        return Outcome(dataset, output.place, False)

    def _refuse_changed_input(self) -> None:
        for identity in self.inputs:
            if identity.has_changed():
                raise InputError(f"{identity.name} changed during the run: run again once it rests")

    def _is_seen_to_have_changed(self) -> bool:
        """If so, scratch may hold values of an input that is later put back as it was."""
        try:
            return any(identity.has_changed() for identity in self.inputs)
        except Exception as error:
            if not is_outage(error):
                raise
            return False

    @contextlib.contextmanager
    def working(self, plan: Plan | None = None) -> Iterator[Engine]:
        """Yield the engine, with an empty scratch folder or the one that an interrupted run left.

        The folder is deleted afterwards, unless this run fails in a way that a rerun may get past.
        """
        lasting = self.output is not None and not self.output.place.is_private
        resumable, key = False, uuid.uuid4().hex
        if lasting and plan is not None and self.fingerprint is not None:
            resumable, key = True, digest(self.fingerprint, plan.digest, __version__)[:24]
        self.scratch_root.remove_children(set(self.scratch_root.children()) - {key})
        if lasting and self.output and self.options.scratch is not None:
            (self.output.work / "scratch").remove()  # Left by a run that had no such option.
        if not lasting:
            self._make_private_scratch()
        keep = False

        def drop_scratch() -> None:
            """If another run has taken over the output's lock, it is using the folder now."""
            if not keep and (not lasting or self.output is None or self.output.lock.is_held()):
                self.scratch_root.remove()

        with cleaning_up(drop_scratch):
            try:
                with single_threaded(), contextlib.closing(self.engine):
                    yield self.engine.within(key)
            except BaseException as error:
                if keep := resumable and _may_pass(error) and not self._is_seen_to_have_changed():
                    log.info("the finished work stays in %s, for a rerun", self.scratch_root)
                raise


def _fingerprint(digests: Sequence[str | None], options: Options) -> str | None:
    return digest(digests, options.decisive(defaults=False)) if all(digests) else None


def _may_pass(error: BaseException) -> bool:
    """Whether a rerun might get past this failure, as it would not past a fault in the input."""
    passing = (KeyboardInterrupt, SystemExit, MemoryError, ClusterError, ResourceError, InputOutage)
    is_lost = isinstance(error, DamagedScratch) or isinstance(error.__cause__, FileNotFoundError)
    return is_outage(error) or (isinstance(error, passing) and not is_lost)


def open_selected_fit(result: Any, options: Options) -> tuple[Model, Options]:
    """Open a fit, and return it with the options for reading its data.

    A result may hold several fits. The option `select` chooses among those first, and any labels
    that are left over choose a part of the data.
    """
    dataset, places = as_result(result, options.storage_options)
    if options.select:
        dataset, rest = choose(dataset, options.select)
        if rest and holds_several(dataset):  # Read the member of the data that this fit read.
            rest = read_provenance(single(dataset))["options"]["select"] | rest
        options = options.replace(select=rest or None)
    return model_of(dataset, places), options


class JobOnFit(Job):
    """A job that starts from a fit, and perhaps from a panel on the same locations."""

    def __init__(
        self,
        fit: Model,
        panel: Panel | None,
        options: Options,
        warnings: list[str],
        *more: Identity,
    ) -> None:
        """`more` are any further inputs on which the result depends."""
        self.fit, self.panel = fit, panel
        super().__init__(options, [fit.identity, *(panel.inputs if panel else []), *more], warnings)

    def product(self, dataset: xr.Dataset, **facts: Any) -> Product:
        """The dataset, with a provenance that names the fit and the data, and adds `facts`."""
        about = {
            "options": self.options.decisive(defaults=True),
            "input": self.panel and self.panel.describe(),
            "fit": self.fit.provenance,
            "cluster": self.engine.runner.describe(),
        }
        return Product(dataset, f"{self.kind} from {self.fit.identity.name}", about | facts)
