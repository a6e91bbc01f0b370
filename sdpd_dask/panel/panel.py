"""A panel: where its values are, when they were observed, and where."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sdpd_dask.base.identity import Identity
from sdpd_dask.panel.sources import Source
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.time.axis import TimeAxis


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
