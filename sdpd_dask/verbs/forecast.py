"""The public function `forecast`: predict the times that follow the data, with intervals.

`ForecastJob` serves it and `sdpd forecast`. The forecasts are computed in `forecasting.forecast`.
"""

from typing import Any, Unpack

import xarray as xr

from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.forecasting.forecast import Forecast
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.keywords import FORECAST, ForecastKeywords
from sdpd_dask.verbs.skeleton import JobOnFit, open_selected_fit, opening_inputs


@listing_keywords
def forecast(
    result: Any, data: Any, steps: int = 1, **options: Unpack[ForecastKeywords]
) -> xr.Dataset:
    """Forecast from the last time of the data, with any model.

    By default (``guard=True``) the forecast combines the model's own formula with regressions on
    several lags, wider neighbourhoods and large-scale patterns, weighted by how well each forecast
    past data that it had not seen. On smooth fields the formula alone, ``guard=False``, is far
    worse than an AR(1). The data are read with the same options as the fit's.

    Parameters
    ----------
    result
        What `fit` returned, or its store.
    data
        The panel up to now, on the fit's locations. It may run past the fit's span. With a stored
        ``forecaster``, only its last 24 steps are read.
    steps
        How far ahead.

    Returns
    -------
    xarray.Dataset
        ``forecast``, ``lower`` and ``upper`` over the future times and the grid, with the mean,
        cycle and trend put back, and any transform undone. The provenance records the combination.

    Examples
    --------
    Forecast the last three times from the earlier ones, and count the outcomes that lie inside
    their 90% intervals:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000, errors="independent")
    >>> past = panel.y[:-3]
    >>> ahead = sdpd.forecast(sdpd.fit(past, "rook"), past, steps=3)
    >>> ahead.time.values.tolist()
    [1997, 1998, 1999]
    >>> inside = (ahead.lower < panel.y) & (panel.y < ahead.upper)
    >>> 0.8 < inside.mean().item() < 1
    True
    """
    return ForecastJob(result, data, Options(FORECAST, {"steps": steps, **options})).run().dataset


class ForecastJob(JobOnFit):
    kind = "forecast"

    def __init__(self, result: Any, data: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            fit, options = open_selected_fit(result, options)
            self.forecast = Forecast(fit, data, options)
            super().__init__(fit, self.forecast.panel, options, warnings, *self.forecast.inputs)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        dataset, guard = self.forecast.compute(engine)
        return self.product(dataset, guard=guard)
