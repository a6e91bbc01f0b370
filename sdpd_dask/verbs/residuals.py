"""The public function `residuals`: what a fitted model leaves unexplained in a panel.

`ResidualsJob` opens the fit and the data, and `models.protocol.residuals` applies the model.
"""

from typing import Any, Unpack

import xarray as xr

from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.models.protocol.residuals import keep_residuals
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.matching_data import open_data
from sdpd_dask.results.panel_store import lazy_panel
from sdpd_dask.results.provenance import Product
from sdpd_dask.results.variables import attributes
from sdpd_dask.verbs.keywords import DATA, DataKeywords
from sdpd_dask.verbs.skeleton import JobOnFit, open_selected_fit, opening_inputs


@listing_keywords
def residuals(result: Any, data: Any, **options: Unpack[DataKeywords]) -> xr.DataArray:
    """The errors ε that a fit leaves, at every time and location.

    The data are read and transformed with the same options as the fit's, and their own mean, cycle
    and trend are removed. The residuals are computed at once, into scratch space or an ``output``,
    and are read from there as they are needed. The scratch is freed when the array is.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    data
        The panel, with any covariates, on the fit's locations.

    Returns
    -------
    xarray.DataArray
        A dask array over time and space. It is NaN where a value that the equation needs is
        missing, as at the first time, and at locations that were not estimated.

    Examples
    --------
    Their variances are close to those of the simulated errors:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> errors = sdpd.residuals(result, panel.y)
    >>> round(float((errors.var("time") / panel.sigma2).compute().median()), 1)
    1.0
    """
    job = ResidualsJob(result, data, Options(DATA, options))
    if job.output is None:
        return job.run_lazily("residuals")
    return job.run().dataset["residuals"].chunk()


class ResidualsJob(JobOnFit):
    kind = "residuals"
    panel: Panel

    def __init__(self, result: Any, data: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            fit, options = open_selected_fit(result, options)
            super().__init__(fit, open_data(fit, data, options, covariates=True), options, warnings)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        (run, kept), time = keep_residuals(self.fit, self.panel, engine), self.panel.time
        values = lazy_panel(run, kept, self.fit.space.shape, float)
        attrs = attributes("residuals", self.fit.fitted_units)
        variables = {
            "residuals": self.fit.space.variable(values, attrs, time.dim),
            time.dim: time.coordinate(time.ordered),
        }
        return self.product(self.fit.labelled(variables))
