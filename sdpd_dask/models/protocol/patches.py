"""Fitting a model again on a *patch*: a few clumps of locations whose series fit in memory.

The placebo and the validation of forecasts need refits, and a sample is enough for both.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, without_warnings
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Engine
from sdpd_dask.models.protocol.fitting import Fit
from sdpd_dask.models.protocol.keywords import FITTING
from sdpd_dask.models.protocol.model import Model


def refit(
    y: np.ndarray | xr.DataArray, weights: Any, options: Mapping[str, Any], engine: Engine
) -> Model | None:
    """A fit of series (locations, T) or of labelled data. None if they are too few for one."""
    data = y.T if isinstance(y, np.ndarray) else y
    with without_warnings():
        try:
            return Fit(data, weights, Options(FITTING, options)).fitted(engine)
        except InputError:
            return None


def patch_weights(links: csr_array, patch: np.ndarray, whole: np.ndarray) -> csr_array:
    """W on the patch, where a location that lacks some of its neighbours has none."""
    return csr_array(links[patch][:, patch] * whole[:, None])


def patch_of(links: csr_array, usable: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many locations in a few connected clumps, and which have all their neighbours."""
    degrees = np.diff(links.indptr)
    seeds = np.random.default_rng(0).permutation(np.flatnonzero(usable))
    inside, whole = np.zeros((2, len(usable)), bool)
    if len(numbers := np.union1d(seeds[: most + 1], links[seeds[: most + 1]].indices)) <= most:
        return numbers, usable[numbers]
    while True:
        frontier = np.flatnonzero(inside & ~whole & usable)
        if not len(frontier):
            frontier = seeds[~whole[seeds]][:12]
        room = most - np.count_nonzero(inside)
        fitting = np.count_nonzero(np.cumsum(1 + degrees[frontier]) <= room)
        frontier = frontier[: max(fitting, int(not whole.any()))]
        if not len(frontier):
            return np.flatnonzero(inside), whole[inside]
        inside[frontier] = whole[frontier] = inside[links[frontier].indices] = True
