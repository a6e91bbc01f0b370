"""From the transport model's coefficients to its maps: memory, exchange, drift and velocity.

Each map comes with every time block's influence on it. The scores are pooled over locations before
they are squared, so the standard errors allow for errors that are correlated across locations.
"""

from collections.abc import Mapping

import numpy as np

from sdpd_dask.kernels.design import INFLUENCE
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.transport.kernels.regression import (
    BlockScores,
    OwnFit,
    SideFit,
    standard_errors,
)


@np.errstate(all="ignore")
def maps_of(
    own: OwnFit,
    sides: SideFit,
    scores: BlockScores,
    drifts: Mapping[str, np.ndarray],
    fitted: int,
    seconds: float,
    with_influence: bool,
) -> Estimates:
    """The maps and their standard errors, from `scores` whose `of_sides` have been pooled.

    `drifts` gives, for each map of drift, how far an anomaly moves from each side, as (n, K).
    `fitted` counts a location's own coefficients, and a time step lasts so many `seconds`.
    """
    on_b = scores.of_sides @ sides.inverse
    on_own = scores.of_own - on_b @ own.slopes[..., 1:].mT
    memory, on_memory = scores.coefficients[:, 0], on_own[..., 0]
    maps = {"memory": (memory, on_memory)}
    for name, moves in {"exchange": np.ones_like(sides.b), **drifts}.items():
        maps[name] = np.vecdot(sides.b, moves), (on_b @ moves[..., None])[..., 0]

    def error_of(influence: np.ndarray) -> np.ndarray:
        return standard_errors(influence, scores.blocks, 1 - fitted / own.pairs)

    # An anomaly decays by the memory m as it drifts, so its centre moves by drift / m a step. One
    # that does not clearly outlast a step has no velocity.
    lasting = np.where(memory > 2 * error_of(on_memory), memory, np.nan)
    for name in {"drift_east", "drift_north"} & set(maps):
        velocity, on_drift = maps[name][0] / (lasting * seconds), maps[name][1] / seconds
        maps[name] = velocity, (on_drift - velocity[:, None] * on_memory) / lasting[:, None]

    estimates = {}
    for name, (value, influence) in maps.items():
        estimates[name], estimates[f"{name}_se"] = value, error_of(influence)
    if on_own.shape[2] > 1:
        is_dependent = own.inverse.diagonal(0, 1, 2)[:, 1:] == 0
        errors = np.column_stack([*map(error_of, on_own.transpose(2, 0, 1)[1:])])
        estimates["beta"] = np.where(is_dependent, np.nan, scores.coefficients[:, 1:])
        estimates["beta_se"] = np.where(is_dependent, np.nan, errors)
    if with_influence:
        estimates |= {name + INFLUENCE: influence for name, (_, influence) in maps.items()}
        estimates |= {"beta" + INFLUENCE: on_own[..., 1:].mT} if "beta" in estimates else {}
    return estimates
