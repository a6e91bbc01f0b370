"""Storing the weights matrix W in an xarray Dataset, and getting it back.

A fit's result and a simulated panel carry their W, so that forecasts and diagnostics need no
separate weights file. A sparse W is stored as three variables: row, column and value. A latent W,
which is estimated from the series' correlations, is dense, and is stored in the factored form
D(scale)(N N' − I), where the rows of N are the centred series scaled to unit length.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from zarr.codecs import Crc32cCodec

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import digest
from sdpd_dask.kernels.dynamics.solvers import Latent, Operator
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.matrix import from_links, link_rows, refuse_too_many

NAMES = ("weights_row", "weights_column", "weights_value")
#: The variables of a sparse W and those of a latent W.
CARRIED = (*NAMES, "weights_scale", "weights_factor")


def _grid_digest(dataset: xr.Dataset, dims: list[str]) -> str:
    """A hash of the locations' labels, which shows whether they were later cut or reordered."""
    labels = [dataset[dim].to_numpy() for dim in dims if dim in dataset.coords]
    return digest(*(v.astype(float) if v.dtype.kind in "iuf" else v.astype(object) for v in labels))


def numbering(space: Space) -> dict[str, Any]:
    """The attributes that record how W's rows are numbered, for `location_dims` to check."""
    return {
        "comment": "Locations are numbered in row-major order of location_dims.",
        "location_dims": ",".join(space.dims),
        "location_count": space.size,
        "location_sha256": _grid_digest(space.coords, list(space.dims)),
    }


def weights_variables(matrix: csr_array, space: Space) -> dict[str, xr.Variable]:
    return link_variables(link_rows(matrix), matrix.indices, matrix.data, space)


def link_variables(rows: Any, columns: Any, values: Any, space: Space) -> dict[str, xr.Variable]:
    about = {"long_name": "non-zero entries of the spatial matrix W"} | numbering(space)
    return {
        "weights_row": xr.Variable("link", rows, {"long_name": "row of W"}),
        "weights_column": xr.Variable("link", columns, {"long_name": "column of W"}),
        "weights_value": xr.Variable("link", values, about),
    }


def with_weights_aside(dataset: xr.Dataset) -> xr.Dataset:
    """Make W's variables coordinates, or `where` and arithmetic would broadcast them over maps."""
    return dataset.set_coords([name for name in CARRIED if name in dataset.data_vars])


def latent_variables(factor: Any, scale: np.ndarray, space: Space) -> dict[str, xr.Variable]:
    about = {"long_name": "row scale of the latent W = D(scale)(N N' - I)"} | numbering(space)
    plain = {"sdpd_codecs": [Crc32cCodec()]}  # Its digits are noise, and would not compress.
    return {
        "weights_scale": xr.Variable("weights_location", scale, about),
        "weights_factor": xr.Variable(
            ("weights_location", "weights_step"), factor, {"long_name": "N of the latent W"}, plain
        ),
    }


def location_dims(dataset: xr.Dataset) -> list[str]:
    """The dataset's dimensions of space. An error if the locations no longer match W's rows."""
    names = [name for name in ("weights_value", "weights_scale", "transition") if name in dataset]
    if not isinstance(dataset, xr.Dataset) or not names:
        raise InputError("this carries no W: give a whole result of fit, or of simulate")
    attrs = dataset[names[0]].attrs
    dims = str(attrs["location_dims"]).split(",")
    size = int(np.prod([dataset.sizes.get(dim, 0) for dim in dims]))
    if size != attrs["location_count"] or _grid_digest(dataset, dims) != attrs["location_sha256"]:
        raise InputError(
            "the locations were cut or reordered since W was stored: use the dataset as it came"
        )
    return dims


def weights_operator(dataset: xr.Dataset) -> Operator:
    """The W that a dataset carries: a sparse matrix, or a latent W in its factored form."""
    size = int(np.prod([dataset.sizes[dim] for dim in location_dims(dataset)]))
    if "transition" in dataset:
        raise InputError("a VAR has no W: see transition_matrix")
    if "weights_value" in dataset:
        rows, columns, values = (dataset[name].to_numpy() for name in NAMES)
        return from_links(rows, columns, values, size)
    if "weights_factor" not in dataset:
        raise InputError("this latent W was too large to keep in memory: fit again with an output")
    factor = dataset["weights_factor"].data
    if factor.shape[1] > size:  # With T > p, a square factor has the same N N'.
        factor = np.transpose(np.linalg.qr(np.asarray(factor).T, mode="r"))
    return Latent(factor, dataset["weights_scale"].to_numpy())


def as_sparse(weights: Operator) -> csr_array:
    """W as a sparse matrix. A latent W is multiplied out, which takes p² entries."""
    if not isinstance(weights, Latent):
        return weights
    refuse_too_many(weights.shape[0] ** 2, "forming the latent matrix")
    factor = np.asarray(weights.factor)
    dense = (weights.scale[:, None] * factor) @ factor.T
    np.fill_diagonal(dense, 0)
    return csr_array(dense)
