"""Turning the user's `weights` argument into a matrix W in the order of the panel's locations.

The argument may be a rule such as "rook" or "knn:8", a file, or an object in memory. This module
tells which it is and calls the module that builds or reads that kind. Every job that needs a W gets
it from `resolve_weights`.
"""

import contextlib
import itertools
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.base.errors import InputError, suggest, warn
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel.readers.arrays.netcdf import open_netcdf
from sdpd_dask.panel.readers.arrays.zarr_stores import open_zarr
from sdpd_dask.panel.readers.formats import Format, recognise
from sdpd_dask.panel.readers.shapes import Shapes, has_geometry, outlines
from sdpd_dask.panel.readers.tables.rows import is_workbook, lines
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.panel.space.mesh import Mesh
from sdpd_dask.weights import array_files, meshes, polygons, text_files
from sdpd_dask.weights.grid import contiguity, stencil_of
from sdpd_dask.weights.matrix import matrix_digest, refuse_too_many
from sdpd_dask.weights.objects import from_object
from sdpd_dask.weights.points import neighbours
from sdpd_dask.weights.stencil import Links, Stencil
from sdpd_dask.weights.supplied import Supplied

_EXAMPLES = ("rook", "queen", "knn:8", "distance:250km", "correlation", "correlation:20")


@dataclass(frozen=True)
class Weights:
    """W before unusable locations are dropped and rows are scaled."""

    links: Links
    identity: Identity
    #: The row scaling that normalize="auto" stands for with this W.
    usual_scaling: str = "none"
    #: How a supplied W's rows were matched to the data's locations.
    matched: str | None = None
    #: The outlines of the polygons that W came from, as coordinates for the result.
    outlines: Mapping[str, Any] = field(default_factory=dict)
    #: For nearest neighbours: builds W again from a mask of the usable locations.
    find_among: Callable[[np.ndarray], csr_array] | None = None

    @property
    def matrix(self) -> csr_array:
        """W as a sparse matrix, which is formed now if W is a stencil."""
        if not isinstance(self.links, Stencil):
            return self.links
        refuse_too_many(self.links.nnz, "forming the matrix of this grid")
        return self.links.matrix()

    def among(self, usable: np.ndarray) -> "Weights | None":
        """W with each location's nearest neighbours chosen again among the usable locations.

        None if nothing would change, as for any W that is not "knn".
        """
        if self.find_among is None or usable.all() or usable.sum() < 2:
            return None
        if usable[self.matrix[usable].indices].all():
            return None
        return replace(self, links=self.find_among(usable), find_among=None)

    def warn_if_unscaled(self, normalize: str) -> None:
        """Warn of a supplied W of zeros and ones that the user may expect to be scaled."""
        if normalize != "auto" or self.usual_scaling != "none":
            return
        if (self.matrix.data == 1).all() and np.diff(self.matrix.indptr).max() > 1:
            warn(
                f"{self.identity.name} holds only 0 and 1, and is used unscaled, so W y is the "
                "neighbours' sum: set normalize to l1 for their mean, or to none to keep it"
            )

    def scaling(self, normalize: str) -> str:
        return self.usual_scaling if normalize == "auto" else normalize


def is_built(weights: Any) -> bool:
    """Whether `weights` says how to build W, and is not the name of a file."""
    pattern = r"rook|queen|correlation|(knn|distance|correlation):[^/]*"
    return isinstance(weights, str) and bool(re.fullmatch(pattern, weights))


def resolve_weights(weights: Any, space: Space, options: Options) -> Weights:
    """Build or read W for the locations of `space`, and match its rows to them."""
    if is_built(weights):
        kind, *settings = weights.split(":", 2)
        if kind == "correlation":
            raise InputError("correlation weights come out of a fit: give its store as the weights")
        identity = Identity(weights, weights)
        if not settings:
            matched = space.shapes and space.shapes[1]
            return Weights(_contiguity(space, kind), identity, "l1", matched)
        size, kernel = settings[0], settings[1] if settings[1:] else None
        find = partial(neighbours, space, kind, size, kernel)
        return Weights(find(), identity, "l1", find_among=find if kind == "knn" else None)
    found, name, places = read_weights(weights, space, options)
    if isinstance(found, Shapes):
        if len(space.dims) > 1:
            raise InputError(f"{name} holds shapes, and the data are a grid: use rook or queen")
        geometry, matched = found.matched(space.ids(), space.size)
        matrix = polygons.contiguity(np.asarray(geometry.values), "queen")
        identity = Identity(name, digest(matrix_digest(matrix), found.identity.digest), places)
        return Weights(matrix, identity, "l1", matched, outlines(geometry))
    if isinstance(found, Mesh):
        matrix = meshes.contiguity(found, "rook")
        return Weights(matrix, Identity(name, matrix_digest(matrix), places), "l1", "by position")
    matrix, matched = found.aligned(space, name)
    return Weights(matrix, Identity(name, matrix_digest(matrix), places), matched=matched)


def _contiguity(space: Space, kind: str) -> Links:
    """Rook or queen neighbours: from polygons, a mesh, a grid or cell corners, in that order."""
    if space.shapes is not None and polygons.has_polygons(space.shapes[0]):
        return polygons.contiguity(space.shapes[0], kind)
    if space.mesh is not None:
        return meshes.contiguity(space.mesh, kind)
    if len(space.dims) == 2:
        return stencil_of(space, kind)
    found = meshes.unstructured(space, kind)
    return contiguity(space, kind) if found is None else found


def read_weights(
    weights: Any, space: Space | None, options: Options
) -> tuple[Supplied | Shapes | Mesh, str, tuple[Place, ...]]:
    """Read a file or object: the matrix, shapes or mesh in it, its name, and its files if any."""
    if has_geometry(weights):
        return (shapes := Shapes.of_frame(weights, options)), shapes.identity.name, ()
    if isinstance(weights, xr.Dataset):
        return _of_dataset(weights, space), "a supplied matrix", ()
    if not isinstance(weights, str | os.PathLike):
        return from_object(weights, space), "a supplied matrix", ()
    place = Place.of(weights, options.storage_options)
    with reading(place, "check that it is a whole weights file"):
        if not place.exists():
            is_word = not re.search(r"[./\\]", str(weights))
            remedy = suggest(str(weights).lower(), _EXAMPLES) if is_word else "check the path"
            raise InputError(f"{weights} is neither a kind of weights nor a file: {remedy}")
        found = _read_file(place, space, options)
        return found, str(place), found.identity.places if isinstance(found, Shapes) else (place,)


def _of_dataset(dataset: xr.Dataset, space: Space | None) -> Supplied | Mesh:
    """The mesh that a dataset describes, or else the W that it carries."""
    if (mesh := Mesh.of(dataset, None if space is None else space.size)) is not None:
        return mesh
    if space is not None and (mesh := Mesh.of(dataset, None)) is not None:
        raise InputError(
            f"the mesh has {mesh.size:,} cells, and the data {space.size:,} locations: give the "
            "data's own mesh, and take no region"
        )
    return from_object(dataset, space)


def _read_file(place: Place, space: Space | None, options: Options) -> Supplied | Shapes | Mesh:
    suffixes = place.name.lower().split(".")[1:]
    if suffixes[-1:] in (["npz"], ["npy"]):
        return (array_files.read_npz if suffixes[-1] == "npz" else array_files.read_npy)(place)
    kind = recognise(place)
    if kind is Format.SHAPES:
        return Shapes.read(place, options)
    if kind is Format.ZARR:
        return _of_dataset(open_zarr(place), space)
    if kind is Format.NETCDF:
        with open_netcdf(place) as dataset:
            return _of_dataset(dataset, space)
    if kind is not Format.TABLE:
        raise InputError(f"{place} is {kind.value}, and W is not read from one: save it as CSV")
    if not {"gal", "gwt", "kwt", "mtx", "mm"} & set(suffixes[-2:]) or is_workbook(place):
        return text_files.read_table(place, options)
    with contextlib.closing(lines(place, options.encoding)) as text:
        if "gal" in suffixes[-2:]:
            return text_files.read_gal(text)
        if {"gwt", "kwt"} & set(suffixes[-2:]):
            return text_files.read_gwt(text, str(place))
        return array_files.read_matrix_market(itertools.dropwhile(str.isspace, text))
