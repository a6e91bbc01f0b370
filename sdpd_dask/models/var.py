"""The unrestricted VAR(1) by Yule–Walker, A* = Σ1 Σ0⁻¹, which the paper compares with."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.engine import Kept, Needs, Run, Summed, Tile
from sdpd_dask.engine.passes.baselines import Baselines, keep_anomalies
from sdpd_dask.kernels.dynamics.solvers import Pencil
from sdpd_dask.kernels.dynamics.transition import Dynamics
from sdpd_dask.kernels.series import Series, zero_gaps
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.variables import ANY_FIT, DERIVED, attributes
from sdpd_dask.weights.carried import numbering

#: A* is dense: at this size it takes 0.8 GB, and the fit several times that.
MOST_LOCATIONS = 10_000
_REMEDY = "use model='stationary', with weights='correlation' if W is unknown"


class VectorAutoregression(Model):
    title = "VAR"
    variables = ANY_FIT | {"transition": DERIVED["transition"]}
    has_weights = False

    @classmethod
    def estimator(cls, panel: Panel, options: Options, latent: bool) -> "VarYuleWalker":
        if panel.space.size > MOST_LOCATIONS:
            raise InputError(
                f"a VAR is limited to {MOST_LOCATIONS:,} locations, and there are "
                f"{panel.space.size:,}: {_REMEDY}"
            )
        return VarYuleWalker(panel.space.size)

    @cached_property
    def dynamics(self) -> Dynamics:
        transition = self.dataset["transition"].transpose("target", "source").values
        identity = Pencil.of(0, csr_array(transition.shape))
        return Dynamics(identity, np.nan_to_num(transition), self.precision)

    def why_untestable(self) -> str:
        return "This test is not defined for a VAR."


class KeptAnomalies(NamedTuple):
    kept: Kept[np.ndarray]
    absent: Summed[np.ndarray]  #: (T,) how many usable series lack each time.


class CovarianceRows(NamedTuple):
    """Rows of Σ y_t y_t' and Σ y_t y_{t−1}', and each Σ y_t² over the pairs of times."""

    lag0: np.ndarray
    lag1: np.ndarray
    now: np.ndarray


@dataclass(frozen=True)
class VarYuleWalker(Estimator[KeptAnomalies]):
    locations: int

    def needs(self, steps: int, seasons: int) -> Needs:
        rows = 16 * self.locations
        return Needs.usual("products", seasons=seasons).plus(
            bytes_per_location=2 * rows + 32 * steps, scratch_per_location=rows + 8 * steps
        )

    def first_pass(self, tile: Tile, series: Series) -> KeptAnomalies:
        kept = keep_anomalies(tile, series)
        return KeptAnomalies(kept, Summed(np.isnan(kept.value[series.status == 0]).sum(axis=0)))

    def _products(
        self, tile: Tile, anomalies: Kept[np.ndarray], times: np.ndarray, pairs: np.ndarray
    ) -> Kept[CovarianceRows]:
        own = zero_gaps(tile.own(anomalies))
        lag0, lag1 = np.empty((2, tile.size, self.locations))
        for locations, others in tile.everyone(anomalies, 1024):
            others = zero_gaps(others)
            lag0[:, locations] = (own * times) @ others.T
            lag1[:, locations] = (own[:, 1:] * pairs) @ others[:, :-1].T
        return Kept(CovarianceRows(lag0, lag1, own[:, 1:] ** 2 @ pairs))

    def estimate(self, run: Run, baselines: Baselines, first: KeptAnomalies) -> Estimated:
        whole, usable = first.absent.value == 0, run.collect(baselines.usable)
        pairs, gaps = whole[1:] & whole[:-1], not whole.all()
        times = np.r_[pairs, False] if gaps else whole
        if times.sum() <= usable.sum():
            raise InputError(
                f"a VAR needs more time steps than locations, and there are {times.sum():,} "
                f"complete steps for {usable.sum():,} locations: {_REMEDY}"
            )
        lag0, lag1, now = run.collect(
            run.map("products", self._products, first.kept, times * 1.0, pairs * 1.0, reads=False)
        )
        lag0 = lag0[among := np.ix_(usable, usable)]
        lag1 = lag1[among]
        size = np.sqrt(lag0.diagonal())
        try:
            factor = scipy.linalg.cho_factor(lag0 / np.outer(size, size))
            if np.abs(factor[0].diagonal()).min() < 1e-6:
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise InputError(
                f"the series are collinear, so a VAR is undefined: {_REMEDY}"
            ) from None
        fitted = scipy.linalg.cho_solve(factor, (lag1 / size).T).T / size

        transition = np.full((self.locations,) * 2, np.nan)
        transition[among] = fitted * (1 if gaps else pairs.sum() / (pairs.sum() - 1))
        now[usable] -= np.vecdot(fitted, lag1)
        estimates = {
            "sigma2": now / pairs.sum(),
            "n_obs": np.full(self.locations, pairs.sum(), np.int32),
            "status": np.full(self.locations, Status.ESTIMATED | Status.GAPS * gaps, np.int16),
        }
        local = estimation_pass(run, baselines, Tile.own, run.keep("found", estimates), reads=False)
        attrs = attributes("transition") | numbering(run.space)
        return Estimated(
            local, {"transition": xr.Variable(("target", "source"), transition, attrs)}
        )
