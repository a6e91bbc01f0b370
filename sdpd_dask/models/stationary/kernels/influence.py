"""Each time block's influence on the paper's estimates, for the errors of regional means.

The estimator is just-identified IV with the instruments Z = (y_{t−1}, u_{t−1}), so a block's
influence is (Z'X)⁻¹ Σ Z_t e_t over its times. X holds the residual's derivatives by λ0 and λ1.
"""

import numpy as np

from sdpd_dask.kernels.design import Design, named_influence
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.stationary.kernels.covariates import contrasts_of


@np.errstate(all="ignore")
def influence(design: Design, estimates: Estimates) -> Estimates:
    """The design's columns are y_t, u_t, y_{t−1} and u_{t−1}."""
    theta = np.nan_to_num(np.column_stack([estimates["lambda0"], estimates["lambda1"]]))
    (residual, jacobian), (products, _) = contrasts_of(theta), design.products()
    (a, b), (c, d) = (products[:, 2:] @ jacobian.mT / products[:, 2:3, 2:3]).transpose(1, 2, 0)
    contrasts = np.zeros(jacobian.shape)
    contrasts[..., 2:] = (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)
    # Where Z'X is singular, λ1 is that of an autoregression of z, whose lag is its instrument.
    is_singular = np.isnan(estimates["lambda0_se"])
    contrasts[is_singular, 1] = jacobian[is_singular, 1]
    return named_influence(design.influence(residual, contrasts) / products[:, 2:3, 2:3], 2)
