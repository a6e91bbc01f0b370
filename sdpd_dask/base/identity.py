"""Telling whether an input is still the same."""

import hashlib
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdpd_dask.base.storage import Place


def digest(*parts: Any) -> str:
    """The SHA-256 of some arrays and JSON values."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype.kind in "biufmM":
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
    digest: str | None  #: None if it cannot be known without computing the input.
    places: tuple[Place, ...] = ()
    look_again: Callable[[], str] | None = None

    @classmethod
    def of_files(cls, name: str, places: Iterable[Place]) -> "Identity":
        """Files and folders are known by each file's path, size and time (or ETag)."""
        found = tuple(places)

        def look() -> str:
            return digest([(str(p), p.stamp() if p.is_file() else p.files()) for p in found])

        return cls(name, look(), found, look)

    def has_changed(self) -> bool:
        try:
            return self.look_again is not None and self.look_again() != self.digest
        except FileNotFoundError:
            return True
