"""From the user's `weights` argument to a matrix in the panel's order."""

import contextlib
import itertools
import os
import re
from typing import Any

from sdpd_dask.base.errors import InputError, suggest
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel.readers.files import is_netcdf, is_zarr, open_netcdf, open_zarr
from sdpd_dask.panel.readers.tables.rows import is_workbook, lines
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights import array_files, text_files
from sdpd_dask.weights.grid import contiguity
from sdpd_dask.weights.matrix import Weights, matrix_digest
from sdpd_dask.weights.objects import from_object
from sdpd_dask.weights.points import neighbours
from sdpd_dask.weights.supplied import Supplied

_EXAMPLES = ("rook", "queen", "knn:8", "distance:250km", "correlation", "correlation:20")


def is_built(weights: Any) -> bool:
    """Whether `weights` says how to build W, and is not the name of a file."""
    pattern = r"rook|queen|correlation|(knn|distance|correlation):[^/]*"
    return isinstance(weights, str) and bool(re.fullmatch(pattern, weights))


def resolve_weights(weights: Any, space: Space, options: Options) -> Weights:
    if is_built(weights):
        kind, *settings = weights.split(":", 2)
        if kind == "correlation":
            raise InputError("correlation weights come out of a fit: give its store as the weights")
        matrix = neighbours(space, kind, *settings) if settings else contiguity(space, kind)
        return Weights(matrix, Identity(weights, weights), "l1")
    supplied, name, places = read_weights(weights, space, options)
    matrix = supplied.aligned(space)
    return Weights(matrix, Identity(name, matrix_digest(matrix), places))


def read_weights(
    weights: Any, space: Space | None, options: Options
) -> tuple[Supplied, str, tuple[Place, ...]]:
    """A supplied W, its name, and its file if it has one."""
    if not isinstance(weights, str | os.PathLike):
        return from_object(weights, space), "a supplied matrix", ()
    place = Place.of(weights, options.storage_options)
    with reading(place, "check that it is a whole weights file"):
        if not place.exists():
            is_word = not re.search(r"[./\\]", str(weights))
            remedy = suggest(str(weights).lower(), _EXAMPLES) if is_word else "check the path"
            raise InputError(f"{weights} is neither a kind of weights nor a file: {remedy}")
        return _read_file(place, space, options), str(place), (place,)


def _read_file(place: Place, space: Space | None, options: Options) -> Supplied:
    if is_zarr(place):
        return from_object(open_zarr(place), space)
    if is_netcdf(place):
        with open_netcdf(place) as dataset:
            return from_object(dataset, space)
    suffixes = place.name.lower().split(".")[1:]
    if suffixes[-1:] in (["npz"], ["npy"]):
        return (array_files.read_npz if suffixes[-1] == "npz" else array_files.read_npy)(place)
    if not {"gal", "gwt", "kwt", "mtx", "mm"} & set(suffixes[-2:]) or is_workbook(place):
        return text_files.read_table(place, options)
    with contextlib.closing(lines(place, options.encoding)) as text:
        if "gal" in suffixes[-2:]:
            return text_files.read_gal(text)
        if {"gwt", "kwt"} & set(suffixes[-2:]):
            return text_files.read_gwt(text, str(place))
        return array_files.read_matrix_market(itertools.dropwhile(str.isspace, text))
