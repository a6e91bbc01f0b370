"""Zarr, as a folder, a zip file, a kerchunk file of references or an Icechunk repository."""

import base64
import contextlib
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
from fsspec.asyn import get_loop, sync
from zarr.abc.store import Store
from zarr.storage import FsspecStore, ZipStore

from sdpd_dask.base.errors import InputError, require, warn
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel import cf
from sdpd_dask.panel.readers.arrays.opened import Opened, choose_group, with_inherited
from sdpd_dask.panel.readers.decoding import sample_of
from sdpd_dask.panel.readers.formats import ZARR_KEYS, Format, is_zarr

_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")


def open_zarr(place: Place) -> xr.Dataset:
    """A group as xarray decodes it, with its times left as numbers."""
    node = zarr.open_group(store := place.zarr_store(read_only=True), mode="r")
    consolidated = node.metadata.consolidated_metadata is not None
    return xr.open_zarr(
        store, consolidated=consolidated, chunks=None, decode_times=False, decode_timedelta=False
    )


@dataclass(frozen=True)
class _ZarrVariable:
    place: Place
    array: zarr.Array
    dims: tuple[Any, ...]

    def read(self, indexers: Mapping[str, Any]) -> xr.Variable:
        key = tuple(indexers.get(dim, slice(None)) for dim in self.dims)
        kept = [dim for dim, part in zip(self.dims, key, strict=True) if not np.isscalar(part)]
        return xr.Variable(kept, self.array.oindex[key])


@contextlib.contextmanager
def opened(place: Place, kind: Format, options: Options) -> Iterator[Opened]:
    store, path = _store(place, kind, options)
    node, var = zarr.open(store, path=path, mode="r"), None
    if isinstance(node, zarr.Group):
        group, raw, var = _group(node, options)
    else:
        group, raw, var = _array_in_its_group(place, kind, node, options)
    if node.metadata.zarr_format == 2 and kind is not Format.KERCHUNK:
        _keep_meant_fills(raw)

    def reader(name: str) -> tuple[_ZarrVariable, dict[str, Any]]:
        array: Any = node if isinstance(node, zarr.Array) else group[name]
        array, attrs = _with_fill_settled(array, raw.variables[name], place)
        return _ZarrVariable(place, array, raw.variables[name].dims), attrs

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
        fs = fsspec.filesystem(
            "reference",
            fo=place.path if place.is_local else references,
            asynchronous=True,
            **remote,
        )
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
    def raw(group: zarr.Group) -> xr.Dataset:
        consolidated = top.metadata.consolidated_metadata is not None and not top.path
        settings: dict[str, Any] = {"chunks": None, "decode_cf": False, "cache": False}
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
    """An array's path names the same panel as its group's path and its name do."""
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    parent = Place(place.fs, place.path.rpartition("/")[0])
    if names and kind is Format.ZARR and not place.is_private and is_zarr(parent):
        with contextlib.suppress(KeyError):  # xarray's answer to a sibling without dimension names.
            top = zarr.open_group(parent.zarr_store(read_only=True), mode="r")
            return top, _group(top, options.replace(var=place.name))[1], place.name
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
    try:
        return float(text)
    except ValueError:
        return float(np.frombuffer(base64.b64decode(text), "<f8")[0])


def _keep_meant_fills(raw: xr.Dataset) -> None:
    """In version 2 the fill value marks missing values, but zarr-python's default for it is 0.

    So 0 is a number, unless the values are packed or the writer gave the labels another fill.
    """
    numeric = [v for v in raw.variables.values() if v.dtype.kind in "iuf"]
    zeros = [v for v in numeric if v.attrs.get("_FillValue") == 0]
    is_default = len(zeros) == len(numeric) or any(v.ndim == 1 for v in zeros)
    for variable in zeros:
        if is_default and "scale_factor" not in variable.attrs:
            del variable.attrs["_FillValue"]


def _with_fill_settled(
    array: zarr.Array, variable: xr.Variable, place: Place
) -> tuple[zarr.Array, dict[str, Any]]:
    """A chunk that was never written reads as the fill value, but so does one that holds only it.

    Any fill but 0 means missing. For 0, the chunks that are there tell which is likelier.
    """
    fill = array.fill_value or 0
    if fill != 0 or variable.attrs.get("_FillValue") == 0:
        return array, {"fill_value": fill}
    unit = array.shards or array.chunks
    keys = sorted(_chunk_keys(array, place))
    total = _count_of_chunks(array)
    is_doubtful = array.metadata.zarr_format == 2 and array.fill_value is not None
    if not keys or (len(keys) >= total and not is_doubtful and not array.shards):
        return array, {}
    has_zeros = []
    for key in (keys[0], keys[len(keys) // 2], keys[-1]):
        corner = np.array(re.split("[./]", key), int) * unit
        window = tuple(slice(a, a + n) for a, n in zip(corner, array.chunks, strict=True))
        has_zeros.append((sample_of(variable[window]) == 0).any())
    if (absent := total - len(keys)) > 0:
        fault = f"{absent:,} of the {total:,} chunks of {place} were never written"
        if sum(has_zeros) < 2:
            warn(f"{fault}: their fill value, 0, is taken as missing")
            return array, {"fill_value": 0}
        warn(f"{fault}, and are read as 0 like other values: if 0 is missing, set missing_values")
    elif is_doubtful and any(has_zeros):
        warn(f"0 is the fill value of {place}, and a number here: if not, set missing_values to 0")
    elif array.shards and array.dtype.kind == "f" and sum(has_zeros) < 3:
        # No listing shows the chunks that a shard lacks. With this fill, they read as gaps.
        metadata = array.metadata.to_dict() | {"fill_value": "NaN"}
        return zarr.Array.from_dict(array.store_path, metadata), {}
    return array, {}


def warn_of_unwritten_chunks(place: Place, name: str) -> None:
    """For an array with a fill of 0 that xarray opened, and whose values may have changed since."""
    with contextlib.suppress(FileNotFoundError, ValueError):
        array = zarr.open_array(place.zarr_store(read_only=True), path=name, mode="r")
        if (absent := _count_of_chunks(array) - sum(1 for _ in _chunk_keys(array, place))) > 0:
            warn(
                f"{absent:,} chunk(s) of {place} were never written, and xarray reads them as a "
                "stored 0: if their values are missing, give the store's path as the data"
            )


def _count_of_chunks(array: zarr.Array) -> int:
    unit = array.shards or array.chunks
    return math.prod(-(-size // length) for size, length in zip(array.shape, unit, strict=True))


def _chunk_keys(array: zarr.Array, place: Place) -> Iterator[str]:
    prefix = f"{array.path}/" if array.path else ""

    async def listed() -> list[str]:
        return [key.removeprefix(prefix) async for key in array.store.list_prefix(prefix)]

    if not isinstance(store := array.store, FsspecStore):
        keys = sync(get_loop(), listed)
    elif hasattr(store.fs, "references"):
        keys = [key.removeprefix(prefix) for key in store.fs.references if key.startswith(prefix)]
    else:  # Its file system belongs to Zarr's own event loop.
        keys = (place / array.path if array.path else place).files()
    return (match[1] for key in keys if (match := _CHUNK_KEY.fullmatch(key)))
