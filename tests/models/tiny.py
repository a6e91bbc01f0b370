"""An AR(1) at each location, which ignores its neighbours."""

from typing import NamedTuple

import numpy as np

from sdpd_dask.engine import Kept, Needs
from sdpd_dask.kernels.status import estimated_where
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.results.variables import SDPD


class Slopes(NamedTuple):
    lambda1: np.ndarray
    sigma2: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray


def fit_tile(tile) -> Kept[Slopes]:
    y = tile.series().own(np.arange(tile.size))
    seen = ~np.isnan(y[:, 1:] + y[:, :-1])
    now, before, pairs = np.where(seen, y[:, 1:], 0), np.where(seen, y[:, :-1], 0), seen.sum(axis=1)
    with np.errstate(invalid="ignore"):  # A masked location has no pairs, and is blanked later.
        slope = np.vecdot(now, before) / np.vecdot(before, before)
        sigma2 = np.sum((now - slope[:, None] * before) ** 2, axis=1) / pairs
    status = estimated_where(pairs > 0, ~seen.all(axis=1), np.diff(tile.weights.indptr) == 0)
    return Kept(Slopes(slope, sigma2, pairs, status))


class LeastSquares(Estimator):
    def needs(self, steps, seasons):
        return Needs.usual("slopes", seasons=seasons).plus(bytes_per_location=48 * steps)

    def estimate(self, run, baselines, first):
        return Estimated(run.map("slopes", fit_tile))


class Autoregression(Model):
    title = "AR(1)"
    variables = SDPD

    @classmethod
    def estimator(cls, panel, options, latent):
        return LeastSquares()
