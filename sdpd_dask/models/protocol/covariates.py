"""The terms of the option `exog`, and the variables behind them."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.kernels.series import Series
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.panel import Panel


def covariates(exog: Sequence[str]) -> list[str]:
    """The variables behind the terms, each once."""
    return list(dict.fromkeys(term.removeprefix("W*") for term in exog))


def open_covariates(data: Any, panel: Panel, options: Options) -> list[Panel]:
    if len(set(options.exog)) < len(options.exog):
        raise InputError("exog names a term twice: give each once")
    if options.exog and isinstance(data, xr.DataArray | np.ndarray):
        raise InputError("exog names variables: give a Dataset, a long table or a file as the data")
    panels = []
    for name in covariates(options.exog):
        panels.append(other := open_panel(data, options.replace(var=name)))
        alike = (other.space.dims, other.time.steps) == (panel.space.dims, panel.time.steps)
        if not alike or name == panel.name:
            raise InputError(
                f"the covariate {name!r} must be another variable over the same dimensions"
            )
    return panels


def term_series(
    exog: Sequence[str], series: list[Series], weights: csr_array, batch: slice
) -> Iterator[np.ndarray]:
    """Each term's anomalies for a batch, from the series of the `covariates`."""
    of = dict(zip(covariates(exog), series, strict=True))
    for term in exog:
        if term.startswith("W*"):
            yield of[term[2:]].lag(weights, batch)
        else:
            yield of[term].own(np.arange(batch.start, batch.stop))
