"""The public function `weights_matrix`: rebuild W from the arrays in which a result stores it."""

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

    Examples
    --------
    A corner of the grid has two neighbours:

    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> result = sdpd.fit(panel.y, "rook")
    >>> corner = sdpd.weights_matrix(result)[[0]]
    >>> corner.indices.tolist(), corner.data.tolist()
    ([1, 5], [0.5, 0.5])
    """
    return as_sparse(weights_operator(dataset))
