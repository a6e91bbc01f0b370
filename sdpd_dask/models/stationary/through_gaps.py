"""The steps of `quadratic`, from covariances that were estimated entry by entry."""

from collections.abc import Iterator

import numpy as np

from sdpd_dask.engine.passes.gaps import Gaps
from sdpd_dask.kernels.estimation import entrywise_quadratic
from sdpd_dask.kernels.estimation.entrywise import Covariances
from sdpd_dask.kernels.estimation.gap_bases import Neighbourhoods, best_covariances
from sdpd_dask.kernels.estimation.moments import Estimates, roots
from sdpd_dask.kernels.estimation.standard_errors import WEAK_F
from sdpd_dask.kernels.status import Status


def estimate(gaps: Gaps) -> Iterator[tuple[np.ndarray, Estimates]]:
    """Some rows at a time with their estimates, for those that can be fitted entry by entry."""
    groups = (Neighbourhoods(group.members, gaps.y_and_u(group)) for group in gaps.groups())
    for rows, found in best_covariances(gaps.series, groups):
        yield rows, _entry_by_entry(found)


def _entry_by_entry(found: Covariances) -> Estimates:
    sums, is_clear = entrywise_quadratic.moments(found)
    candidates = roots(sums)
    lambda0, lambda1 = entrywise_quadratic.smaller_v(found, sums, candidates)

    regular = candidates.identified & ~candidates.complex
    lambda0_se, lambda1_se, sigma2, strength = entrywise_quadratic.standard_errors(
        found, sums, lambda0, lambda1, regular
    )
    lambda0[~candidates.identified] = np.nan
    # Only an exact sum of squares keeps an autocorrelation from passing one by chance.
    is_clear &= 1 - np.abs(lambda1) > lambda1_se
    status = (
        np.int16(Status.ESTIMATED | Status.GAPS)
        | Status.COMPLEX_ROOTS.where(candidates.complex)
        | Status.WEAK.where(~(regular & is_clear & (strength >= WEAK_F)))
        | Status.NONSTATIONARY.where(np.abs(lambda1) >= 1)
    )
    lambda1 = np.clip(lambda1, -1, 1)
    return Estimates(lambda0, lambda1, lambda0_se, lambda1_se, sigma2, found.pairs, status)
