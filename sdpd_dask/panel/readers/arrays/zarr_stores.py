"""Opening Zarr: a folder, a zip file, a kerchunk file of references or an Icechunk repository.

`readers.files` calls `opened` for a panel, and `open_zarr` serves stores of weights, covariates and
results. xarray reads the labels. The values are read without xarray, so that a task carries only a
small handle to the array.
"""

import base64
import contextlib
import itertools
import json
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array
import fsspec
import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import Store
from zarr.storage import FsspecStore, ZipStore

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.arrays.opened import Opened, choose_group, with_inherited
from sdpd_dask.panel.readers.arrays.zarr_chunks import ChunkFiles
from sdpd_dask.panel.readers.arrays.zarr_fills import chunk_counts, drop_default_fills, settle_fill
from sdpd_dask.panel.readers.formats import ZARR_KEYS, Format, is_zarr
from sdpd_dask.panel.sources import read_in_boxes


def open_zarr(place: Place) -> xr.Dataset:
    """A group as xarray decodes it, with its times left as numbers."""
    node = zarr.open_group(store := place.zarr_store(read_only=True), mode="r")
    consolidated = node.metadata.consolidated_metadata is not None
    return xr.open_zarr(
        store, consolidated=consolidated, chunks=None, decode_times=False, decode_timedelta=False
    )


@dataclass(frozen=True)
class ZarrVariable:
    """Reads one Zarr array in a task."""

    place: Place
    array: zarr.Array
    dims: tuple[Any, ...]
    #: Where the chunks lie, if each is a file.
    folder: Place | None
    #: What reads those files, if it can.
    files: ChunkFiles | None

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        if self.files:
            sizes = dict(zip(self.dims, self.array.shape, strict=True))
            chunks = dict(zip(self.dims, self.array.chunks, strict=True))
            return read_in_boxes(self.files.read, indexers, sizes, chunks)
        key = tuple(indexers.get(dim, slice(None)) for dim in self.dims)
        kept = [dim for dim, part in zip(self.dims, key, strict=True) if not np.isscalar(part)]
        is_listed = any(np.ndim(part) for part in key)
        return xr.Variable(kept, self.array.oindex[key] if is_listed else self.array[key])

    @property
    def count(self) -> int:
        """The number of chunks or shards, and at least 1."""
        return max(1, math.prod(chunk_counts(self.array)))

    def chunk_names(self, indexers: Mapping[str, Any]) -> list[str]:
        """The files that hold some positions."""
        numbers = []
        for dim, length in zip(self.dims, self.array.shards or self.array.chunks, strict=True):
            if isinstance(part := indexers[dim], slice):
                numbers.append(list(range(part.start // length, -(-part.stop // length))))
            else:
                numbers.append(np.unique(part // length).tolist())
        return list(map(self.array.metadata.encode_chunk_key, itertools.product(*numbers)))


def files_beside(place: Place, kind: Format, options: Options) -> list[Place]:
    """The other files that the input depends on, so that a change to them is noticed too.

    They are the coordinates beside a single array, or the files that kerchunk's references name.
    """
    if kind is Format.KERCHUNK:
        references = json.loads(place.read())
        entries, templates = references.get("refs", references), references.get("templates", {})
        urls = {entry[0] for entry in entries.values() if isinstance(entry, list)}
        urls = {re.sub(r"{{\s*(\w+)\s*}}", lambda m: templates.get(m[1], m[0]), u) for u in urls}
        return [Place.of(url, options.storage_options) for url in sorted(urls)]
    if kind is not Format.ZARR or place.is_private or place.is_on_web:
        return []
    array, parent = zarr.open(place.zarr_store(read_only=True), mode="r"), _parent(place)
    if not isinstance(array, zarr.Array) or not is_zarr(parent):
        return []
    named = str(array.attrs.get("coordinates", "")).split()
    arrays = zarr.open_group(parent.zarr_store(read_only=True), mode="r").arrays()
    names = sorted(name for name, other in arrays if other.size < array.size or name in named)
    keys = [key for key in (*ZARR_KEYS, ".zattrs") if (parent / key).is_file()]
    return [parent / name for name in (*keys, *names)]


def _parent(place: Place) -> Place:
    return Place(place.fs, place.path.rpartition("/")[0])


@contextlib.contextmanager
def opened(place: Place, kind: Format, options: Options) -> Iterator[Opened]:
    store, path = _store(place, kind, options)
    node, var = zarr.open(store, path=path, mode="r"), None
    if isinstance(node, zarr.Group):
        group, raw, var = _group(node, options)
        if place.is_on_web and not raw.variables:
            raise InputError(
                f"{place} has no consolidated metadata, and its server does not list its arrays: "
                "consolidate it with zarr.consolidate_metadata, or copy it to a disk"
            )
    else:
        group, raw, var = _array_in_its_group(place, kind, node, options)
    if node.metadata.zarr_format == 2 and kind is not Format.KERCHUNK:
        drop_default_fills(raw)

    def reader(name: str) -> tuple[ZarrVariable, dict[str, Any]]:
        array: Any = node if isinstance(node, zarr.Array) else group[name]
        folder = None
        if kind is Format.ZARR and not place.is_private:
            folder = place if array is node else place / array.path
        array, attrs = settle_fill(array, raw.variables[name], place, folder)
        dims, files = raw.variables[name].dims, ChunkFiles.of(array, folder)
        return ZarrVariable(place, array, dims, folder, files), attrs

    yield Opened(raw, reader, var)


def _store(place: Place, kind: Format, options: Options) -> tuple[Store, str]:
    """The store, and the path of its top node."""
    if kind is Format.ZARR:
        return place.zarr_store(read_only=True), ""
    if kind is Format.KERCHUNK:
        references = json.loads(place.read())
        if references.get("gen"):  # Expanding these would run the file's own template code.
            raise InputError(f"{place} generates its references from templates: list them in full")
        remote = {"remote_options": {**options.storage_options, "asynchronous": True}}
        source = place.path if place.is_local else references
        fs = fsspec.filesystem("reference", fo=source, asynchronous=True, **remote)
        return FsspecStore(fs, read_only=True, path=""), ""
    if not place.is_local:
        raise InputError(
            f"{place} is {kind.value}, which is read only from a disk: copy it, or open it with "
            "xarray and pass the Dataset"
        )
    if kind is Format.ICECHUNK:
        icechunk = require("icechunk", "icechunk", "reading Icechunk")
        repository = icechunk.Repository.open(icechunk.local_filesystem_storage(place.path))
        return repository.readonly_session("main").store, ""
    with zipfile.ZipFile(place.path) as archive:
        nodes = [name.rpartition("/") for name in archive.namelist()]
    top = min((folder for folder, _, key in nodes if key in ZARR_KEYS), key=len)
    return ZipStore(place.path, mode="r"), top


def _group(top: zarr.Group, options: Options) -> tuple[zarr.Group, xr.Dataset, str | None]:
    """The group that holds the panel, its undecoded dataset, and the variable if it is known."""

    def raw(group: zarr.Group) -> xr.Dataset:
        consolidated = top.metadata.consolidated_metadata is not None and not top.path
        settings: dict[str, Any] = {"chunks": None, "decode_cf": False, "cache": False}
        settings["create_default_indexes"] = False
        return xr.open_dataset(
            top.store,  # type: ignore[arg-type]
            engine="zarr",
            group=group.path or None,
            consolidated=consolidated,
            **settings,
        )

    root = raw(top)
    if options.var in root.variables if options.var else cf.panel_names(root):
        return top, root, None
    nodes = {f"/{path}": n for path, n in top.members(max_depth=None) if isinstance(n, zarr.Group)}
    groups = {"/": root} | {path: raw(node) for path, node in nodes.items()}
    path, var = choose_group(groups, options)
    return nodes.get(path, top), with_inherited(groups, path), var


def _array_in_its_group(
    place: Place, kind: Format, array: zarr.Array, options: Options
) -> tuple[Any, xr.Dataset, str]:
    """As `_group`, for a path to a single array, which takes its parent group's coordinates."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    parent = _parent(place)
    if names and kind is Format.ZARR and not place.is_private and is_zarr(parent):
        with contextlib.suppress(KeyError):  # xarray's answer to a sibling without dimension names.
            top = zarr.open_group(parent.zarr_store(read_only=True), mode="r")
            raw = _group(top, options.replace(var=place.name))[1]
            if place.name in raw.variables:  # A server may not list the group.
                return top, raw, place.name
    dims: Any = names or {2: ("time", "location"), 3: ("time", "y", "x")}.get(array.ndim)
    if not dims:
        raise ValueError(
            "an array without dimension names must be (time, location) or (time, y, x)"
        )
    attrs = dict(array.attrs)
    if array.metadata.zarr_format == 2 and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value
    elif isinstance(attrs.get("_FillValue"), str):  # xarray spells a float's bytes out.
        attrs["_FillValue"] = _spelt_float(str(attrs["_FillValue"]))
    encoding = {"preferred_chunks": dict(zip(dims, array.chunks, strict=True))}
    values = xr.Variable(dims, dask.array.from_zarr(array), attrs, encoding)
    return None, xr.Dataset({"values": values}), "values"


def _spelt_float(text: str) -> float:
    """A fill value from its attribute, which is a number or the base64 of a float64."""
    try:
        return float(text)
    except ValueError:
        return float(np.frombuffer(base64.b64decode(text), "<f8")[0])
