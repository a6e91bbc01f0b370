"""The `Panel`, which describes an opened input to the rest of the package.

A panel is one variable observed at many locations over the same times. The object holds the time
axis, the locations, and a source from which the values can be read. The readers make it, the engine
reads its values, and results take their labels from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import Identity
from sdpd_dask.kernels.transforms import DROP_FIRST, differences
from sdpd_dask.panel.sources import Source
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.time.axis import FEWEST_STEPS, TimeAxis


class Term(NamedTuple):
    """A regressor: a covariate or its spatial lag, now or some steps earlier."""

    covariate: int  #: The index into the panel's `covariates`.
    spatial: bool
    lag: int


@dataclass(frozen=True)
class Panel:
    """One variable by time and location, with its labels. The values stay in `source`."""

    source: Source
    time: TimeAxis
    space: Space
    identity: Identity
    name: str | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    missing_values: tuple[float, ...] = ()
    #: What else the panel was read from: a table of coordinates.
    beside: tuple[Identity, ...] = ()
    #: The last time, if empty ones after it were left out.
    observed_until: str | None = None

    #: The logarithm or difference that is taken as the values are read: see `kernels.transforms`.
    transform: str | None = None
    #: The source's own time axis, if differencing has dropped the first step from `time`.
    stored_time: TimeAxis | None = None
    #: Further variables over the same times and locations, and the regressors made of them.
    covariates: tuple["Panel", ...] = ()
    terms: tuple[Term, ...] = ()

    @property
    def inputs(self) -> list[Identity]:
        """Everything that the panel is read from, by which a job tells if its output is current."""
        return [self.identity, *self.beside, *(i for x in self.covariates for i in x.inputs)]

    @property
    def units(self) -> str | None:
        """The units of the values after the transform. A logarithm has none."""
        return None if "log" in (self.transform or "") else self.attrs.get("units")

    def alone(self) -> "Panel":
        """The panel without its covariates."""
        return replace(self, covariates=(), terms=())

    def as_stored(self) -> "Panel":
        """The panel without its covariates and without its transform."""
        return replace(
            self.alone(), transform=None, time=self.stored_time or self.time, stored_time=None
        )

    def transformed(self, transform: str | None) -> "Panel":
        """The panel under a transform. Differencing drops the first time, of the covariates too."""
        if not differences(transform):
            return replace(self, transform=transform)
        later = self.time.slots > 0
        time = replace(self.time, labels=self.time.labels[later], slots=self.time.slots[later] - 1)
        if len(time.slots) < FEWEST_STEPS:
            raise InputError(
                f"differences leave under {FEWEST_STEPS} time steps: use a longer span"
            )
        shortened: dict[str, Any] = {"time": time, "stored_time": self.time}
        covariates = tuple(replace(x, transform=DROP_FIRST, **shortened) for x in self.covariates)
        return replace(self, transform=transform, covariates=covariates, **shortened)

    def describe(self) -> dict[str, Any]:
        """The input, as provenance records it."""
        return {
            "source": self.identity.name,
            "sha256": self.identity.digest,
            "part_sha256": self.identity.part_digest,
            "files": len(self.identity.places),
            "variable": self.name,
            "units": self.attrs.get("units"),
            "dtype": self.source.dtype.name,
            "space": dict(zip(self.space.dims, self.space.shape, strict=True)),
            "time": self.time.describe(),
        }
