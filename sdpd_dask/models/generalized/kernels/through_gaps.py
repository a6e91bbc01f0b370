"""The generalized model's local equations, from covariances that were estimated entry by entry.

Such covariances are noisier than their number of times suggests, and need not be positive
definite. So Fuller's estimator is used, and the interval and tests get fewer degrees of freedom.
"""

from dataclasses import replace

import numpy as np

from sdpd_dask.kernels.gaps.design import CLEAR, EntrywiseDesign, steadied
from sdpd_dask.kernels.least_squares import padded, quadratic_form, times
from sdpd_dask.kernels.status import Estimates, Status
from sdpd_dask.models.generalized.kernels.estimates import as_estimates
from sdpd_dask.models.generalized.kernels.weak_instruments import Coefficients, Instrumented


@np.errstate(all="ignore")
def estimate(design: EntrywiseDesign, kept: float) -> tuple[Estimates, Coefficients]:
    """The columns are y_t, u_t, y_{t−1}, u_{t−1} and the instruments. `kept` is `Seasons.kept`."""
    steps, size = design.steps, len(design.matrix)
    design.matrix, is_clear = steadied(design.matrix, np.zeros(size))
    local = Instrumented.of(design, 2, kept)
    found = local.fuller(terms=0)

    # How many times noisier the scores are than without gaps, in the equation of y and that of u.
    structural = np.column_stack([np.ones(size), -np.nan_to_num(found.values[:, 0])])
    inflation, excluded = np.zeros(size), local.on_all.inverse - local.on_included.inverse
    for v in structural, np.tile([0.0, 1.0], (size, 1)):
        residual = padded(v, design.width) - times(local.on_all.slopes[..., :2], v)
        middle, squares = design.weighted_products(residual), quadratic_form(local.b, v)
        noise = np.sum(excluded * middle, axis=(1, 2)) / local.k
        inflation = np.fmax(inflation, noise * local.pairs / squares)
        is_clear &= squares > CLEAR * np.sqrt(quadratic_form(middle, residual))
    freedom = np.minimum(local.freedom / inflation, local.freedom + steps - 1 - local.pairs)

    local = replace(local, freedom=freedom)
    estimates = as_estimates(found, local, np.zeros(size, bool), steps, steps - 1)
    estimates["status"] |= Status.WEAK.where(~is_clear & np.isfinite(estimates["lambda1"]))
    return estimates, found
