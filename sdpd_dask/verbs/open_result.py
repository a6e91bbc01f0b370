"""The public function `open_result`: read a stored result, after checking that it is whole."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from sdpd_dask.base.storage import Place
from sdpd_dask.results.store import as_result


def open_result(store: Any, *, storage_options: Mapping[str, Any] | None = None) -> xr.Dataset:
    """Open a stored result, refusing one that is unfinished, damaged or foreign.

    Parameters
    ----------
    store
        The path, URL or Zarr store that was the ``output`` of `fit`, `forecast` or any other job.
    storage_options
        Passed to fsspec for a URL.

    Returns
    -------
    xarray.Dataset
        In memory up to 524,288 locations, and above that read as it is used. A seasonal cycle or
        a latent W over 256 MiB is always a dask array.

    Examples
    --------
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook", output="fit.zarr")
    >>> sdpd.open_result("fit.zarr").lambda0.equals(result.lambda0)
    True
    """
    return as_result(Place.of(store, storage_options), kinds=())[0]
