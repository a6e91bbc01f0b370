"""The first pass, which all models share: each series' baseline, and whether it is usable."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError, warn
from sdpd_dask.kernels.series import Seasons, Series
from sdpd_dask.options import BaselineOptions
from sdpd_dask.panel import Panel
from sdpd_dask.results.variables import attributes, on_grid, status_counts

_CODES = [99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 8888, 32767, 32768]
#: Values that archives write for "missing". Anything past 1e19 counts as one too.
_SENTINELS = np.array([*(-code for code in _CODES), 9999, 9999.9, 99999, 999999, 32767])

#: Adds a model's own sums to the first pass, from the tile's series.
Extra = Callable[[Tile, Series], Record]


def read_seasons(tile: Tile) -> Seasons:
    shared = tile.shared("seasons")
    return Seasons(shared["of_step"], int(shared["number"]), bool(shared["detrend"]))


def read_series(tile: Tile, variable: int = 0, *, halo: bool = False) -> Series:
    """A tile's series, with the baselines that the run removes."""
    return Series.fit(tile.read(variable, halo=halo), read_seasons(tile))


def spill_series(tile: Tile, series: Series) -> np.ndarray:
    """Leave the tile's anomalies for all tiles to read as "series". Unusable ones are all NaN."""
    y = series.own(np.arange(tile.size))
    y[series.status != 0] = np.nan
    tile.spill("series", y)
    return y


def tile_needs(passes: tuple[str, ...], seasons: int, work: int = 0, exchanged: int = 0) -> Needs:
    """What passes need that hold `work` bytes, and `exchanged` for each row of derived series."""
    return Needs(
        passes,
        fixed_bytes=work,
        bytes_per_location=300 + 24 * seasons,
        scratch_per_location=128 + 8 * seasons,
        exchanged_bytes=exchanged,
    )


def sample_of(usable: np.ndarray, most: int) -> np.ndarray:
    """The sorted numbers of some usable locations, drawn with a fixed seed."""
    numbers = np.flatnonzero(usable)
    return np.sort(np.random.default_rng(0).choice(numbers, min(most, len(numbers)), replace=False))


def extremes_of(values: np.ndarray) -> np.ndarray:
    return np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)], float)


def _survey_tile(extra: Extra | None, tile: Tile) -> Record:
    series = read_series(tile)
    tile.send_values(series.values)
    if series.seasons.number > 1:
        tile.spill("cycle", (series.level - series.mean[:, None]).T)
    record = {
        "status": series.status,
        "y_mean": series.mean,
        "infinite": np.array(series.infinite),
        "extremes": extremes_of(series.values),
    }
    if series.seasons.detrend:
        record["y_trend"] = np.where(np.isnan(series.mean), np.nan, series.slope)
    return record | (extra(tile, series) if extra else {})


@dataclass(frozen=True)
class Survey:
    status: np.ndarray  #: Zero where a location is usable.
    #: What was removed from the series, as variables of the result.
    variables: dict[str, xr.Variable]
    seasons: Seasons

    @property
    def usable(self) -> np.ndarray:
        return self.status == 0


def survey(
    space: Workspace, options: BaselineOptions, extra: Extra | None = None, quiet: bool = False
) -> Survey:
    panel = space.panels[0]
    seasons, names = panel.time.seasons(options.anomalies, options.detrend)
    space.share("seasons", {key: np.asarray(value) for key, value in seasons._asdict().items()})
    space.map("survey", partial(_survey_tile, extra))
    found = space.gather("survey", "status", "y_mean", *["y_trend"] * options.detrend)
    status = found.pop("status")
    if not quiet:
        _warn_of_odd_values(list(space.records("survey", "infinite", "extremes")))
    if status.all():
        counts = ", ".join(f"{n:,} {word}" for word, n in status_counts(status).items() if n)
        raise InputError(f"no location has a usable series ({counts}): check var and the region")
    variables = on_grid(found, panel.space, panel.attrs.get("units"))
    if seasons.number > 1:
        variables |= _cycle(space, panel, str(options.anomalies), names)
    return Survey(status, variables, seasons)


def _cycle(space: Workspace, panel: Panel, dim: str, names: np.ndarray) -> dict[str, xr.Variable]:
    """Up to 366 maps are too much for the driver, so each is gathered only as it is written."""
    shape = panel.space.shape

    def gather(block_id: tuple[int, ...] = ()) -> np.ndarray:
        return space.gather_row("cycle", block_id[0]).reshape(1, *shape)

    chunks = ((1,) * len(names), *((n,) for n in shape))
    name = f"cycle-{space.token}"
    maps = dask.array.map_blocks(
        gather, chunks=chunks, meta=np.empty((0,) * len(chunks)), name=name
    )
    attrs = attributes("y_cycle", panel.attrs.get("units"))
    return {"y_cycle": panel.space.variable(maps, attrs, dim), dim: xr.Variable(dim, names)}


def _warn_of_odd_values(records: list[Record]) -> None:
    if infinite := sum(int(record["infinite"]) for record in records):
        warn(f"{infinite:,} infinite value(s) were treated as missing")
    warn_of_codes([record["extremes"] for record in records], "the data hold")


def warn_of_codes(of_tiles: list[np.ndarray], subject: str) -> None:
    """A code for missing values shows as the least or the greatest value of some tile."""
    extremes = np.unique(of_tiles)
    coded = np.isclose(extremes[:, None], _SENTINELS, rtol=1e-7, atol=0).any(axis=1)
    huge = np.abs(extremes) >= 1e19
    if huge.sum() > 2 or (huge.sum() == 2 and extremes[huge].sum() != 0):  # Just large data.
        huge &= np.isclose(np.abs(extremes)[:, None], [1e20, 1e30, 9.96921e36]).any(axis=1)
    for value in extremes[coded | huge][:2]:
        text = str(np.float32(value)) if abs(value) < 3e38 else repr(float(value))
        warn(
            f"{subject} {text.removesuffix('.0')}, which often means missing, and it was used "
            f"as a number: if it does, pass missing_values (--missing-values={text})"
        )
