"""From the user's `weights` argument to a matrix in the panel's order."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse
import xarray as xr

from sdpd_dask.errors import InputError, suggest
from sdpd_dask.panel.files import is_zarr, open_zarr
from sdpd_dask.panel.panel import Identity
from sdpd_dask.panel.space import Space
from sdpd_dask.storage import Place, reading
from sdpd_dask.weights.carried import weights_matrix
from sdpd_dask.weights.grid import contiguity
from sdpd_dask.weights.matrix import Weights, checked, matrix_digest


def resolve_weights(weights: Any, space: Space, storage_options: Mapping[str, Any]) -> Weights:
    if isinstance(weights, str) and weights in ("rook", "queen"):
        return Weights(contiguity(space, weights), Identity(weights, weights), "l1")
    name = "a supplied matrix"
    places: tuple[Place, ...] = ()
    if isinstance(weights, str | os.PathLike):
        place = Place.of(weights, storage_options)
        if not place.exists():
            raise InputError(f"unknown weights: {suggest(str(weights), ['rook', 'queen'])}")
        name, places = str(place), (place,)
        with reading(place):
            weights = open_zarr(place) if is_zarr(place) else scipy.sparse.load_npz(place.path)
    if isinstance(weights, xr.Dataset):
        weights = weights_matrix(weights)
    if np.shape(weights) != (space.size,) * 2:
        raise InputError(f"W has shape {np.shape(weights)}, but there are {space.size} locations")
    matrix = checked(weights)
    return Weights(matrix, Identity(name, matrix_digest(matrix), places))
