"""The function `fit`."""

from collections.abc import Sequence
from typing import Any, Literal

import xarray as xr

from sdpd_dask.models.fitting import Fit
from sdpd_dask.options import FitOptions


def fit(
    data: Any,
    weights: Any = None,
    *,
    var: str | None = None,
    time_dim: str | None = None,
    model: Literal["stationary", "generalized", "classic", "var"] = "stationary",
    estimator: Literal["quadratic", "efficient"] = "quadratic",
    anomalies: Literal["month", "dayofyear", "hour"] | None = None,
    detrend: bool = False,
    normalize: Literal["auto", "l1", "l2", "none"] = "auto",
    root_selection: Literal["auto", "exact", "sketch"] = "auto",
    exog: Sequence[str] | None = None,
    effects: Literal["individual", "twoways"] = "individual",
    bias_correction: bool = True,
    output: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Fit a spatial dynamic panel model, on the active dask client or else on threads.

    With z_t = y_t − D(λ0) W y_t, the stationary model is z_t = D(λ1) z_{t−1} + ε_t.

    Parameters
    ----------
    data
        A DataArray, Dataset or DataFrame; a NumPy or dask array of shape (time, location) or
        (time, y, x); or the path, glob or URL of Zarr stores, NetCDF files or tables.
    weights
        ``"rook"``, ``"queen"``, ``"knn:8"``, ``"distance:250km"``, ``"correlation"``,
        ``"correlation:20"``; a file; or a matrix from NumPy, SciPy, sparse, pandas, xarray or
        libpysal. A VAR has none.
    var, time_dim
        The variable and its time dimension, where there is more than one candidate.
    model, estimator
        The model, and the stationary model's estimator: the paper's, or a sharper one.
    anomalies, detrend
        Seasonal means and a linear trend to remove at each location. The mean always is.
    normalize
        How W's rows are scaled, after masked and constant locations are dropped.
    root_selection
        How the quadratic's root is chosen. ``"auto"`` is exact when min(p, T) ≤ 2048.
    exog, effects, bias_correction
        The classic model's covariates (``"W*name"`` for a spatial lag), its fixed effects, and
        whether its bias of order 1/T is removed.
    output, overwrite
        A Zarr path, URL or store to write, and whether an earlier result there may be replaced.
        If it already holds the result for this input and these options, that is returned.
    **options
        The rest of ``sdpd fit --help``, with underscores: such as ``start``, ``end``, ``region``,
        ``coordinates``, ``equations``, ``threshold``, ``covariances`` and ``storage_options``.

    Returns
    -------
    xarray.Dataset
        Each λ with its standard error, ``sigma2``, ``n_obs`` and ``status`` on the input's own
        grid (scalars for the classic model), with W and what was removed from the series.

    Raises
    ------
    SdpdError
        With the cause and the remedy. An earlier result at ``output`` stays whole.
    """
    named = {name: value for name, value in locals().items() if name in FitOptions.model_fields}
    return Fit(data, weights, FitOptions.parse(named | options)).run().dataset
