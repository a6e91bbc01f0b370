"""The function `weights_matrix`."""

import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.weights.carried import as_sparse, weights_operator


def weights_matrix(dataset: xr.Dataset) -> csr_array:
    """The spatial matrix W that a result or a simulated panel carries.

    Returns
    -------
    scipy.sparse.csr_array
        p × p, with locations numbered as in ``dataset.y_mean.values.ravel()``. A result's W is
        the one that was fit: unusable locations dropped, and rows normalised. A latent W is
        full, and is formed only here.
    """
    return as_sparse(weights_operator(dataset))
