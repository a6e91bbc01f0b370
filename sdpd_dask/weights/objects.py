"""Reading W from an object in memory: an array, a DataFrame, a result, or libpysal's weights.

`resolve` calls `from_object` for a `weights` argument that is neither a rule nor a file. Objects of
optional libraries are recognised by their attributes, so those libraries are never imported.
"""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

from sdpd_dask.base.errors import InputError, some
from sdpd_dask.base.storage import reading
from sdpd_dask.panel.readers.tables.ids import as_ids, positions
from sdpd_dask.panel.sources import dense
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.carried import as_sparse, location_dims, weights_operator
from sdpd_dask.weights.supplied import Supplied


def from_object(weights: Any, space: Space | None) -> Supplied:
    if isinstance(weights, xr.Dataset):
        return _carried(weights, space)
    if isinstance(weights, xr.DataArray):
        labels = [weights[d].to_numpy() if d in weights.coords else None for d in weights.dims]
        return Supplied.of(_matrix(weights.data), *labels[:2])
    if isinstance(weights, pd.DataFrame):
        return _frame(weights)
    if hasattr(weights, "adjacency") and hasattr(weights, "unique_ids"):  # libpysal's Graph
        links = weights.adjacency
        ends = links.index.get_level_values(0), links.index.get_level_values(1)
        return Supplied.of_edges(*ends, links.to_numpy(), weights.unique_ids, complete=True)
    if hasattr(weights, "id_order") and hasattr(weights, "sparse"):  # libpysal's W and WSP
        return Supplied.of(weights.sparse, weights.id_order)
    return Supplied.of(_matrix(weights))


def _matrix(values: Any) -> Any:
    if hasattr(values, "compute"):
        values = values.compute()
    if scipy.sparse.issparse(values):
        return values
    if not (hasattr(values, "shape") or isinstance(values, list)):
        raise InputError(
            f"cannot use a {type(values).__name__} as weights: give a word such as 'rook' or "
            "'knn:8', a file, or a matrix"
        )
    with reading("W", "give a square matrix of numbers"):
        if hasattr(values, "asformat"):  # pydata sparse
            return values.asformat("coo").to_scipy_sparse()
        return dense(values, np.dtype(float))


def _frame(frame: pd.DataFrame) -> Supplied:
    """A DataFrame as a square matrix, or as a list of edges if it has two or three columns."""
    rows, columns = frame.shape
    if columns == rows + 1:  # Read without index_col.
        frame, columns = frame.set_index(frame.columns[0]), rows
    with reading("W", "its weights must be numbers"):
        if rows != columns and columns in (2, 3):
            values = frame.iloc[:, 2].to_numpy(float) if columns == 3 else 1.0
            return Supplied.of_edges(frame.iloc[:, 0], frame.iloc[:, 1], values)
        sides = [None if isinstance(side, pd.RangeIndex) else side for side in frame.axes]
        return Supplied.of(frame.to_numpy(float, na_value=np.nan), *sides)


def _carried(dataset: xr.Dataset, space: Space | None) -> Supplied:
    """The W of a result or a simulated panel. On a grid, cells are matched by their labels."""
    supplied, dims = Supplied.of(as_sparse(weights_operator(dataset))), location_dims(dataset)
    if len(dims) == 1:
        ids = as_ids(dataset[dims[0]].values) if dims[0] in dataset else None
        return Supplied(supplied.entries, ids)
    if space is None or len(space.dims) == 1:
        return supplied
    shape = tuple(dataset.sizes[dim] for dim in dims)
    if not all(dim in dataset.coords and dim in space.coords for dim in dims):
        if shape != space.shape:
            raise InputError(
                f"W is for a {shape} grid, and the data's is {space.shape}: match them"
            )
        return supplied
    number = xr.Variable(dims, np.arange(supplied.size).reshape(shape))
    for dim in dims:
        wanted = as_ids(space.coords[dim].values)
        if ((found := positions(wanted, as_ids(dataset[dim].values))) < 0).any():
            raise InputError(f"W's grid lacks {dim} = {some(wanted[found < 0])}: use the same grid")
        number = number.isel({dim: found})
    target = np.full(supplied.size, -1)
    target[number.transpose(*space.dims).values.ravel()] = np.arange(space.size)
    return Supplied(supplied.moved(target, space.size))
