"""What a pass sees: one tile of the panel, its rows of W, and the outputs of earlier passes."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.copies import Copies
from sdpd_dask.engine.layout import TileLayout
from sdpd_dask.engine.outputs import (
    Kept,
    KeptMaps,
    Sent,
    SentFar,
    Spreads,
    as_arrays,
    from_arrays,
    outline_of,
    outputs_in,
)
from sdpd_dask.engine.parts import Part, parts_of
from sdpd_dask.engine.routes import Route
from sdpd_dask.engine.scratch import Record, read_ranges, save, write
from sdpd_dask.engine.staging import Staged
from sdpd_dask.kernels.copying import transpose_into
from sdpd_dask.kernels.factors import less_shocks
from sdpd_dask.kernels.series import Seasons, Series, batches
from sdpd_dask.kernels.transforms import transformed
from sdpd_dask.panel.panel import Term

T = TypeVar("T")


class StencilUse(NamedTuple):
    """How tiles make their rows of W from the grid's stencil."""

    scaling: str
    #: Tells which locations to leave out. None if all are usable.
    spreads: Spreads | None


@dataclass(frozen=True)
class Tile:
    """Some locations, with all their times. Their *halo* is their neighbours in other tiles.

    An array "with the halo" has the tile's own rows first, and then the halo's.
    """

    scratch: Place
    index: int
    dtype: np.dtype
    #: Whether this is the first pass to read the panel, which passes the border's values on.
    is_first: bool
    copies: Copies | None
    stencil_use: StencilUse | None
    #: For each variable, its loader: see `Source.loaders`. None if they are in scratch.
    loaders: Sequence[Any]

    @cached_property
    def _layout(self) -> TileLayout:
        return TileLayout(self.scratch / "layout", self.index)

    @property
    def _common(self) -> Record:
        return self._layout.common

    @property
    def locations(self) -> np.ndarray:
        """The numbers that the tile's locations have in the panel."""
        return self._layout.locations

    @property
    def locations_with_halo(self) -> np.ndarray:
        return np.r_[self.locations, self._layout.near.halo]

    @property
    def size(self) -> int:
        return len(self.locations)

    @property
    def size_with_halo(self) -> int:
        return self.size + len(self._layout.near.halo)

    @property
    def border(self) -> np.ndarray:
        """The rows that other tiles have in their halos."""
        return np.unique(self._layout.near.sent)

    @property
    def steps(self) -> int:
        return int(self._common["steps"])

    @property
    def variables(self) -> int:
        """How many variables the run reads: the panel, which is number 0, and its covariates."""
        return len(self.loaders)

    @property
    def terms(self) -> list[Term]:
        """The regressors that are made of the covariates."""
        return [Term(k, bool(spatial), lag) for k, spatial, lag in self._common["terms"].tolist()]

    @property
    def usable_steps(self) -> int:
        """At how many times a series without gaps has its own lag, and all its terms."""
        return self.steps - max([1, *(term.lag for term in self.terms)])

    @property
    def seasons(self) -> Seasons:
        common = self._common
        number, detrend = int(common["seasons"]), bool(common["detrend"])
        return Seasons(common["season"], number, detrend, common.get("shocks"))

    @cached_property
    def weights(self) -> csr_array:
        """The tile's rows of W, with a column for each location of the tile and its halo."""
        stencil, use, usable = self._layout.stencil, self.stencil_use, None
        if stencil is None or use is None:
            return self._layout.written_weights()
        if use.spreads:
            usable = self.with_halo(use.spreads.sent, self.own(use.spreads.own)) > 0
        return stencil.among(self.locations_with_halo, usable, use.scaling, self.size)

    @property
    def has_rook_weights(self) -> bool:
        """Whether W is the stencil that links a grid's cells along its axes only."""
        return self._layout.stencil is not None and not self._layout.stencil.corners

    @cached_property
    def islands(self) -> np.ndarray:
        """Which of the tile's locations have no neighbour."""
        return np.diff(self.weights.indptr) == 0

    def series(self, variable: int = 0, *, halo: bool = False) -> Series:
        """The values less any shared shocks, with the baselines that make them anomalies."""
        return less_shocks(Series.fit(self.read(variable, halo=halo), self.seasons))

    def read(self, variable: int = 0, *, halo: bool = False) -> np.ndarray:
        """The values as (locations, T), with NaN for skipped steps and missing values.

        The halo's values come from the first pass, so only later passes can ask for them.
        """
        if halo and self.is_first:
            raise ValueError("the first pass that reads the panel has no halo")
        name, shape = (
            f"{variable}-{self.index}",
            (self.size_with_halo if halo else self.size, self.steps),
        )
        values = np.empty(shape, self.dtype)
        if self.is_first or not (self.copies and self.copies.fill(name, values[: self.size])):
            self._decode(variable, values[: self.size])
        borders = self.scratch / f"borders-{variable}"
        if self.is_first:
            self._send(borders, values, self._layout.near)
            if self.copies:
                self.copies.keep(name, values)
        if halo:
            self._receive(borders, values, self._layout.near)
        return values

    def own(self, kept: Kept[T]) -> T:
        """What an earlier pass kept for this tile's locations."""
        size = self.size_with_halo if kept.address.has_halo else self.size
        return from_arrays(kept.address.kind, kept.address.read(self.index, size))

    def fill_halo(self, sent: Sent[np.ndarray], rows: np.ndarray) -> None:
        """Complete an array with the halo, from what the other tiles sent in an earlier pass."""
        self._receive(sent.folder, rows, self._layout.near)

    def with_halo(self, sent: Sent[np.ndarray], own: np.ndarray) -> np.ndarray:
        """The tile's own rows, and then those that its halo sent."""
        return self._extended(sent.folder, own, self._layout.near)

    def with_surroundings(self, sent: SentFar[np.ndarray], own: np.ndarray) -> np.ndarray:
        """The tile's own rows, and then those of all locations within `Needs.reach` links."""
        return self._extended(sent.folder, own, self._layout.far)

    @cached_property
    def surrounding_weights(self) -> csr_array:
        """W among the rows of `with_surroundings`. The outermost of them lack some links."""
        stencil, use, usable = self._layout.stencil, self.stencil_use, None
        if stencil is None or use is None:
            return self._layout.written_far_weights()
        if use.spreads:
            usable = self.with_surroundings(use.spreads.sent_far, self.own(use.spreads.own)) > 0
        return stencil.among(np.r_[self.locations, self._layout.far.halo], usable, use.scaling)

    def everyone(
        self, kept: Kept[np.ndarray], most: int = 1 << 30
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """All tiles' locations and kept rows, at `most` so many at a time, less rows of NaN."""
        for k in range(int(self._common["tiles"])):
            locations = self._layout.locations_of(k)
            for start in range(0, len(locations), most):
                numbers = locations[start : start + most]
                rows = kept.address.read_rows(k, len(locations), start, start + len(numbers))
                if (known := ~np.isnan(rows).all(axis=1)).any():
                    yield (numbers, rows) if known.all() else (numbers[known], rows[known])

    def carry_out(self, name: str, function: Callable[..., Any], *inputs: Any) -> None:
        """Run a pass here and store its outputs. The record, written last, shows that it ended."""
        returned, kept = function(self, *inputs), []
        record = {"outline": np.frombuffer(json.dumps(outline_of(returned)).encode(), np.uint8)}
        for path, output in outputs_in(returned):
            if isinstance(output, Sent):
                route = self._layout.far if isinstance(output, SentFar) else self._layout.near
                self._send(self.scratch / f"{name}-sent-{path}", output.value, route)
                continue
            for field, array in as_arrays(output.value).items():
                if is_kept := isinstance(output, Kept | KeptMaps):
                    if len(array) != self.size:
                        raise ValueError(f"the pass {name} must keep one row for each location")
                    kept.append(array.T if isinstance(output, KeptMaps) else array)
                record[f"{path}:{field}"] = array[:0] if is_kept else array
        if kept:
            write(self.scratch / f"{name}-kept/{self.index}", kept)
        save(self.scratch / f"{name}/{self.index}", record)

    def _decode(self, variable: int, values: np.ndarray) -> None:
        """Fill `values` from the input or its staged copy: transformed, with NaN for gaps."""
        own, slots = values, self._common["slots"]
        if transform := str(self._common["transforms"][variable]):
            own = np.empty((self.size, slots.max() + 1), self.dtype)
        if len(slots) < own.shape[1]:
            own[:] = np.nan
        parts: Iterable[Part]
        if (loader := self.loaders[variable]) is None:
            parts = Staged(self.scratch / f"stage-{variable}", self._layout, self.dtype)
            own[parts.incomplete] = np.nan
        else:
            parts = parts_of(loader, self.dtype)
        for part in parts:
            transpose_into(own, part.values, part.locations, slots[part.times])
            del part  # Or it would be held while the next is read.
        for missing in self._common[f"missing-{variable}"]:
            own[own == missing] = np.nan
        for batch in batches(self.size * bool(transform), self.steps):
            values[batch] = transformed(own[batch], transform)

    def _send(self, folder: Place, rows: np.ndarray, route: Route) -> None:
        if len(route.sent):
            groups = np.split(route.sent, np.cumsum(route.counts)[:-1])
            write(folder / str(self.index), (rows[group] for group in groups))

    def _extended(self, folder: Place, own: np.ndarray, route: Route) -> np.ndarray:
        rows = np.empty((self.size + len(route.halo), *own.shape[1:]), own.dtype)
        rows[: self.size] = own
        self._receive(folder, rows, route)
        return rows

    def _receive(self, folder: Place, rows: np.ndarray, route: Route) -> None:
        ranges, start = [], len(rows) - len(route.halo)
        for sender, first, count in route.received:
            ranges.append(
                (folder / str(sender), rows[start : start + count], first * rows[0].nbytes)
            )
            start += count
        read_ranges(ranges)
