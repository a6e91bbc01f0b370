"""W as variables of a Dataset: how results and simulated panels carry it."""

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.errors import InputError
from sdpd_dask.panel.panel import digest
from sdpd_dask.panel.space import Space
from sdpd_dask.weights.matrix import from_links, link_rows

NAMES = ("weights_row", "weights_column", "weights_value")


def _grid_digest(dataset: xr.Dataset, dims: list[str]) -> str:
    """Tells whether the locations are still those that W was numbered by."""
    labels = [dataset[dim].to_numpy() for dim in dims if dim in dataset.coords]
    return digest(*(v.astype(float) if v.dtype.kind in "iuf" else v.astype(object) for v in labels))


def weights_variables(matrix: csr_array, space: Space) -> dict[str, xr.Variable]:
    about = {
        "long_name": "non-zero entries of the spatial matrix W",
        "comment": "Rows and columns number the locations in row-major order of location_dims.",
        "location_dims": ",".join(space.dims),
        "location_count": space.size,
        "location_sha256": _grid_digest(space.coords, list(space.dims)),
    }
    return {
        "weights_row": xr.Variable("link", link_rows(matrix), {"long_name": "row of W"}),
        "weights_column": xr.Variable("link", matrix.indices, {"long_name": "column of W"}),
        "weights_value": xr.Variable("link", matrix.data, about),
    }


def location_dims(dataset: xr.Dataset) -> list[str]:
    return str(dataset["weights_value"].attrs["location_dims"]).split(",")


def weights_matrix(dataset: xr.Dataset) -> csr_array:
    """The spatial matrix W that a result or a simulated panel carries.

    Returns
    -------
    scipy.sparse.csr_array
        p × p, with locations numbered as in ``dataset.status.values.ravel()``. A result's W is
        the one that was fitted: unusable locations dropped, and rows normalised.
    """
    if not isinstance(dataset, xr.Dataset) or not set(NAMES) <= set(dataset.variables):
        raise InputError("this carries no W: give a whole result of fit, or of simulate")
    attrs, dims = dataset["weights_value"].attrs, location_dims(dataset)
    size = int(np.prod([dataset.sizes.get(dim, 0) for dim in dims]))
    if size != attrs["location_count"] or _grid_digest(dataset, dims) != attrs["location_sha256"]:
        raise InputError(
            "the locations were cut or reordered since W was stored: use the dataset as it came"
        )
    rows, columns, values = (dataset[name].to_numpy() for name in NAMES)
    return from_links(rows, columns, values, size)
