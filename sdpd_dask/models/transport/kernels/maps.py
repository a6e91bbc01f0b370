"""From the transport model's coefficients to its maps: memory, exchange, drift and velocity.

Each map comes with every time block's influence on it. The scores are pooled over locations before
they are squared, so the standard errors allow for errors that are correlated across locations.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from sdpd_dask.kernels.design import INFLUENCE
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.transport.kernels.bias import BiasTable
from sdpd_dask.models.transport.kernels.regression import (
    BlockScores,
    OwnFit,
    SideFit,
    standard_errors,
)

#: The maps that are velocities. `drift_x` and `drift_y` are not: they include the decay.
VELOCITIES = ("drift_east", "drift_north", "velocity_x", "velocity_y")


class Readout(NamedTuple):
    """What turns coefficients into maps, which is the same at all locations."""

    bias: BiasTable
    #: The share of a series' degrees of freedom that its baseline leaves.
    kept: float
    #: How many coefficients a location takes from its own series.
    fitted: int
    #: The length of a time step, in the units of `e_folding_time`.
    step: float
    with_influence: bool


@np.errstate(all="ignore")
def maps_of(
    own: OwnFit,
    sides: SideFit,
    scores: BlockScores,
    shortness: np.ndarray,
    moves: Mapping[str, np.ndarray],
    readout: Readout,
) -> Estimates:
    """The maps and their standard errors, from `scores` whose `of_sides` have been pooled.

    `moves` gives, for each map of drift or velocity, how far an anomaly goes from each side, as
    (n, K). `shortness` is how many times shorter than the panel's a location's own record is.
    """
    # Each map is a sum of the b, and each own coefficient has a part that is. One product gives
    # the influence on all those sums, as (n, sums, blocks).
    moves = {"exchange": np.ones_like(sides.b), **moves}
    sums = np.hstack([np.stack([*moves.values()], axis=1), own.slopes[..., 1:]])
    on_sums = sums @ sides.inverse @ scores.of_sides.mT
    on_own = scores.of_own.mT - on_sums[:, len(moves) :]
    own_slope = own.slopes[:, 0, 0]
    bias = readout.bias.to_add(own_slope, own.unexplained(sides.b)) * np.minimum(shortness, 8)
    # As in Kilian (1998), the correction alone never takes the memory to one or more.
    memory = scores.coefficients[:, 0]
    memory = memory + np.minimum(bias, 0.9 * np.maximum(1 - memory, 0))
    on_memory = on_own[:, 0] * readout.bias.stretch(own_slope)[:, None]

    def error_of(influence: np.ndarray) -> np.ndarray:
        return standard_errors(influence, scores.blocks, readout.kept - readout.fitted / own.pairs)

    maps = {"memory": (memory, on_memory)}
    # An anomaly decays by the memory m as it drifts, so its centre moves by drift / m a step. One
    # that does not clearly outlast a step has no velocity, and no time in which it fades.
    margin = 2 * error_of(on_memory)
    lasting = np.where(memory > margin, memory, np.nan)
    for k, (name, distances) in enumerate(moves.items()):
        value, influence = np.vecdot(sides.b, distances), on_sums[:, k]
        if name in VELOCITIES:
            value = value / lasting
            influence = (influence - value[:, None] * on_memory) / lasting[:, None]
        known = np.where(distances.any(axis=1), 1, np.nan)  # Or no neighbour lies that way.
        maps[name] = value * known, influence * known[:, None]
    # Where the memory may well be one, that time has no upper bound.
    rate = np.where(lasting + margin < 1, -np.log(lasting), np.nan)
    maps["e_folding_time"] = (
        readout.step / rate,
        on_memory * (readout.step / rate**2 / lasting)[:, None],
    )

    estimates = {}
    for name, (value, influence) in maps.items():
        estimates[name], estimates[f"{name}_se"] = value, error_of(influence)
    if on_own.shape[1] > 1:
        is_dependent = own.inverse.diagonal(0, 1, 2)[:, 1:] == 0
        errors = np.column_stack([*map(error_of, on_own.swapaxes(0, 1)[1:])])
        estimates["beta"] = np.where(is_dependent, np.nan, scores.coefficients[:, 1:])
        estimates["beta_se"] = np.where(is_dependent, np.nan, errors)
    if readout.with_influence:
        estimates |= {name + INFLUENCE: influence for name, (_, influence) in maps.items()}
        estimates |= {"beta" + INFLUENCE: on_own[:, 1:]} if "beta" in estimates else {}
    return estimates
