"""Running the careful gap-filling method over a whole panel, in three passes.

The method (`kernels/careful.py`) models up to 2,000 locations jointly, so the panel is cut into
patches, and each patch is one tile. The first pass shares each tile's values with the tiles around
it. The second imputes the gaps of each patch and of a margin around it. The third smooths the
differences at the patches' borders, and writes the values with their intervals.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Engine, Kept, Needs, Plan, Run, Sent, SentFar, Summed, Tile
from sdpd_dask.engine.fixed_tiles import plan_with_tiles
from sdpd_dask.engine.passes.baselines import find_baselines
from sdpd_dask.filling.kernels.calibration import Tally, Uncertainty
from sdpd_dask.filling.kernels.careful import HoleTrial, Patch, careful_guesses
from sdpd_dask.filling.kernels.holes import GapCounts, Holes
from sdpd_dask.filling.kernels.ordering import hops_between, hops_from
from sdpd_dask.filling.kernels.quick import Imputation
from sdpd_dask.filling.patches import Patches, members, patch_locations
from sdpd_dask.filling.values import Filled, FillRules, Gappy, Survey, survey
from sdpd_dask.kernels.scaling import absolute, normalized
from sdpd_dask.kernels.series import Seasons, Series
from sdpd_dask.panel.panel import Panel

#: What a patch's task holds for each of its values, and for each location's regression.
_BYTES_PER_VALUE, _BYTES_PER_LOCATION = 230, 50_000
#: The number of iterations that spread a difference between two patches into both.
_JOINING_ROUNDS = 20


class _PatchInputs(NamedTuple):
    survey: Survey
    values: SentFar[np.ndarray]
    numbers: SentFar[np.ndarray]


class _Guessed(NamedTuple):
    """Arrays of (locations, T), which are zero off the gaps."""

    levels: np.ndarray
    error: np.ndarray
    kind: np.ndarray
    #: The weighted sum of this patch's imputations for the location's neighbours in other patches.
    beyond: np.ndarray


class _Modelled(NamedTuple):
    guessed: Kept[_Guessed]
    levels: Sent[np.ndarray]
    tally: Summed[Tally]


def plan_patches(engine: Engine, panel: Panel, links: csr_array, seasons: Seasons) -> Plan:
    """A plan whose tiles are the patches."""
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


def fill_carefully(run: Run, rules: FillRules, level: float) -> tuple[Filled, Tally]:
    """Run the passes. Returns the filled panel, and the errors on the holes."""
    shared = find_baselines(run, _share, rules)[1]
    rules = rules._replace(limits=shared.survey.limits())
    modelled = run.map("model", _model, rules, shared.values, shared.numbers)
    tally = modelled.tally.value
    multiples = tally.multiples(level)
    return run.map("fill", _fill, rules, modelled.guessed, modelled.levels, multiples), tally


def _share(tile: Tile, series: Series, rules: FillRules) -> _PatchInputs:
    values, numbers = SentFar(series.values), SentFar(tile.locations)
    return _PatchInputs(survey(tile, series, rules), values, numbers)


def _model(
    tile: Tile, rules: FillRules, values: SentFar[np.ndarray], numbers: SentFar[np.ndarray]
) -> _Modelled:
    """The second pass: impute the gaps of one patch, and tally its errors on holes."""
    # In the order of their numbers, the locations are the same however the input was read.
    order = np.argsort(tile.with_surroundings(numbers, tile.locations))
    rank, links = np.argsort(order), tile.surrounding_weights
    own = rank[: tile.size]
    gappy = Gappy(tile.with_surroundings(values, tile.read())[order], tile.seasons, rules)
    weights = csr_array((links.data, rank[links.indices], links.indptr), links.shape)[order]
    levels = np.where(gappy.gaps, np.nan, 0).astype(gappy.levels.dtype)
    error, kind = np.zeros(levels.shape, np.float32), np.zeros(levels.shape, np.uint8)

    def put(rows: np.ndarray, guess: Imputation) -> None:
        which, times = np.nonzero(gaps := gappy.gaps[rows])
        at, guess = (rows[which], times), guess.at(gaps)
        levels[at] = guess.mean
        error[at], kind[at] = gappy.uncertainty(guess, rows, gaps)

    tally, constant = Tally.empty(), np.flatnonzero(gappy.gaps.any(axis=1) & ~gappy.usable)
    put(constant, gappy.quick(weights).guess(constant))
    if (gappy.gaps[own].any(axis=1) & gappy.usable[own]).any():
        put(*_guess_patch(gappy, weights, own, tally))
    beyond = normalized(absolute(links), "l1")[: tile.size, tile.size :] @ levels[rank[tile.size :]]
    guessed = _Guessed(levels[own], error[own], kind[own], beyond.astype(levels.dtype))
    return _Modelled(Kept(guessed), Sent(guessed.levels), Summed(tally))


def _guess_patch(
    gappy: Gappy, weights: csr_array, own: np.ndarray, tally: Tally
) -> tuple[np.ndarray, Imputation]:
    """The rows of the patch and its margin, and their imputation. Adds its holes to `tally`."""
    usable = np.flatnonzero(gappy.usable)
    rows = usable[members(hops_from(weights, own)[usable], gappy.levels.shape[1])]
    seen = gappy.seen()[rows]

    def trial(layout: Holes) -> HoleTrial:
        holes = np.zeros_like(gappy.gaps)
        holes[rows] = layout.among(seen, gappy.gaps[rows], rows)
        quick = gappy.quick(weights, holes)
        return HoleTrial(holes[rows], quick.baselines(rows), quick.guess(rows))

    quick, hops = gappy.quick(weights), hops_between(weights, rows)
    spread, seasons = gappy.series.spread[rows], gappy.series.seasons
    patch = Patch(gappy.levels[rows], quick.baselines(rows), spread, seasons, hops)
    first = quick.guess(rows)
    del quick
    layouts = Holes.trials(GapCounts.of(seen, gappy.gaps[rows]))
    guess, tried = careful_guesses(patch, first, map(trial, layouts))
    for holes, attempt in tried:
        counted = holes & np.isin(rows, own)[:, None]  # The margin's holes are other patches'.
        gappy.score(tally, attempt.at(counted[holes]), rows, counted)
    return rows, guess


def _fill(
    tile: Tile,
    rules: FillRules,
    kept: Kept[_Guessed],
    sent: Sent[np.ndarray],
    multiples: np.ndarray,
) -> Filled:
    """The third pass: the tile's values with their gaps filled, and the intervals."""
    guessed = tile.own(kept)
    gaps = guessed.kind > 0
    levels = guessed.levels + _joining(tile, guessed, sent)
    filled = Filled.unchanged(tile.read(), gaps)
    uncertainty = Uncertainty(guessed.error[gaps], guessed.kind[gaps])
    filled.put(np.arange(tile.size), levels[gaps], uncertainty.reach(multiples), rules)
    return filled


def _joining(tile: Tile, guessed: _Guessed, sent: Sent[np.ndarray]) -> np.ndarray:
    """The correction (locations, T) that removes steps in the imputations at a patch's border.

    Where two patches imputed the same gap differently, each goes half way. That change fades
    inwards from neighbour to neighbour, and is zero at observed values.
    """
    change = np.zeros(guessed.levels.shape)
    if tile.size_with_halo == tile.size:
        return change
    theirs = np.empty((tile.size_with_halo, tile.steps), guessed.levels.dtype)
    shares = normalized(absolute(tile.weights), "l1")
    tile.fill_halo(sent, theirs)
    beyond = (shares[:, tile.size :] @ theirs[tile.size :]).astype(theirs.dtype)
    half_difference, inside = np.nan_to_num(beyond - guessed.beyond) / 2, shares[:, : tile.size]
    free = guessed.error > 0
    for _ in range(_JOINING_ROUNDS):
        change = free * (half_difference + inside @ change)
    return change
