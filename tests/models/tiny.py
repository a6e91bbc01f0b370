"""An AR(1) at each location, which ignores its neighbours."""

import numpy as np

from sdpd_dask.engine import Needs
from sdpd_dask.kernels.design import Column, SeriesDesign
from sdpd_dask.kernels.least_squares import regress
from sdpd_dask.kernels.status import Status, with_status
from sdpd_dask.models.protocol.designs import Equation, collected, local_designs
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.results.variables import SDPD


class OwnLag(Equation):
    def from_series(self, rows, gaps):
        return SeriesDesign(self.series.own(rows)[None], [Column(0), Column(0, lag=1)])


def estimate(design, island):
    products, pairs = design.products()
    fit = regress(products, 1, 2)
    slope, sigma2 = fit.slopes[:, 1, 0], fit.residual[:, 0, 0] / np.maximum(pairs, 1)
    return with_status(
        {"lambda1": slope, "sigma2": sigma2},
        pairs=pairs,
        enough=pairs > 2,
        has_gaps=pairs < design.steps - 1,
        island=island,
        flags=Status.NONSTATIONARY.where(np.abs(slope) >= 1),
    )


def estimate_tile(tile):
    designs = local_designs(OwnLag(tile))
    return collected(tile.size, ((rows, estimate(d, tile.islands[rows])) for rows, d in designs))


class LeastSquares(Estimator):
    def needs(self, steps, seasons):
        return Needs.usual("estimate", seasons=seasons, work=1 << 22)

    def estimate(self, run, baselines, first):
        return Estimated(estimation_pass(run, baselines, estimate_tile))


class Autoregression(Model):
    title = "AR(1)"
    variables = SDPD

    @classmethod
    def estimator(cls, panel, options, latent):
        return LeastSquares()
