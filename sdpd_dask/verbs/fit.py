"""The public function `fit`: estimate a model from a panel and a spatial matrix W.

`FitJob` serves it and the command `sdpd fit`. The job only connects two things: `skeleton.Job`
handles the output, and `models.protocol.fitting.Fit` does the estimation.
"""

import logging
from typing import Any, Unpack

import xarray as xr

from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.models.protocol.fitting import Fit
from sdpd_dask.models.protocol.several import SeveralFits
from sdpd_dask.results.loading import EAGER_BYTES
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.keywords import FIT, FitKeywords
from sdpd_dask.verbs.skeleton import Job, opening_inputs

log = logging.getLogger(__name__)


@listing_keywords
def fit(data: Any, weights: Any = None, **options: Unpack[FitKeywords]) -> xr.Dataset:
    """Fit a spatial dynamic panel model, on the active dask client or else on threads.

    With z_t = y_t − D(λ0) W y_t, the stationary model is z_t = D(λ1) z_{t−1} + ε_t.
    If ``output`` already holds the result for this input and these options, that is returned.

    Parameters
    ----------
    data
        A DataArray, Dataset or DataFrame; a NumPy or dask array of shape (time, location) or
        (time, y, x); or the path, glob or URL of Zarr stores, NetCDF files or tables.
    weights
        ``"rook"``, ``"queen"``, ``"knn:8"``, ``"distance:250km"``, ``"correlation"``,
        ``"correlation:20"``; a file; or a matrix from NumPy, SciPy, sparse, pandas, xarray or
        libpysal. A VAR has none.

    Returns
    -------
    xarray.Dataset
        Each λ with its standard error, ``sigma2``, ``n_obs`` and ``status`` on the input's own
        grid (scalars for the classic model), with W and what was removed from the series.
        With ``by`` or ``window`` it has those dimensions too. Other functions take one of its
        fits, which ``.sel`` or their option ``select`` chooses.

    Raises
    ------
    SdpdError
        With the cause and the remedy. An earlier result at ``output`` stays whole.

    Examples
    --------
    Fit a simulated grid, and compare the estimates with the truth:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> result.lambda1.dims
    ('row', 'column')
    >>> round(abs(result.lambda1 - panel.lambda1).median().item(), 2)
    0.01
    """
    return FitJob(data, weights, Options(FIT, options)).run().dataset


class FitJob(Job):
    kind = "fit"
    fit: Fit | SeveralFits

    def __init__(self, data: Any, weights: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            several = options.given_among(("by", "window", "stride"))
            self.fit = (SeveralFits if several else Fit)(data, weights, options)
            super().__init__(options, self.fit.inputs, warnings)

    def plan(self) -> Plan | None:
        return self.fit.plan(self.engine)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        if isinstance(self.fit, SeveralFits):
            return self.fit.estimate(engine, has_output=draft is not None)
        product = self.fit.estimate(engine, plan)
        factor = product.dataset.get("weights_factor")
        if draft is None and factor is not None and factor.nbytes > EAGER_BYTES:
            log.info("the latent W is as large as the panel, so only an output would keep it")
            del product.dataset["weights_factor"]
        return product
