"""The generalized model's local equations, from covariances that were estimated entry by entry.

The instruments are the heaviest neighbours. W u is not among them: it is a sum over the neighbours'
neighbours, which are seldom all seen.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sdpd_dask.engine.passes.gaps import Gaps, overwrite
from sdpd_dask.engine.passes.local_instruments import NEIGHBOURS
from sdpd_dask.kernels.estimation import generalized
from sdpd_dask.kernels.estimation.entrywise import Covariances
from sdpd_dask.kernels.estimation.entrywise_design import CLEAR, EntrywiseDesign, steadied
from sdpd_dask.kernels.estimation.gap_bases import Neighbourhoods, best_covariances
from sdpd_dask.kernels.estimation.generalized import Estimates
from sdpd_dask.kernels.estimation.regression import Column, padded, quadratic_form, times
from sdpd_dask.kernels.estimation.weak_instruments import Instrumented
from sdpd_dask.kernels.series import Seasons
from sdpd_dask.kernels.status import Status

_COLUMNS = [Column(0), Column(1), *(Column(row, 1) for row in range(2 + NEIGHBOURS))]


def improve(estimates: Estimates, gaps: Gaps) -> None:
    """Replace a tile's estimates from whole neighbourhoods, where there are many gaps."""
    for rows, found in best_covariances(gaps.series, _neighbourhoods(gaps)):
        overwrite(estimates, rows, _entry_by_entry(found, gaps.series.seasons))


def _neighbourhoods(gaps: Gaps) -> Iterator[Neighbourhoods]:
    for group in gaps.groups():
        n, k = group.links.shape
        if k < 2:  # A lone neighbour is u itself, and no instrument.
            continue
        heaviest = np.argsort(-np.abs(gaps.weights.data[group.links]), kind="stable")[
            :, :NEIGHBOURS
        ]
        instruments = np.zeros((n, NEIGHBOURS, 1 + k))
        np.put_along_axis(instruments[:, :k], 1 + heaviest[..., None], 1, axis=2)
        maps = np.concatenate([gaps.y_and_u(group), instruments], axis=1)
        yield Neighbourhoods(group.members, maps)


@np.errstate(all="ignore")
def _entry_by_entry(found: Covariances, seasons: Seasons) -> Estimates:
    steps, size = len(seasons.of_step), len(found.pairs)
    design = EntrywiseDesign(found, _COLUMNS, steps)
    design.matrix, is_clear = steadied(design.matrix, np.zeros(size))
    local = Instrumented.of(design, 2, seasons.kept)
    estimates = generalized.with_covariates(local, 0, np.zeros(size, bool), steps - 1)

    # The interval and the tests take as many pairs as would make the scores so noisy without gaps.
    structural = np.column_stack([np.ones(size), -np.nan_to_num(estimates.lambda0)])
    inflation = np.zeros(size)
    for v in structural, np.tile([0.0, 1.0], (size, 1)):
        residual = padded(v, design.width) - times(local.fitted, v)
        middle, squares = design.weighted_products(residual), quadratic_form(local.b, v)
        noise = np.sum((local.whole_inverse - local.inverse) * middle, axis=(1, 2)) / local.k
        inflation = np.fmax(inflation, noise * local.pairs / squares)
        is_clear &= squares > CLEAR * np.sqrt(quadratic_form(middle, residual))
    freedom = np.minimum(local.freedom / inflation, local.freedom + steps - 1 - local.pairs)
    estimates = generalized.with_interval(estimates, replace(local, freedom=freedom))
    estimates.status[:] |= Status.WEAK.where(~is_clear & np.isfinite(estimates.lambda1))
    return estimates
