"""Passes over the data that the analyses share: picking out some series, and some maps."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.analysis.fitted import Fitted
from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.models.job import Job, Outcome
from sdpd_dask.models.survey import Extra, Survey, survey
from sdpd_dask.options import BaselineOptions, RunOptions
from sdpd_dask.panel import Panel
from sdpd_dask.storage import Place


class Analysis:
    """A job that takes a result and perhaps its data."""

    def __init__(self, kind: str, fitted: Fitted, panel: Panel | None, options: RunOptions) -> None:
        self.fitted, self.panel, self.options = fitted, panel, options
        inputs = [fitted.identity, *(panel.inputs if panel else [])]
        self.job = Job(kind, options, inputs, options.decisive(defaults=False))

    def run(self) -> Outcome:
        return self.job.run(self._work)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        raise NotImplementedError

    def attrs(self, **facts: Any) -> dict[str, Any]:
        return self.job.attrs(
            f"{self.job.kind} from {self.fitted.identity.name}",
            options=self.options.decisive(defaults=True),
            input=self.panel and self.panel.describe(),
            fit=self.fitted.provenance,
            cluster=self.job.runner.describe(),
            **facts,
        )


def workspace(
    job: Job, panel: Panel, links: csr_array | None, needs: Needs, scratch: Place
) -> Workspace:
    space = Workspace([panel], job.plan([panel], links, needs), job.runner, scratch)
    space.prepare()
    if links is not None:
        space.give_weights(links)
    return space


def baselines(fitted: Fitted) -> BaselineOptions:
    return BaselineOptions.parse({name: fitted.options[name] for name in ("anomalies", "detrend")})


def seasons_of(fitted: Fitted, panel: Panel) -> int:
    return panel.time.seasons(fitted.options["anomalies"], False)[0].number


def resurvey(fitted: Fitted, space: Workspace, extra: Extra | None = None) -> Survey:
    """The first pass, removing from these data what the fit removed from its own."""
    return survey(space, baselines(fitted), extra, quiet=True)


def mark(space: Workspace, locations: np.ndarray) -> None:
    """Name the locations whose series the tiles will `pick`."""
    marked = np.zeros(len(space.tiling.order), bool)
    marked[locations] = True
    space.give("marked", {"marked": marked})


def marked(tile: Tile) -> np.ndarray:
    return np.flatnonzero(tile.given("marked")["marked"][: tile.size])


def picked(space: Workspace, name: str, key: str) -> Callable[[np.ndarray], np.ndarray]:
    """A lookup of marked locations in a pass's rows `key`, which go with its numbers "picked"."""
    records = list(space.records(name, "picked", key))
    numbers, rows = (np.concatenate([record[k] for record in records]) for k in ("picked", key))
    order = np.argsort(numbers)
    return lambda locations: rows[order[np.searchsorted(numbers, locations, sorter=order)]]


def spill_maps(steps: Sequence[int], tile: Tile, values: np.ndarray | None = None) -> Record:
    """Leave the stored values at some steps for `Workspace.gather_row("maps", k)`."""
    values = tile.read() if values is None else values
    chosen = values[:, list(steps)].T.astype(float, order="C")
    chosen[np.isinf(chosen)] = np.nan
    tile.spill("maps", chosen)
    return {}


def read_maps(job: Job, panel: Panel, steps: Sequence[int], scratch: Place) -> Workspace:
    needs = Needs(("maps",), 0, 16 * len(steps), scratch_per_location=8 * len(steps))
    space = workspace(job, panel, None, needs, scratch)
    space.map("maps", partial(spill_maps, tuple(steps)))
    return space


def patch_of(links: csr_array, usable: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many locations in a few connected clumps, and which have all their neighbours."""
    degrees, seeds = (
        np.diff(links.indptr),
        np.random.default_rng(0).permutation(np.flatnonzero(usable)),
    )
    inside, whole = np.zeros((2, len(usable)), bool)
    if len(numbers := np.union1d(seeds[: most + 1], links[seeds[: most + 1]].indices)) <= most:
        return numbers, usable[numbers]
    while True:
        frontier = np.flatnonzero(inside & ~whole & usable)
        if not len(frontier):
            frontier = seeds[~whole[seeds]][:12]
        room = most - np.count_nonzero(inside)
        fitting = np.count_nonzero(np.cumsum(1 + degrees[frontier]) <= room)
        frontier = frontier[: max(fitting, int(not whole.any()))]
        if not len(frontier):
            return np.flatnonzero(inside), whole[inside]
        inside[frontier] = whole[frontier] = inside[links[frontier].indices] = True


def labelled(
    fitted: Fitted, variables: dict[str, xr.Variable], attrs: dict[str, Any]
) -> xr.Dataset:
    return xr.Dataset(variables, fitted.space.coords.coords, attrs)
