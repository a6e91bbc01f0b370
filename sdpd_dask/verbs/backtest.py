"""The public function `backtest`: score a model's forecasts on data that it has not seen.

`BacktestJob` serves it and `sdpd backtest`. The scores are computed in `forecasting.backtest`.
"""

from typing import Any, Unpack

import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.forecasting.backtest import Backtest, same_model
from sdpd_dask.models.protocol.model import open_fit
from sdpd_dask.results.matching_data import open_data, reading_options
from sdpd_dask.results.provenance import Product
from sdpd_dask.results.store import is_fit
from sdpd_dask.verbs.keywords import BACKTEST, BacktestKeywords
from sdpd_dask.verbs.skeleton import Job, opening_inputs


@listing_keywords
def backtest(
    data: Any, weights: Any = None, steps: int = 3, **options: Unpack[BacktestKeywords]
) -> xr.Dataset:
    """Fit on the early part of the data, and forecast the rest from each of its times in turn.

    Nothing from the held-out span reaches the fit, its mean and cycle, or the choice of
    forecaster. With a ``transform``, the scores are those of the transformed series.

    Parameters
    ----------
    data, weights
        As for `fit`. Or a result and then its data, to take W and the options from that result.
    steps
        The longest horizon.

    Returns
    -------
    xarray.Dataset
        ``rmse`` and ``skill`` by ``forecaster`` and ``horizon``; ``local_rmse`` and ``local_skill``
        also by location; each RMSE's ``difference`` from that of ``model``, with a 95% interval;
        and the ``coverage``, ``interval_width`` and ``interval_score`` of its intervals.
        ``model`` is what `forecast` gives, which is a learnt blend unless ``guard=False``.
        ``formula`` is the fitted model's own forecast. The rivals are ``climatology``,
        ``persistence``, ``ar1``, ``lim`` and ``arp``.

    Examples
    --------
    Skill is the share of the squared error of climatology that a forecaster saves:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> scores = sdpd.backtest(panel.y, "rook", steps=2)
    >>> scores.skill.sel(forecaster="model").round(1).values.tolist()
    [0.2, 0.1]
    """
    parsed = Options(BACKTEST, {"steps": steps, **options})
    if is_fit(data, parsed.storage_options):
        if weights is None:
            raise InputError("a backtest of a result needs the data too: give them second")
        fit, data = open_fit(data, parsed.storage_options), weights
        open_data(fit, data, parsed)
        weights, settings = same_model(fit)
        parsed = Options(
            BACKTEST, settings | reading_options(fit, data, parsed) | {"steps": steps, **options}
        )
    return BacktestJob(data, weights, parsed).run().dataset


class BacktestJob(Job):
    kind = "backtest"

    def __init__(self, data: Any, weights: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            self.backtest = Backtest(data, weights, options)
            inputs = [*self.backtest.panel.inputs, *self.backtest.fit.inputs]
            super().__init__(options, inputs, warnings)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        return self.backtest.scores(engine)
