"""From the generalized model's coefficients, by any of its estimators, to estimates with flags."""

import numpy as np

from sdpd_dask.kernels.least_squares import WEAK_F
from sdpd_dask.kernels.status import REJECTION_LEVEL, Estimates, Status, fewest_pairs, with_status
from sdpd_dask.models.generalized.kernels.weak_instruments import Coefficients, Instrumented


@np.errstate(all="ignore")
def as_estimates(
    found: Coefficients,
    local: Instrumented | None,
    island: np.ndarray,
    steps: int,
    possible: int,
    overid_p: np.ndarray | None = None,
) -> Estimates:
    """The `local` instruments give the interval for λ0, and say whether it is weak or rejected.

    Without them nothing bounds λ0, and so it is weak. A location without gaps has `possible` usable
    times of the `steps`. `overid_p` stands in for the instruments' test of over-identification.
    """
    values, errors = found.values, np.sqrt(found.variances)
    numbers = {f"lambda{j}": values[:, j] for j in range(3)}
    numbers |= {f"lambda{j}_se": errors[:, j] for j in range(3)} | {"sigma2": found.sigma2}

    lambda0, endless = values[:, 0], np.full(len(values), np.inf)
    is_strong, (lower, upper), checked = np.zeros(len(values), bool), (-endless, endless), {}
    if local:
        is_strong = (local.first_stage_f >= WEAK_F) & np.isfinite(lambda0)
        lower, upper = local.interval()
        checked = {"overid_p": local.overidentification() if overid_p is None else overid_p}
    of_lambda0 = {"lambda0_lower": lower, "lambda0_upper": upper} | checked
    further = {name: np.where(island, np.nan, value) for name, value in of_lambda0.items()}
    if values.shape[1] > 3:
        further |= {"beta": values[:, 3:], "beta_se": errors[:, 3:]}
    if local:
        further["lambda0_p"] = np.where(island | np.isinf(upper), np.nan, local.p_of_zero())

    fewest = max(1 + values.shape[1], fewest_pairs(steps))
    return with_status(
        numbers,
        further,
        pairs=found.pairs,
        enough=(found.pairs >= fewest) & np.isfinite(values[:, 1]),
        has_gaps=found.pairs < possible,
        island=island,
        flags=Status.WEAK.where(~is_strong)
        | Status.NONSTATIONARY.where(np.abs(values[:, 1]) >= 1)
        | Status.OUTSIDE_INTERVAL.where((lambda0 < lower) | (lambda0 > upper))
        | Status.REJECTED.where(further.get("overid_p", endless) < REJECTION_LEVEL),
    )
