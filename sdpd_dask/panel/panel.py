"""A panel: where its values are, when they were observed, and where."""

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

    covariate: int  #: Its place among the panel's covariates.
    spatial: bool
    lag: int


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
    #: The last time, if empty ones after it were left out.
    observed_until: str | None = None

    #: What passes do to the values as they read them: see `kernels.transforms`.
    transform: str | None = None
    #: The source's times, if `time` lacks the first of them because of that.
    stored_time: TimeAxis | None = None
    #: Further variables over the same times and locations, and the regressors made of them.
    covariates: tuple["Panel", ...] = ()
    terms: tuple[Term, ...] = ()

    @property
    def inputs(self) -> list[Identity]:
        return [self.identity, *self.beside, *(i for x in self.covariates for i in x.inputs)]

    @property
    def units(self) -> str | None:
        """Those of the values that passes see."""
        return None if "log" in (self.transform or "") else self.attrs.get("units")

    def alone(self) -> "Panel":
        return replace(self, covariates=(), terms=())

    def as_stored(self) -> "Panel":
        """Alone, and without its transform."""
        return replace(
            self.alone(), transform=None, time=self.stored_time or self.time, stored_time=None
        )

    def transformed(self, transform: str | None) -> "Panel":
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
            "files": len(self.identity.places),
            "variable": self.name,
            "units": self.attrs.get("units"),
            "dtype": self.source.dtype.name,
            "space": dict(zip(self.space.dims, self.space.shape, strict=True)),
            "time": self.time.describe(),
        }
