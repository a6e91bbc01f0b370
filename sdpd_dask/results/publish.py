"""Replacing an output so that a reader always finds the old whole result or the new whole one.

Only the write of a single key is atomic, and object stores cannot rename. So:

1. The new result is written whole, in a folder under the output's work folder.
2. A pointer file names that folder. This is the commit: `open_result` follows the pointer.
3. The old root metadata is deleted, then the old arrays. The new arrays are copied into place,
   and the new root metadata last. Plain xarray finds no store meanwhile, never a mixed one.
4. The pointer is deleted, and then the folder.

A run that finds a pointer repeats steps 3 and 4 before anything else.
"""

import contextlib
import json
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

from sdpd_dask.base.errors import OutputError, some
from sdpd_dask.base.storage import Place
from sdpd_dask.results.lock import Lock
from sdpd_dask.results.provenance import FORMAT_VERSION
from sdpd_dask.results.store import POINTER, ROOT, WORK, Stored, read_pointer


def refuse_overlap(output: Place, inputs: Iterable[Place]) -> None:
    for source in inputs:
        if source.holds(output) or output.holds(source):
            raise OutputError(
                f"the output {output} and the input {source} overlap: choose a path elsewhere"
            )


class Output:
    """The store that a run may write: a "fit", a "panel", and so on."""

    def __init__(self, place: Place, kind: str, overwrite: bool) -> None:
        self.place, self.kind, self.overwrite = place, kind, overwrite
        self.work = place / WORK
        self._lock = Lock(self.work / "lock", place)

    def is_up_to_date(self, fingerprint: str | None) -> bool:
        """Whether it already holds this very job's result. Refuses what may not be replaced."""
        if self.place.is_file():
            raise OutputError(f"the output {self.place} is a file: choose a new path")
        if self.place.name.lower().endswith((".nc", ".csv", ".parquet")):
            raise OutputError(
                f"the output {self.place} would be a Zarr store: choose a name like fit.zarr, "
                "and then use export for other formats"
            )
        names = self.place.children()
        stored = Stored.current(self.place) or Stored.current(self.place)
        if stored is None:
            if others := [name for name in names if name != WORK]:
                raise OutputError(
                    f"the output {self.place} holds files that are not an sdpd_dask result "
                    f"({some(others, 3)}), and those are never replaced: choose a new path"
                )
            return False
        found = stored.provenance
        if found["kind"] != self.kind or found["format_version"] > FORMAT_VERSION:
            what = f"a {found['kind']}" if found["kind"] != self.kind else "a newer release's store"
            raise OutputError(f"the output {self.place} holds {what}: choose a new path")
        same = fingerprint is not None and found.get("fingerprint") == fingerprint
        # An older format lacks what came since, so its store is made anew if that is allowed.
        outdated = self.overwrite and found["format_version"] < FORMAT_VERSION
        if same and not outdated and not stored.damaged():
            return True
        if not self.overwrite:
            what = "of other input or options" if fingerprint else "that may be of other input"
            raise OutputError(
                f"{self.place} already holds a {self.kind} {'that is damaged' if same else what}: "
                "allow overwrite to replace it, or choose a new path"
            )
        return False

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Be the only writer, with whatever a killed run left put in order."""
        try:
            with self._lock.held():
                self._settle()
                try:
                    yield
                finally:
                    if self._lock.claim.exists() and read_pointer(self.place) is None:
                        self._drop_drafts()
        finally:
            self.work.prune()
            self.place.prune()

    def draft(self) -> Place:
        """An empty folder for the new result."""
        return self.work / f"draft-{uuid.uuid4().hex}"

    def commit(self, draft: Place) -> None:
        """Make a sealed draft the output's result."""
        old = Stored.at(self.place)
        pointer = {"result": draft.name, "replaces": list(old.manifest) if old else []}
        self._lock.verify()
        (self.place / POINTER).write(json.dumps(pointer).encode())
        self._settle()

    def _settle(self) -> None:
        if (pointer := read_pointer(self.place)) is not None:
            draft = self.work / pointer["result"]
            keys = [key for key in draft.files() if key != ROOT]
            (self.place / ROOT).remove()
            for name in {*pointer["replaces"], *(key.split("/")[0] for key in keys)}:
                (self.place / name).remove()
            with ThreadPoolExecutor(1 if draft.is_local else 8) as pool:
                list(pool.map(lambda key: (draft / key).copy_to(self.place / key), keys))
            self._lock.verify()
            (draft / ROOT).copy_to(self.place / ROOT)
            (self.place / POINTER).remove()
        self._drop_drafts()

    def _drop_drafts(self) -> None:
        for name in self.work.children():
            if name.startswith(("draft-", ".partial-")):
                (self.work / name).remove()
