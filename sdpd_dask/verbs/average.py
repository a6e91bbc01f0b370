"""The public function `average`: the mean of a fit's maps over regions, with its standard error.

`AverageJob` serves it and `sdpd average`. The arithmetic is in `inference.means`.
"""

from typing import Any, Unpack

import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.inference.estimates import carried_cautions, degrees_of_freedom
from sdpd_dask.inference.means import Averaging, average_of
from sdpd_dask.inference.regions import Regions
from sdpd_dask.models.protocol.influence import why_no_influence
from sdpd_dask.results.matching_data import fitted_data
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.keywords import AVERAGE, AverageKeywords
from sdpd_dask.verbs.skeleton import JobOnFit, open_selected_fit, opening_inputs


@listing_keywords
def average(
    result: Any, regions: Any = None, data: Any = None, **options: Unpack[AverageKeywords]
) -> xr.Dataset:
    """The mean of each of a fit's estimates in each region, with an error that holds.

    The mean is over the trusted locations, and is weighted by area where areas are known. Its
    standard error allows for any correlation between locations, and takes as long as the fit did.

    Parameters
    ----------
    result
        A fit of the stationary, generalized or transport model, or its store.
    regions
        A DataArray of labels over space, in which NaN or empty text is no region; polygons; a
        mapping from the locations' ids to regions; or a file of any of these. By default there is
        one mean, of all locations.
    data
        The data of the fit. By default its own files, if they are still in place on a local disk.

    Returns
    -------
    xarray.Dataset
        Over ``region``, if there are regions: each estimate under its own name, with ``_se`` and
        the 95% interval's ``_lower`` and ``_upper``; and ``n_locations``. A region without a
        trusted location has NaN.

    Examples
    --------
    >>> import xarray as xr
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook", model="transport")
    >>> sides = xr.where(result.column < 2, "west", "east")
    >>> means = sdpd.average(result, sides, panel.y)
    >>> means.n_locations.to_series().to_dict(), means.memory_se.dims
    ({'east': 12, 'west': 8}, ('region',))
    """
    return AverageJob(result, regions, data, Options(AVERAGE, options)).run().dataset


class AverageJob(JobOnFit):
    kind = "average"

    def __init__(self, result: Any, regions: Any, data: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            fit, options = open_selected_fit(result, options)
            if reason := why_no_influence(fit):
                raise InputError(reason)
            self.regions = Regions.open(regions, fit.space, options)
            panel = fitted_data(fit, data, options)
            super().__init__(fit, panel, options, warnings, self.regions.identity)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        assert self.panel is not None
        cautions = carried_cautions({"the fit": self.fit})
        averaging = Averaging([self.fit], self.regions)
        return self.product(
            average_of(self.fit, self.panel, averaging, engine),
            by_area=averaging.is_by_area,
            degrees_of_freedom=degrees_of_freedom(self.fit),
            cautions=cautions,
        )
