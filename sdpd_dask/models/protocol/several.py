"""One fit for each member of an ensemble, for each window of time, or for both."""

import logging
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, SdpdError, recording_warnings, warn, without_warnings
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.engine.passes.time_slices import TimeSlices
from sdpd_dask.models.protocol.cycles import warn_of_odd_cycle
from sdpd_dask.models.protocol.fitting import Fit
from sdpd_dask.panel.members import members_of
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.time.axis import FEWEST_STEPS, TimeAxis
from sdpd_dask.panel.time.labels import label_text
from sdpd_dask.results.matching_data import refuse_other_locations
from sdpd_dask.results.provenance import Product, read_provenance
from sdpd_dask.results.stacks import NUMBER, WINDOW, stacked
from sdpd_dask.results.store import Stored, seal, write_arrays

log = logging.getLogger(__name__)

MOST_FITS = 10_000
#: With an output, fits of more values than this in all wait in scratch, and not in memory.
_HELD_VALUES = 1 << 27


class _Member(NamedTuple):
    name: str  #: As in messages: "member 3". Empty without `by`.
    fit: Fit
    panel: Panel
    warnings: list[str]


class _WindowFit(Fit):
    """The fit of a whole span, with its W and its options, turned to some of its times."""

    def __init__(self, whole: Fit, slices: TimeSlices, slots: np.ndarray) -> None:
        vars(self).update(vars(whole))
        panel = slices.of(slots, whole.options)
        first, last = map(label_text, panel.time.ordered[[0, -1]])
        self.options = options = whole.options.replace(start=first, end=last, last=None)
        self.panel = panel = panel.transformed(options.transform)
        self.seasons = panel.time.seasons(options.anomalies, options.detrend)[0]
        warn_of_odd_cycle(self.seasons, options.anomalies, self.model.is_local)
        self.estimator = self.model.estimator(panel, options, self.is_latent)


class SeveralFits:
    """Like a `Fit`, for `by` and `window`. Each member is opened as if `select` had chosen it."""

    def __init__(self, data: Any, weights: Any, options: Options) -> None:
        self.options, by = options, options.by
        if options.window is None and options.stride is not None:
            raise InputError("a stride is the distance between windows: set window too")
        if data is None or options.covariances:
            raise InputError("stored covariances are of one panel: leave out by and window")
        if by in options.select:
            raise InputError(f"select and by both name {by!r}: leave one of them out")
        labels = {"": None} if by is None else members_of(data, by, options)
        self._refuse_too_many(len(labels))
        if by and isinstance(data, xr.Dataset | xr.DataArray) and data[by].dtype.kind == "T":
            data = data.assign_coords({by: data[by].variable.astype(object)})
        self.members: list[_Member] = []
        for text in labels:
            self.members.append(self._open(data, weights, text))
        first = self.members[0].panel
        self.windows = self._windows(first.as_stored().time) if options.window else []
        self.count = len(self.members) * max(1, len(self.windows))
        self._refuse_too_many(self.count)

        self.along: dict[str, xr.Variable] = {}
        if by is not None:
            like = first.space.coords.variables.get(by)
            values = pd.Index(list(labels.values())).to_numpy()
            attrs = like.attrs if like is not None and like.dtype.kind == values.dtype.kind else {}
            self.along[by] = xr.Variable(by, values, attrs)
        if self.windows:
            time = first.as_stored().time
            ends = np.searchsorted(np.sort(time.slots), [slots[-1] for slots in self.windows])
            end = time.coordinate(time.ordered[ends])
            attrs = {k: v for k, v in end.attrs.items() if k != "axis"}
            self.along[WINDOW] = xr.Variable(WINDOW, end.values, attrs | {"long_name": "last time"})
        theirs = {*first.space.coords.variables, *first.space.dims}
        if clashes := {NUMBER, *[WINDOW] * bool(self.windows)} & (theirs | {by}):
            raise InputError(f"the result needs the name {clashes.pop()!r}: rename that coordinate")

    def _open(self, data: Any, weights: Any, text: str) -> _Member:
        by = self.options.by
        name = f"{by} {text}" if by else ""
        options = self.options.replace(select=self.options.select | ({by: text} if by else {}))
        fit, warnings = _as_part(name, lambda: Fit(data, weights, options))
        assert fit.panel is not None
        for first in self.members[:1]:
            refuse_other_locations(fit.space, first.fit.space, name)
            if options.window and not fit.panel.time.ordered.equals(first.panel.time.ordered):
                raise InputError(
                    f"{name} has other times than {first.name}, so their windows would differ: "
                    "set start and end to the times that they share"
                )
            if fit.source.digest and fit.source.digest == first.fit.source.digest:
                fit.weights = first.fit.weights  # So that W is held once.
        return _Member(name, fit, fit.panel, warnings)

    def _windows(self, time: TimeAxis) -> list[np.ndarray]:
        """The steps that the input has in each window. The first begins with the panel."""
        length, slots = self.options.window or time.steps, np.sort(time.slots)
        if length > time.steps:
            raise InputError(
                f"window={length} is longer than the {time.steps} time steps: lower it"
            )
        starts = range(0, time.steps - length + 1, self.options.stride or length)
        self._refuse_too_many(len(starts))
        found: dict[int, np.ndarray] = {}
        for start in starts:
            inside = slots[slice(*np.searchsorted(slots, [start, start + length]))]
            if len(inside) >= FEWEST_STEPS:
                found.setdefault(int(inside[-1]), inside)
        if not found:
            raise InputError(f"no window has {FEWEST_STEPS} of the data's times: raise window")
        if lost := len(starts) - len(found):
            warn(f"{lost} window(s) lie in skipped times or add no new one, and are left out")
        return list(found.values())

    def _refuse_too_many(self, count: int) -> None:
        if not 0 < count <= MOST_FITS:
            raise InputError(
                f"this asks for {count:,} fits, and a run makes from 1 to {MOST_FITS:,}: "
                "raise stride, or give fewer members"
            )

    @property
    def inputs(self) -> list[Identity]:
        """Members that share their files share their identity, which is checked once."""
        every = (one for member in self.members for one in member.fit.inputs)
        return list({(one.name, one.digest, one.part_digest): one for one in every}.values())

    def plan(self, engine: Engine) -> Plan | None:
        """That of the first member's fit, or of the one reading that its windows share."""
        first = self.members[0]
        return TimeSlices(first.panel).plan(engine) if self.windows else first.fit.plan(engine)

    def estimate(self, engine: Engine, has_output: bool) -> Product:
        wholes = [member.fit for member in self.members]
        if common_options := wholes[0].model.common_options(wholes, engine.within("common")):
            for member in self.members:
                member.fit.change_options(common_options)
        names, parts, records = list[str](), list[xr.Dataset](), list[dict[str, Any]]()
        for name, dataset in self._parts(engine, has_output):
            if not parts and not has_output:
                require_memory(self.count * dataset.nbytes, f"{self.count} fits", "give an output")
            names.append(name)
            parts.append(dataset)
            records.append(read_provenance(dataset))
            if self.options.strict:
                _warn_once_of_each_kind(names, records)
        _warn_once_of_each_kind(names, records)
        dataset, shapes = stacked(parts, self.along)

        common = {key: value for key, value in records[0].items() if key not in _OF_THE_JOB}
        common["options"] = common["options"] | self.options.recorded(
            ("by", "window", "stride", "select", "start", "end", "last"), defaults=True
        )
        fits = [
            {k: v for k, v in record.items() if k not in _OF_THE_JOB and common.get(k) != v}
            | {"warnings": record["warnings"], "shape": shape}
            for record, shape in zip(records, shapes, strict=True)
        ]
        action = f"fit the {self.options.model} model to {self.members[0].panel.identity.name}"
        return Product(
            dataset, f"{action}, for each {' and '.join(self.along)}", common | {"fits": fits}
        )

    def _parts(self, engine: Engine, has_output: bool) -> Iterator[tuple[str, xr.Dataset]]:
        """Each fit in turn. A large one waits in scratch, where a resumed run finds it."""
        first = self.members[0].panel
        values = self.count * first.space.size * max(self.options.window or first.time.steps, 400)
        waits, done = has_output and values > _HELD_VALUES, 0
        spans: Sequence[np.ndarray | None] = self.windows if self.windows else (None,)
        for number, member in enumerate(self.members):
            reading, slices = engine.within(f"member-{number}"), None
            for slots in spans:
                done += 1
                name, place = self._name(member, slots), engine.scratch / f"fit-{done}"
                log.info("fit %d of %d: %s", done, self.count, name)
                if not (waits and (stored := Stored.at(place)) and not stored.damaged()):
                    if slots is not None and slices is None:
                        plan = (slices := TimeSlices(member.panel)).plan(engine)
                        slices.read(reading.within(plan.digest[:16]), plan)
                    window = None if slices is None or slots is None else (slices, slots)
                    inner = engine.within(f"run-{done}")
                    dataset = _fitted(name, member, window, inner)
                    if waits:
                        place.remove()
                        write_arrays(dataset, place, engine)
                        seal(place, dataset.attrs)
                    else:
                        dataset.load(scheduler="threads")
                    inner.scratch.remove()
                yield name, _lazily(place) if waits else dataset
            reading.scratch.remove()

    def _name(self, member: _Member, slots: np.ndarray | None) -> str:
        if slots is None:
            return member.name
        time = member.panel.as_stored().time
        window = f"the window to {label_text(time.labels[time.slots == slots[-1]][0])}"
        return f"{member.name}, {window}" if member.name else window


#: The entries of a provenance that the whole job fills in.
_OF_THE_JOB = {
    "format_version",
    "kind",
    "versions",
    "started",
    "finished",
    "fingerprint",
    "warnings",
}


def _fitted(
    name: str, member: _Member, window: tuple[TimeSlices, np.ndarray] | None, engine: Engine
) -> xr.Dataset:
    def estimate() -> Product:
        fit = member.fit if window is None else _WindowFit(member.fit, *window)
        plan = fit.plan(engine)
        assert plan is not None
        return fit.estimate(engine.within(plan.digest[:16]), plan)

    product, warnings = _as_part(name, estimate)
    return product.finished("fit", warnings=[*member.warnings, *warnings])


def _lazily(place: Place) -> xr.Dataset:
    return xr.open_zarr(place.zarr_store(read_only=True), zarr_format=3).drop_encoding()


def _as_part(name: str, work: Callable[[], Any]) -> tuple[Any, list[str]]:
    """What some work gives, and its warnings. Its error says which fit it belongs to."""
    heard: list[str] = []
    try:
        with without_warnings(), recording_warnings(heard):
            return work(), heard
    except SdpdError as error:
        if not name:
            raise
        raise type(error)(f"{name}: {error.written}") from error


def _warn_once_of_each_kind(names: list[str], records: list[dict[str, Any]]) -> None:
    """Warnings that differ only in their figures are of one kind."""
    kinds: dict[str, list[tuple[str, str]]] = {}
    for name, record in zip(names, records, strict=True):
        for text in record["warnings"]:
            kinds.setdefault(re.sub(r"-?\d[\d.,]*", "", text), []).append((name, text))
    for found in kinds.values():
        (name, text), others = found[0], len({name for name, _ in found}) - 1
        warn(f"{name}{f' (and {others} more of the fits)' * bool(others)}: {text}")
