"""The public function `fill_gaps`: estimate the missing values of a panel.

`FillJob` serves it and the command `sdpd fill`. The methods are in `filling`.
"""

from typing import Any, Unpack

import xarray as xr

from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.machine import require_memory
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.filling.fill import Filling
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.matching_data import open_data
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.keywords import FILL, FillKeywords
from sdpd_dask.verbs.skeleton import JobOnFit, open_selected_fit, opening_inputs


@listing_keywords
def fill_gaps(result: Any, data: Any, **options: Unpack[FillKeywords]) -> xr.Dataset:
    """Fill missing values from nearby locations and times, and give an interval for each.

    Observed values are untouched. A series with fewer than 8 pairs of consecutive observations
    keeps its gaps. The data are read with the same options as the fit's. With an ``output``, they
    may be larger than memory.

    Parameters
    ----------
    result
        A fit with a sparse W, or its store. It gives W, and says which cycle and trend to allow.
    data
        The panel, on the fit's locations.

    Returns
    -------
    xarray.Dataset
        The panel under its own name (``y`` if it has none), in time order; ``filled``, which is
        true where a value was missing and has been filled; and ``lower`` and ``upper``, between
        which the true value lies with probability ``level``. The intervals are calibrated on
        observed values that were hidden for a trial, and the provenance has the error on those.

    Examples
    --------
    Hide three values, and fill them again:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> gappy = panel.y.copy()
    >>> gappy[100:103, 1, 2] = float("nan")
    >>> whole = sdpd.fill_gaps(result, gappy)
    >>> int(whole.filled.sum()), int(whole.y.isnull().sum())
    (3, 0)
    """
    return FillJob(result, data, Options(FILL, options)).run().dataset


class FillJob(JobOnFit):
    kind = "filled panel"
    panel: Panel

    def __init__(self, result: Any, data: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            fit, options = open_selected_fit(result, options)
            panel = open_data(fit, data, options)
            self._filling = Filling(fit, panel, options.method)
            # Counting the chosen method as an input makes another method's output out of date.
            method = Identity("the method", digest(self._filling.choice.method))
            super().__init__(fit, panel, options, warnings, method)
        if options.output is None:
            size = (3 * panel.source.dtype.itemsize + 1) * panel.time.steps * fit.space.size
            require_memory(2 * size, "the filled panel", "give an output")

    def plan(self) -> Plan:
        return self._filling.plan(self.engine)

    def preview(self) -> dict[str, Any]:
        """For a dry run: the plan, the method and why it was chosen, and the expected time."""
        plan, choice = self.plan(), self._filling.choice
        cores = min(plan.budget.slots, len(plan.tiling))
        return (
            plan.describe() | choice._asdict() | {"cores": cores, "seconds": choice.seconds(cores)}
        )

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        assert plan is not None
        dataset, facts = self._filling.carry_out(engine, plan, self.options.level)
        return self.product(dataset, **facts)
