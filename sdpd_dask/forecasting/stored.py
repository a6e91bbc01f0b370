"""Saving a forecaster as a Zarr store, and reading it back, for `forecast(forecaster=...)`.

Learning reads the whole record. With the result stored, later forecasts read only the last few
times. A store is used only for the fit and the settings that it was learnt for.
"""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
import zarr
from zarr.codecs import Crc32cCodec

from sdpd_dask.base.errors import ClusterError, OutputError
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading, writing
from sdpd_dask.engine import Engine, Run, Tile
from sdpd_dask.engine.lazy import lazy_array
from sdpd_dask.engine.tiling import numbers_in
from sdpd_dask.forecasting.calendar import Calendar
from sdpd_dask.forecasting.forecaster import Forecaster, Purpose
from sdpd_dask.forecasting.kernels.anomalies import Removal
from sdpd_dask.forecasting.kernels.filters import Learnt
from sdpd_dask.forecasting.kernels.trials import Verdict, most_horizons
from sdpd_dask.panel.sources import Window, lengths
from sdpd_dask.results.provenance import Product
from sdpd_dask.results.publish import Output
from sdpd_dask.results.store import Stored, seal, write_arrays

#: Increase this whenever the predictors or the tables change, so that no filter is misread.
FORECASTER_VERSION = 2
#: Version 1 had the same predictors and tables, with at most 15 principal components.
_OLDEST_VERSION = 1
_DAMAGED = "it is damaged; delete it, and the next forecast learns it again"
_CHUNK_VALUES, _CHUNK_COLUMNS = 1 << 20, 40


@dataclass(frozen=True)
class StoredTables:
    """`Tables` that are read from a forecaster's store."""

    place: Place

    def read(self, tile: Tile, name: str, columns: np.ndarray | slice) -> np.ndarray:
        """Reads one band of chunks at a time, since a tile's locations may be scattered."""
        with reading(self.place, _DAMAGED):
            table = _array(self.place, name)
            wanted = np.arange(table.shape[-1])[columns]
            found = np.empty((tile.size, len(wanted)), table.dtype)
            if not len(wanted):
                return found
            # Zarr reads slices many times faster than lists of columns.
            spans = np.split(np.arange(len(wanted)), np.flatnonzero(np.diff(wanted) > 1) + 1)
            for rows, box, places in _boxes_around(tile.locations, table):
                for start, last in ((span[0], span[-1]) for span in spans):
                    piece = np.asarray(table[*box, wanted[start] : wanted[last] + 1])
                    piece = piece.reshape(-1, piece.shape[-1])[places]
                    if piece.shape == found.shape:
                        return piece
                    found[rows, start : last + 1] = piece
        return found


def _boxes_around(locations: np.ndarray, table: zarr.Array) -> Iterator[tuple[Any, Window, Any]]:
    """Yield groups of locations: their rows, the grid box around them, and their indices in it."""
    grid = table.shape[:-1]
    first, last = np.transpose(np.unravel_index(locations[[0, -1]], grid))
    box = tuple(map(slice, first.tolist(), (last + 1).tolist()))
    if math.prod(lengths(box)) == len(locations) and (numbers_in(box, grid) == locations).all():
        yield slice(None), box, slice(None)
        return
    band = locations // (table.chunks[0] * math.prod(grid[1:]))
    for rows in (np.flatnonzero(band == one) for one in np.unique(band)):
        at = np.unravel_index(locations[rows], grid)
        box = tuple(slice(int(along.min()), int(along.max()) + 1) for along in at)
        inside = [along - span.start for along, span in zip(at, box, strict=True)]
        yield rows, box, np.ravel_multi_index(inside, lengths(box))


def _array(place: Place, name: str) -> zarr.Array:
    return zarr.open_array(place.zarr_store(read_only=True), path=name, mode="r", zarr_format=3)


class ForecasterStore:
    """The path that the option `forecaster` names.

    `usable` is the store there if it suits this forecast. Otherwise it is None, and the path has
    been checked to be free for writing.
    """

    def __init__(self, options: Options, fit: Identity, purpose: Purpose) -> None:
        self.place = Place.of(options.forecaster, options.storage_options)
        self._output, self._purpose = Output(self.place, "forecaster", options.overwrite), purpose
        self._fit, self._overwrite = fit, options.overwrite
        with writing(self.place):
            found = Stored.current(self.place)
            self.usable = found if found and self._serves(found, options.steps) else None
            if not self.usable:
                self._output.result_of()  # Refuses what may not be replaced.

    def _serves(self, found: Stored, steps: int) -> bool:
        """Whether a store suits this forecast. An unsuitable forecaster needs `overwrite`."""
        if (about := found.provenance)["kind"] != "forecaster":
            return False
        if not _OLDEST_VERSION <= about["forecaster_version"] <= FORECASTER_VERSION:
            fault = "was made by another release"
        elif about["fit"] != self._fit.digest:
            fault = "belongs to another fit"
        elif (purpose := Purpose(**about["purpose"])) != self._purpose:
            future = "with" if purpose.future_known else "without"
            fault = (
                f"was learnt for level={purpose.level} and guard={purpose.guard}, {future} future"
            )
        elif about["horizons"] < min(steps, most_horizons(about["calendar"]["steps"])):
            fault = f"was learnt for only {about['horizons']} step(s) ahead"
        elif found.damaged():
            fault = "is damaged"
        else:
            return True
        if not self._overwrite:
            raise OutputError(
                f"the forecaster {self.place} {fault}: allow overwrite to learn it again from the "
                "whole span, or choose a new path"
            )
        return False

    def identity(self, calendar: Calendar) -> Identity:
        """Its digest is the same before and after learning, so that a repeated job is skipped."""

        def is_unchanged() -> bool:
            return self.usable is None or Stored.current(self.place) == self.usable

        learnt = digest(FORECASTER_VERSION, calendar)
        return Identity(f"the forecaster {self.place}", learnt, (self.place,), is_unchanged)

    def open(self) -> Forecaster:
        assert self.usable is not None
        about, place = self.usable.provenance, self.usable.place
        with reading(place, _DAMAGED):
            shared = json.loads(np.asarray(_array(place, "shared")[:]).tobytes())
            sample, projection = (np.asarray(_array(place, n)[:]) for n in ("sample", "projection"))
        detrend, harmonics, exact, floor = (shared["removal"][name] for name in Removal._fields)
        return Forecaster(
            self._purpose,
            Calendar(**about["calendar"]),
            Removal(detrend, np.array(harmonics), np.array(exact), floor),
            about["links"],
            about["spread"],
            sample,
            projection,
            Verdict(*(np.array(shared["verdict"][name], float) for name in Verdict._fields)),
            StoredTables(place),
            about.get("went_negative", False),
        )

    def within_reach(self, engine: Engine) -> StoredTables:
        """The tables where they are, or in scratch if the workers cannot see them there."""
        assert self.usable is not None
        place, copy = self.usable.place, engine.scratch / "forecaster"
        try:
            if engine.runner.shares_memory or not place.is_private:
                engine.runner.require_visible(place / "zarr.json", [])
                return StoredTables(place)
        except ClusterError:
            pass
        for name in Learnt._fields:
            for key in (place / name).files():
                (copy / name / key).write((place / name / key).read())
        return StoredTables(copy)

    def write(self, forecaster: Forecaster, run: Run) -> None:
        kept = forecaster.tables
        tables = {name: _table(run, name, getattr(kept, name)) for name in Learnt._fields}
        shared = {"removal": forecaster.removal._asdict(), "verdict": forecaster.verdict._asdict()}
        text = json.dumps(shared, default=lambda array: array.tolist()).encode()
        small = {
            "shared": ("byte", np.frombuffer(text, np.uint8)),
            "sample": ("sampled", forecaster.sample),
            "projection": (("mode", "sampled"), forecaster.projection),
        }
        facts = {
            "forecaster_version": FORECASTER_VERSION,
            "fit": self._fit.digest,
            "purpose": forecaster.purpose._asdict(),
            "calendar": forecaster.calendar._asdict(),
            "horizons": len(forecaster.verdict.mix),
            "links": forecaster.links,
            "spread": forecaster.spread,
            "went_negative": forecaster.went_negative,
        }
        action = f"learn a forecaster for {self._fit.name}"
        dataset = Product(xr.Dataset(tables | small), action, facts).finished("forecaster")
        with writing(self.place), self._output.claimed():
            self._output.result_of()
            write_arrays(dataset, draft := self._output.draft())
            seal(draft, dataset.attrs)
            self._output.commit(draft)


def _table(run: Run, name: str, kept: Any) -> xr.Variable:
    """One table as a lazy variable. Its values would not compress, so it gets only a checksum."""
    read, like = run.row_reader(kept), run.rows(kept, np.arange(0))
    width = like.shape[1]
    columns = -(-width // -(-width // _CHUNK_COLUMNS)) if width else 1
    grid, count = run.space.shape, min(1 << 16, max(1024, _CHUNK_VALUES // max(1, width)))
    # Chunks are near-square, as tiles are, so that a tile reads little that is not its own.
    height = min(grid[0], max(math.isqrt(count), count // math.prod(grid[1:])))
    box = (height, *(min(length, count // height) for length in grid[1:]))
    values = lazy_array(
        lambda *spans: read(numbers_in(spans[:-1], grid)), (*box, -1), (*grid, width), like.dtype
    )
    encoding = {"chunks": (*box, columns), "sdpd_codecs": [Crc32cCodec()]}
    dims = [*(f"space_{k}" for k in range(len(grid))), f"{name}_column"]
    return xr.Variable(dims, values, encoding=encoding)
