"""A panel: where its values are, when they were observed, and where."""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdpd_dask.panel.sources import Source
from sdpd_dask.panel.space import Space
from sdpd_dask.panel.time import TimeAxis
from sdpd_dask.storage import Place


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


@dataclass(frozen=True)
class Panel:
    source: Source
    time: TimeAxis
    space: Space
    identity: Identity
    name: str | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    missing_values: tuple[float, ...] = ()
    #: What else the panel was read from: a table of coordinates.
    beside: tuple[Identity, ...] = ()

    @property
    def inputs(self) -> list[Identity]:
        return [self.identity, *self.beside]

    def describe(self) -> dict[str, Any]:
        """The input, as provenance records it."""
        return {
            "source": self.identity.name,
            "sha256": self.identity.digest,
            "files": len(self.identity.places),
            "variable": self.name,
            "units": self.attrs.get("units"),
            "dtype": self.source.dtype.name,
            "space": dict(zip(self.space.dims, self.space.shape, strict=True)),
            "time": self.time.describe(),
        }
