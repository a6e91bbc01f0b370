"""Replacing an output so that a reader always finds the old whole result or the new whole one.

Every job with an output store publishes through `Output`. Only the write of a single file is
atomic, and object stores cannot rename. So:

1. The new result is written whole, as a *draft* in a folder under the output's work folder.
2. A pointer file names that folder. This is the commit: `open_result` follows the pointer.
3. The old root metadata is deleted, then the old arrays. The new arrays are copied into place,
   and the new root metadata last. Plain xarray finds no store meanwhile, never a mixed one.
4. The pointer is deleted, and then the folder.

A run that finds a pointer repeats steps 3 and 4 before anything else. On a disk, each step is
synced before the next begins.
"""

import contextlib
import json
import re
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import xarray as xr

from sdpd_dask._version import __version__
from sdpd_dask.base.errors import OutputError, ResourceError, some
from sdpd_dask.base.storage import Place, cleaning_up, is_storage_failure
from sdpd_dask.results.lock import Lock
from sdpd_dask.results.provenance import FORMAT_VERSION, made_by, may_be_faulty
from sdpd_dask.results.store import MARK, POINTER, ROOT, WORK, Pointer, Stored, is_array_name

#: What file managers and S3 tools leave in a folder of their own accord.
_STRAY = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory|.*_\$folder\$")


def refuse_web(output: Place) -> None:
    if output.is_on_web:
        raise OutputError(f"a web server takes no output, so {output} cannot be one: give a path")


def refuse_overlap(output: Place, inputs: Iterable[Place]) -> None:
    for source in inputs:
        if source.holds(output) or output.holds(source):
            raise OutputError(
                f"the output {output} and the input {source} overlap: choose a path elsewhere"
            )


class _Remains(NamedTuple):
    """What is left of an sdpd_dask store whose root metadata is missing or damaged."""

    kind: str | None
    arrays: list[str]

    @classmethod
    def at(cls, place: Place) -> "_Remains | None":
        with contextlib.suppress(ValueError):
            json.loads((place / ROOT).read_if_there() or "")
            return None  # The root is valid JSON, so another program wrote this store.
        names = place.children()
        for name in filter(is_array_name, names):
            with contextlib.suppress(ValueError, KeyError, TypeError):
                mark = json.loads((place / name / MARK).read_if_there() or "")
                return cls(mark["kind"], list(filter(is_array_name, mark["arrays"])))
        if (pointer := Pointer.of(place)) is not None:
            return cls(None, pointer.replaces)
        # Format 1 has no MARK file, but the flag names of `status` identify a fit.
        flags = (place / "status" / ROOT).read_if_there() or b""
        return cls("fit", []) if b"estimated masked constant island gaps" in flags else None


class Output:
    """The store that a run may write: a "fit", a "panel", and so on."""

    def __init__(self, place: Place, kind: str, overwrite: bool) -> None:
        refuse_web(place)
        self.place, self.kind, self.overwrite = place, kind, overwrite
        self.work = place / WORK
        self.lock = Lock(self.work / "lock", place)

    def result_of(self, *fingerprints: str) -> xr.Dataset | None:
        """The stored result, if it has one of these fingerprints, or None if it is to be made.

        Raises `OutputError` if the place holds something that the job may not replace.
        """
        if self.place.is_file():
            raise OutputError(f"the output {self.place} is a file: choose a new path")
        if self.place.name.lower().endswith((".nc", ".csv", ".parquet")):
            raise OutputError(
                f"the output {self.place} would be a Zarr store: choose a name like fit.zarr, "
                "and then use export for other formats"
            )
        names = [n for n in self.place.children() if n != WORK and not _STRAY.fullmatch(n)]
        # Asked twice, since one look can miss a result that another run is moving into place.
        if (stored := Stored.current(self.place) or Stored.current(self.place)) is None:
            if names:
                self._check_remains(names)
            return None
        found = stored.provenance
        self._check_kind(found["kind"])
        if found["format_version"] > FORMAT_VERSION:
            raise OutputError(
                f"the output {self.place} holds a newer release's store: choose a new path"
            )
        # With `overwrite`, another release's result is computed again, as methods may differ.
        ours = (made_by(found), found["format_version"]) == (__version__, FORMAT_VERSION)
        if may_be_faulty(found):
            why = f"from sdpd_dask {made_by(found)}, which had faults that are mended since"
        elif not fingerprints:
            why = "that may be of other input"
        elif found.get("fingerprint") not in fingerprints or (self.overwrite and not ours):
            why = "of other input or options"
        else:
            with contextlib.suppress(OutputError):
                dataset = stored.open()
                if Stored.current(self.place) == stored:
                    return dataset
            if Stored.current(self.place) != stored:  # Another run has moved it meanwhile.
                return self.result_of(*fingerprints)
            why = "that is damaged"
        self._require_overwrite(why)
        return None

    def _check_remains(self, names: list[str]) -> None:
        if (remains := _Remains.at(self.place)) is None:
            raise OutputError(
                f"the output {self.place} holds files that are not an sdpd_dask result "
                f"({some(names, 3)}), and those are never replaced: choose a new path"
            )
        self._check_kind(remains.kind or self.kind)
        self._require_overwrite("that is damaged")

    def _check_kind(self, kind: str) -> None:
        if kind != self.kind:
            raise OutputError(f"the output {self.place} holds a {kind}: choose a new path")

    def _require_overwrite(self, why: str) -> None:
        if not self.overwrite:
            raise OutputError(
                f"{self.place} already holds a {self.kind} {why}: "
                "allow overwrite to replace it, or choose a new path"
            )

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the lock, after finishing or removing whatever a killed run left behind."""
        try:
            with self.lock.held():
                self._finish_earlier_move()
                with cleaning_up(self._drop_drafts):
                    yield
        finally:
            self.work.prune()
            self.place.prune()

    def draft(self) -> Place:
        """An empty folder for the new result."""
        return self.work / f"draft-{uuid.uuid4().hex}"

    def commit(self, draft: Place) -> None:
        """Make a sealed draft the output's result."""
        old = Stored.at(self.place)
        remains = None if old else _Remains.at(self.place)
        replaces = list(old.manifest) if old else remains.arrays if remains else []
        self.lock.verify()
        pointer = Pointer(draft.name, replaces)
        (self.place / POINTER).write(json.dumps(pointer._asdict()).encode(), durable=True)
        try:
            self._move(draft, replaces)
        except Exception as error:
            if not is_storage_failure(error):
                raise
            raise ResourceError(
                f"the new result is whole, but moving it into place failed ({error}): "
                f"open_result reads {self.place} already, and running again finishes the move"
            ) from error

    def _finish_earlier_move(self) -> None:
        if (pointer := Pointer.of(self.place)) is not None:
            if (draft := pointer.draft(self.place)) and not draft.damaged():
                self._move(draft.place, pointer.replaces)
            elif Stored.at(self.place):
                (self.place / POINTER).remove_file()
            elif pointer.result:
                # Neither result is whole. The pointer stays, to mark the files as this package's.
                self._drop(pointer.result)
        self._drop_drafts()

    def _move(self, draft: Place, replaces: list[str]) -> None:
        """Step 3 of the module's docstring, and the deletion of the pointer."""
        keys = [key for key in draft.files() if key != ROOT]
        self.place.sync()
        self.lock.verify()
        (self.place / ROOT).remove_file()
        self.place.sync()
        self.place.remove_children({*replaces, *(key.split("/")[0] for key in keys)})
        with ThreadPoolExecutor(1 if draft.is_local else 8) as pool:
            list(pool.map(lambda key: (draft / key).copy_to(self.place / key), keys))
        self.place.sync(keys)
        self.lock.verify()
        (draft / ROOT).copy_to(self.place / ROOT)
        self.place.sync()
        (self.place / POINTER).remove_file()
        self.work.sync()

    def _drop_drafts(self) -> None:
        """Delete all drafts but the one that the pointer names, if this run still has the lock."""
        names = [name for name in self.work.children() if name.startswith(("draft-", ".partial-"))]
        if names and self.lock.is_held():
            pointer = Pointer.of(self.place)
            for name in set(names) - {pointer and pointer.result}:
                self._drop(name)

    def _drop(self, name: str) -> None:
        (self.work / name / ROOT).remove_file()  # So that no part of it passes for a whole.
        (self.work / name).remove()
