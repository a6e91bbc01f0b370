"""The public function `covariance`: the paper's matrices Σ0 and Σ1, between all locations.

`CovarianceJob` serves it and `sdpd covariance`. The matrix itself is computed by the engine.
"""

from typing import Any, Literal, Unpack

import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.engine.covariance import lazy_covariance
from sdpd_dask.engine.passes.correlations import refuse_too_many_pairs
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.results.provenance import Product
from sdpd_dask.results.store import create_array, write_arrays
from sdpd_dask.results.variables import attributes
from sdpd_dask.verbs.keywords import COVARIANCE, CovarianceKeywords
from sdpd_dask.verbs.skeleton import Job, opening_inputs


@listing_keywords
def covariance(
    data: Any,
    lag: Literal[0, 1] = 0,
    threshold: float | Literal["auto"] | None = None,
    **options: Unpack[CovarianceKeywords],
) -> xr.DataArray:
    """The sample covariance E y_t y_{t−lag}' between all locations, as a lazy dask array.

    The divisor is T − 1 − lag. With gaps, each entry uses the times at which both series are
    observed. A masked location's entries are NaN, or absent if there is a threshold. With an
    ``output``, it is computed into that store, chunk by chunk.

    Parameters
    ----------
    data
        Any input of `fit`.
    lag
        0 for Σ0, or 1 for Σ1.
    threshold
        Keep only the variances and the entries of at least this size, in pydata ``sparse``
        chunks. ``"auto"`` chooses the size by validation over five blocks of time, and so reads
        the data at once.

    Returns
    -------
    xarray.DataArray
        Over ``location`` (at time t) and ``other`` (at t − lag). A grid's cells are in
        row-major order, with their coordinates.

    Examples
    --------
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> sigma0 = sdpd.covariance(panel.y)
    >>> sigma0.shape
    (20, 20)
    >>> round(float(sigma0[0, 0]), 3), round(float(panel.y[:, 0, 0].var(ddof=1)), 3)
    (2.258, 2.258)
    """
    job = CovarianceJob(data, Options(COVARIANCE, {"lag": lag, "threshold": threshold, **options}))
    return job.lazy() if job.output is None else job.run().dataset["covariance"]


class CovarianceJob(Job):
    kind = "covariance"

    def __init__(self, data: Any, options: Options) -> None:
        with opening_inputs(options) as warnings:
            self.panel = open_panel(data, options)
            refuse_too_many_pairs(self.panel.space.size, "a covariance matrix")
            self.seasons = self.panel.time.seasons(options.anomalies, options.detrend)[0]
            super().__init__(options, self.panel.inputs, warnings)

    def lazy(self, dense: bool = False) -> xr.DataArray:
        """The labelled matrix, not yet computed. Zarr needs `dense` chunks, even if thresholded."""
        lag, space = self.options.lag, self.panel.space
        values, level = lazy_covariance(
            self.panel, self.seasons, lag, self.options.threshold, dense
        )
        coords = space.listed("location") | space.listed("other", prefix="other_")
        attrs = attributes("covariance", self.panel.attrs.get("units")) | {"lag": lag}
        attrs |= {} if level is None else {"threshold": level}
        return xr.DataArray(values, coords, ("location", "other"), "covariance", attrs)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        if draft is None:
            raise InputError("a covariance matrix needs an output: give the path of a Zarr store")
        array = self.lazy(dense=True)
        write_arrays(array.coords.to_dataset(), draft)
        engine.runner.require_visible(draft / "zarr.json", self.panel.source.places)
        array.data.store(create_array(draft, array), lock=False)
        facts = {
            "options": self.options.decisive(defaults=True),
            "input": self.panel.describe(),
            "cluster": engine.runner.describe(),
        }
        action = f"covariance at lag {self.options.lag} of {self.panel.identity.name}"
        return Product(array.to_dataset(), action, facts)
