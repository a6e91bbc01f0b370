"""Recognising an input without reading its values, by a hash of its files' names, sizes and times.

A job uses this to skip a result that is up to date, to resume an interrupted run, and to notice
that an input changed while it was being read.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sdpd_dask.base.storage import Place, Stamp

#: An input that refers to more remote files is left unidentified, as each costs a request.
_MOST_ASKED = 1000


def digest(*parts: Any) -> str:
    """The SHA-256 of some arrays and JSON values."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.ndim and part.dtype.kind in "biufmM":
            state.update(f"{part.dtype.str}{part.shape}".encode())
            rows = max(1, (1 << 22) // max(1, part[:1].size))
            for start in range(0, len(part), rows):
                state.update(np.ascontiguousarray(part[start : start + rows]).view(np.uint8).data)
        else:
            value = part.tolist() if isinstance(part, np.ndarray) else part
            state.update(json.dumps(value, sort_keys=True, default=str).encode())
    return state.hexdigest()


@dataclass(frozen=True)
class Identity:
    """What an input is, well enough to tell later whether it has changed."""

    name: str
    digest: str | None  #: None if it cannot be known without reading the whole input.
    places: tuple[Place, ...] = ()
    is_unchanged: Callable[[], bool] | None = None
    #: As `digest`, of only the part that is read, so that an append leaves it as it is.
    part_digest: str | None = None
    #: The files of each of the `places`, as they were when it was opened.
    stamps: Sequence[Mapping[str, Stamp]] = field(default=(), compare=False, repr=False)

    @classmethod
    def of_files(
        cls, name: str, places: Iterable[Place], beside: Iterable[Place] = ()
    ) -> "Identity":
        """Files and folders are known by each file's path, size and time (or ETag).

        `beside` are further files from which values or labels are read. If a server tells only
        a file's size, a change could go unnoticed, so the digest is None.
        """
        found, others = tuple(places), tuple(beside)
        are_too_many = sum(not place.is_local for place in others) > _MOST_ASKED
        every = found if are_too_many else found + others

        def summary(stamps: list[dict[str, Stamp]]) -> str:
            return digest([(str(p), s.get("", s)) for p, s in zip(every, stamps, strict=True)])

        stamps = [stamps_at(place) for place in every]
        is_known = all(files and all(s.version for s in files.values()) for files in stamps)
        seen = summary(stamps)

        def is_unchanged() -> bool:
            return summary([stamps_at(place) for place in every]) == seen

        whole = seen if is_known and not are_too_many else None
        return cls(name, whole, found, is_unchanged, stamps=stamps[: len(found)])

    def narrowed(self, used: Mapping[str, Sequence[str]], labels: str) -> "Identity":
        """For a job that reads only some files: a change to any other does not concern it.

        `used` gives, by each place's path, the keys of those files in its stamps. `labels` is a
        hash of all else that was read.
        """
        numbers = [k for k, place in enumerate(self.places) if place.path in used]
        places = [self.places[k] for k in numbers]
        if self.digest is None or len(numbers) != len(used):
            return self
        if any(self.stamps[k].keys().isdisjoint(used[self.places[k].path]) for k in numbers):
            return self  # Those are not its files, so all that it has must count.

        def summary(stamps: Iterable[Mapping[str, Stamp]]) -> str:
            pairs = zip(places, stamps, strict=True)
            return digest([(str(p), [*map(files.get, used[p.path])]) for p, files in pairs])

        seen = summary(self.stamps[k] for k in numbers)
        return replace(
            self,
            is_unchanged=lambda: summary(map(stamps_at, places)) == seen,
            part_digest=digest(seen, labels),
            stamps=(),
        )

    def has_changed(self) -> bool:
        try:
            return self.is_unchanged is not None and not self.is_unchanged()
        except FileNotFoundError:
            return True


def stamps_at(place: Place) -> dict[str, Stamp]:
    """The stamp of each file below a folder, by relative path. A single file has the key ""."""
    if place.is_on_web:
        return _stamp_on_the_web(place)
    return {"": place.stamp()} if place.is_file() else place.files()


def _stamp_on_the_web(place: Place) -> dict[str, Stamp]:
    """Only a strong ETag identifies a file. A Zarr store has no stamp, as it cannot be listed."""
    if not place.exists():
        return {}
    info = place.fs.info(place.path)
    tag = str(info.get("ETag", ""))
    if info.get("mimetype") == "text/html" or not info["size"]:
        return {}
    return {"": Stamp(info["size"], "" if tag.startswith("W/") else tag)}
