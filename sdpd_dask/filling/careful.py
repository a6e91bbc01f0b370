"""The careful method's passes: each patch is a tile, modelled and then joined to the rest."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Engine, Kept, Needs, Plan, Run, Sent, SentFar, Summed, Tile
from sdpd_dask.engine.fixed_tiles import plan_with_tiles
from sdpd_dask.engine.passes.baselines import find_baselines
from sdpd_dask.filling.kernels.calibration import Doubt, Tally
from sdpd_dask.filling.kernels.careful import Patch, Trial, careful_guesses
from sdpd_dask.filling.kernels.holes import GapCounts, Holes
from sdpd_dask.filling.kernels.ordering import hops_between, hops_from
from sdpd_dask.filling.kernels.quick import Guess
from sdpd_dask.filling.patches import Patches, members, patch_locations
from sdpd_dask.filling.values import Filled, Gappy, Survey, Task, survey
from sdpd_dask.kernels.series import Seasons, Series
from sdpd_dask.panel.panel import Panel

#: What a patch's task holds for each of its values, and for each location's regression.
_BYTES_PER_VALUE, _BYTES_PER_LOCATION = 230, 50_000
#: The rounds over which a difference between two patches is spread into both.
_JOINING_ROUNDS = 20


class _Shared(NamedTuple):
    survey: Survey
    values: SentFar[np.ndarray]
    numbers: SentFar[np.ndarray]


class _Guessed(NamedTuple):
    """Arrays of (locations, T), which are zero off the gaps."""

    levels: np.ndarray
    error: np.ndarray
    kind: np.ndarray
    #: What this patch guessed for the location's neighbours in other patches: their weighted sum.
    beyond: np.ndarray


class _Modelled(NamedTuple):
    guessed: Kept[_Guessed]
    levels: Sent[np.ndarray]
    tally: Summed[Tally]


def plan_patches(engine: Engine, panel: Panel, links: csr_array, seasons: Seasons) -> Plan:
    steps, itemsize = panel.time.steps, panel.source.dtype.itemsize
    patches, most = Patches.along(links, steps), min(patch_locations(steps), panel.space.size)
    work = most * (_BYTES_PER_VALUE * steps + _BYTES_PER_LOCATION)
    needs = Needs.usual("model", "fill", seasons=seasons.number, work=work).plus(
        reach=patches.reach,
        far_bytes=itemsize * steps,
        exchanged_bytes=itemsize * steps,
        scratch_per_location=(5 * itemsize + 6) * steps,
    )
    return plan_with_tiles(engine, panel, links, needs, patches.cores)


def fill_carefully(run: Run, task: Task, level: float) -> tuple[Filled, Tally]:
    shared = find_baselines(run, _share, task)[1]
    task = task._replace(limits=shared.survey.limits())
    modelled = run.map("model", _model, task, shared.values, shared.numbers)
    tally = modelled.tally.value
    filled = run.map("fill", _fill, task, modelled.guessed, modelled.levels, tally.multiples(level))
    return filled, tally


def _share(tile: Tile, series: Series, task: Task) -> _Shared:
    return _Shared(survey(tile, series, task), SentFar(series.values), SentFar(tile.locations))


def _model(
    tile: Tile, task: Task, values: SentFar[np.ndarray], numbers: SentFar[np.ndarray]
) -> _Modelled:
    # In the order of their numbers, the locations are the same however the input was read.
    order = np.argsort(tile.with_surroundings(numbers, tile.locations))
    rank, links = np.argsort(order), tile.surrounding_weights
    own = rank[: tile.size]
    gappy = Gappy(tile.with_surroundings(values, tile.read())[order], tile.seasons, task)
    weights = csr_array((links.data, rank[links.indices], links.indptr), links.shape)[order]
    levels = np.where(gappy.gaps, np.nan, 0).astype(gappy.levels.dtype)
    error, kind = np.zeros(levels.shape, np.float32), np.zeros(levels.shape, np.uint8)

    def put(rows: np.ndarray, guess: Guess) -> None:
        which, times = np.nonzero(gaps := gappy.gaps[rows])
        at, guess = (rows[which], times), guess.at(gaps)
        levels[at] = guess.mean
        error[at], kind[at] = gappy.doubt(guess, rows, gaps)

    tally, constant = Tally.empty(), np.flatnonzero(gappy.gaps.any(axis=1) & ~gappy.usable)
    put(constant, gappy.quick(weights).guess(constant))
    if (gappy.gaps[own].any(axis=1) & gappy.usable[own]).any():
        put(*_guess_patch(gappy, weights, own, tally))
    beyond = _shares(links)[: tile.size, tile.size :] @ levels[rank[tile.size :]]
    guessed = _Guessed(levels[own], error[own], kind[own], beyond.astype(levels.dtype))
    return _Modelled(Kept(guessed), Sent(guessed.levels), Summed(tally))


def _guess_patch(
    gappy: Gappy, weights: csr_array, own: np.ndarray, tally: Tally
) -> tuple[np.ndarray, Guess]:
    """The rows of the patch and its margin, and their guess. The tally gains the patch's holes."""
    usable = np.flatnonzero(gappy.usable)
    rows = usable[members(hops_from(weights, own)[usable], gappy.levels.shape[1])]
    seen = gappy.seen()[rows]

    def trial(design: Holes) -> Trial:
        holes = np.zeros_like(gappy.gaps)
        holes[rows] = design.among(seen, gappy.gaps[rows], rows)
        quick = gappy.quick(weights, holes)
        return Trial(holes[rows], quick.baselines(rows), quick.guess(rows))

    quick, hops = gappy.quick(weights), hops_between(weights, rows)
    patch = Patch(
        gappy.levels[rows], quick.baselines(rows), gappy.spread(rows), gappy.series.seasons, hops
    )
    first = quick.guess(rows)
    del quick
    designs = Holes.trials(GapCounts.of(seen, gappy.gaps[rows]))
    guess, tried = careful_guesses(patch, first, map(trial, designs))
    for holes, attempt in tried:
        counted = holes & np.isin(rows, own)[:, None]  # The margin's holes are other patches'.
        gappy.score(tally, attempt.at(counted[holes]), rows, counted)
    return rows, guess


def _shares(weights: csr_array) -> csr_array:
    """W's sizes, with rows that sum to one. Links keep their order, and so sums their rounding."""
    sizes = csr_array((np.abs(weights.data), weights.indices, weights.indptr), weights.shape)
    sizes.data = sizes.data / np.repeat(sizes @ np.ones(sizes.shape[1]), np.diff(sizes.indptr))
    return sizes


def _fill(
    tile: Tile, task: Task, kept: Kept[_Guessed], sent: Sent[np.ndarray], multiples: np.ndarray
) -> Filled:
    guessed = tile.own(kept)
    gaps = guessed.kind > 0
    levels = guessed.levels + _joining(tile, guessed, sent)
    filled, doubt = (
        Filled.unchanged(tile.read(), gaps),
        Doubt(guessed.error[gaps], guessed.kind[gaps]),
    )
    filled.put(np.arange(tile.size), levels[gaps], doubt.reach(multiples), task)
    return filled


def _joining(tile: Tile, guessed: _Guessed, sent: Sent[np.ndarray]) -> np.ndarray:
    """What to add to the guesses so that they meet those of the next patches without a step.

    Where two patches guessed differently at the same gap, each goes half way. That change fades
    inwards from neighbour to neighbour, and is zero at observed values.
    """
    change = np.zeros(guessed.levels.shape)
    if tile.size_with_halo == tile.size:
        return change
    theirs, shares = (
        np.empty((tile.size_with_halo, tile.steps), guessed.levels.dtype),
        _shares(tile.weights),
    )
    tile.fill_halo(sent, theirs)
    beyond = (shares[:, tile.size :] @ theirs[tile.size :]).astype(theirs.dtype)
    push, inside = np.nan_to_num(beyond - guessed.beyond) / 2, shares[:, : tile.size]
    free = guessed.error > 0
    for _ in range(_JOINING_ROUNDS):
        change = free * (push + inside @ change)
    return change
