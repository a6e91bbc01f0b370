"""Running the quick gap-filling method over a whole panel, in three passes.

The first pass counts the gaps. The second hides some observed values (the holes) and measures the
errors in imputing them. The third fills the gaps, with intervals calibrated by those errors. The
method (`kernels/quick.py`) needs only direct neighbours, so any tiling serves.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from sdpd_dask.engine import Engine, Needs, Plan, Run, Summed, Tile
from sdpd_dask.engine.passes.baselines import find_baselines
from sdpd_dask.filling.kernels.calibration import Tally
from sdpd_dask.filling.kernels.holes import Holes
from sdpd_dask.filling.values import Filled, FillRules, Gappy, survey
from sdpd_dask.kernels.series import Seasons, batches
from sdpd_dask.panel.panel import Panel


def plan_tiles(engine: Engine, panel: Panel, links: csr_array, seasons: Seasons) -> Plan:
    steps, itemsize = panel.time.steps, panel.source.dtype.itemsize
    needs = Needs.usual("try", "fill", seasons=seasons.number, work=1 << 24).plus(
        bytes_per_location=(4 * itemsize + 11) * steps,
        scratch_per_location=(3 * itemsize + 1) * steps,
    )
    return engine.plan(panel, links, needs)


def fill_quickly(run: Run, rules: FillRules, level: float) -> tuple[Filled, Tally]:
    """Run the passes. Returns the filled panel, and the errors on the holes."""
    found = find_baselines(run, survey, rules)[1]
    rules, tally = rules._replace(limits=found.limits()), Tally.empty()
    if found.counts.value.missing.any():
        tally = run.map("try", _try, rules, Holes.trials(found.counts.value)).value
    return run.map("fill", _fill, rules, tally.multiples(level)), tally


def _batches_with(marks: np.ndarray) -> Iterator[np.ndarray]:
    """Batches of the rows that have any True in `marks`."""
    rows = np.flatnonzero(marks.any(axis=1))
    return (rows[batch] for batch in batches(len(rows), marks.shape[1]))


def _try(tile: Tile, rules: FillRules, trials: tuple[Holes, ...]) -> Summed[Tally]:
    gappy, tally = Gappy(tile.read(halo=True), tile.seasons, rules), Tally.empty()
    for trial in trials:
        holes = trial.among(gappy.seen(), gappy.gaps, tile.locations_with_halo)
        quick = gappy.quick(tile.weights, holes)
        for rows in _batches_with(holes[: tile.size]):
            gappy.score(tally, quick.guess(rows).at(holes[rows]), rows, holes[rows])
    return Summed(tally)


def _fill(tile: Tile, rules: FillRules, multiples: np.ndarray) -> Filled:
    gappy = Gappy(stored := tile.read(halo=True), tile.seasons, rules)
    gaps, quick = gappy.gaps[: tile.size], gappy.quick(tile.weights)
    filled = Filled.unchanged(stored[: tile.size], gaps)
    for rows in _batches_with(gaps):
        guess = quick.guess(rows).at(gaps[rows])
        uncertainty = gappy.uncertainty(guess, rows, gaps[rows])
        filled.put(rows, guess.mean, uncertainty.reach(multiples), rules)
    return filled
